"""What the Control Suite's robots share as loops: its starts, its rewards' shapes, and its step."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array

from sbto_dist import Family, Kinematics, Loop, from_mujoco

HELD, EPISODE = 2, 500
"""Each action is held for two of the suite's steps, as in its published returns. An episode has so many actions."""


def compiled_model(spec: mujoco.MjSpec) -> mujoco.MjModel:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*settotalmass.*deprecated")
        return spec.compile()


def suite_loop(
    model: mujoco.MjModel,
    step: float,
    horizon: int,
    start: Callable[[np.random.Generator], np.ndarray],
    observe: Callable[[Array], Array],
    reward: Callable[[Array, Array], Array],
    **keywords: Any,
) -> Loop:
    """`step` is the suite's, in seconds. The cost of an episode of the usual length is 1,000 less its return."""

    def cost(x: Array, u: Array, t: Array) -> Array:
        return HELD * (1 - reward(x, u))

    def build(start: Array) -> Any:
        substeps = HELD * round(step / model.opt.timestep)
        return from_mujoco(model, horizon=horizon, substeps=substeps, x0=start, running_cost=cost, **keywords)

    return Loop(
        Family(build, lambda rng: {"start": start(rng)}), observe=lambda x, _: observe(x), endless=True
    )


def forward_speed(model: mujoco.MjModel) -> Callable[[Array], Array]:
    """Of the centre of mass, for a model whose joints all slide or hinge."""
    kinematics, shares = Kinematics(model), model.body_mass / model.body_mass.sum()

    def centre(qpos: Array) -> Array:
        def of(body: int) -> Array:
            turned = kinematics.rotation(qpos, ("body", body)) @ model.body_ipos[body]
            return (kinematics.position(qpos, ("body", body)) + turned)[0]

        return jnp.stack([of(body) for body in range(1, model.nbody)]) @ shares[1:]

    return lambda x: jax.jvp(centre, (x[: model.nq],), (x[model.nq : model.nq + model.nv],))[1]
