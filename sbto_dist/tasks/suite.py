"""What the two robots share. Their models are the DeepMind Control Suite's, read as data files."""

import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import mujoco
import numpy as np
from jax import Array

from sbto_dist import Problem, ProblemError, from_mujoco
from sbto_dist.tasks.task import THROUGH_CONTACT, time_step

Engine = Literal["auto", "mujoco", "kernel"]
EARLIER = {"engine": "kernel"}
DURATION = 3.0
SETTLING = 60.0
"""Seconds. The cheetah's feet creep apart for about this long."""

DEFAULTS: dict[str, Any] = THROUGH_CONTACT | {
    "samples": 2000,
    "finish": "none",
    "epochs": 1500,
    "sampler": THROUGH_CONTACT["sampler"] | {"learning_rate": 1.5e-3},
}


def tuning(epochs: int, **sampler: float) -> Callable[[Any], dict[str, Any]]:
    """The defaults that differ under MuJoCo's own contact."""
    own = {"epochs": epochs, "samples": 256, "sampler": sampler}
    return lambda options: {} if options.engine == "kernel" else own


def suite_model(name: str, drop: Callable[[Any], bool] = lambda element: False) -> mujoco.MjSpec:
    """The model less the parts that `drop` picks, its sensors, and every contact but those with the floor."""
    # Importing dm_control would want OpenGL.
    package = importlib.util.find_spec("dm_control")
    if package is None or package.origin is None:
        raise ProblemError(f"the {name} model comes with dm_control: pip install --no-deps dm_control")
    spec = mujoco.MjSpec.from_file(str(Path(package.origin).parent / "suite" / f"{name}.xml"))
    for kind in ("sensors", "cameras", "lights", "sites", "geoms", "hfields", "bodies"):
        for element in list(getattr(spec, kind)):
            if kind in ("sensors", "cameras", "lights", "sites", "hfields") or drop(element):
                spec.delete(element)
    for geom in spec.geoms:
        floor = geom.type == mujoco.mjtGeom.mjGEOM_PLANE
        geom.contype, geom.conaffinity = int(not floor), int(floor)
    return spec


def run_problem(
    spec: mujoco.MjSpec,
    horizon: int,
    step: float,
    reward: Callable[[Array], Array],
    effort: float,
    engine: Engine,
    **contact: Any,
) -> Problem:
    """From rest on the floor, collect `reward(state)` at every substep, which lasts about `step`.

    `contact` is for the closed-form law.
    """
    dt = time_step(DURATION, horizon, least=10)
    substeps = max(round(dt / step), 1)
    spec.option.timestep = dt / substeps
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*settotalmass.*deprecated")
        model = spec.compile()
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, round(SETTLING / model.opt.timestep))
    return from_mujoco(
        model,
        horizon=horizon,
        substeps=substeps,
        running_cost=lambda x, u, t: dt * (1 - reward(x) + effort * (u**2).mean()),
        smoothness_cost=lambda previous, u: 4e-7 / dt * ((u - previous) ** 2).mean(),
        cost_every_substep=True,
        precision="float32" if engine == "kernel" else "float64",
        engine=engine,
        x0=np.concatenate([data.qpos, np.zeros(model.nv + model.na)]),
        prior_correlation=0.6 ** (dt / 0.02),
        **(contact if engine == "kernel" else {}),
    )


def ramp(value: Array, softness: float) -> Array:
    """`value` clipped to the range from 0 to 1, with both corners rounded."""
    return softness * (jax.nn.softplus(value / softness) - jax.nn.softplus((value - 1) / softness))
