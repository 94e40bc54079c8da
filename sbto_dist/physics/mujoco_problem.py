"""A `Problem` from a MuJoCo model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import mujoco
import numpy as np

from sbto_dist import checks
from sbto_dist.errors import ProblemError
from sbto_dist.physics.agreement import require_agreement
from sbto_dist.physics.changes import checked_changes, with_changes
from sbto_dist.physics.contact import ClosedForm
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.physics.engine import NativeEngine
from sbto_dist.physics.models import ModelSource, load_model, state_size, touching_pairs
from sbto_dist.physics.quiet import no_log_file
from sbto_dist.physics.stand_in import stand_in_for
from sbto_dist.physics.step import MjxStep
from sbto_dist.problem import validation
from sbto_dist.problem.problem import MAX_HORIZON, Problem
from sbto_dist.settings import threads

ENGINES = ("auto", "mujoco", "kernel")


@no_log_file()
def from_mujoco(
    path_or_model: ModelSource,
    *,
    horizon: int,
    substeps: int = 1,
    running_cost: Callable[..., Any] | None = None,
    cost_every_substep: bool = False,
    precision: Literal["float64", "float32"] = "float64",
    engine: Literal["auto", "mujoco", "kernel"] = "auto",
    contact_stiffness: float | None = None,
    contact_damping: float | None = None,
    joint_stiffness: float | None = None,
    joint_damping: float | None = None,
    slip_prediction: float | None = None,
    changes: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Problem:
    """The state is `concatenate([qpos, qvel, act])`, and each control is held for `substeps` steps.

    Args:
        cost_every_substep: Average `running_cost` over the substeps, rather than take it at the first.
        precision: Of a kernel. "float32" is twice as fast, but too coarse for hard constraints.
        engine: "mujoco" is MuJoCo's own, for any model. "auto" does most of the work on a kernel where one
            agrees with MuJoCo, and returns MuJoCo's states. "kernel" has closed-form contact, so its plans need
            not hold in MuJoCo; any of the five keywords of that law, which follow, selects it.
        contact_stiffness: Default 2.5. Raise it if bodies sink in, and lower it if the simulation diverges.
        contact_damping: In seconds; default 0.005. It also sets the friction, which is viscous.
        joint_stiffness, joint_damping: The same for joint limits and equalities.
        slip_prediction: From 0, the default, to 1. Light feet grip better with more, but a body at rest may splay.
        changes: Arrays that replace whole fields of the model, such as `body_mass`. They may depend on a query.
        keywords: Those of `Problem`. `x0` defaults to `qpos0` at rest, and `control_bounds` to the
            actuators' ranges.
    """
    model = load_model(path_or_model)
    changed = checked_changes(model, {} if changes is None else changes)
    if changed and not checks.query_is_traced():
        model = with_changes(model, changed)
    if not model.nu:
        raise ProblemError("the model has no actuator, so there is nothing to control")
    if precision not in ("float64", "float32"):
        raise ProblemError(f"precision must be float64 or float32, not {precision!r}")
    if precision == "float32" and keywords.get("constraints"):
        raise ProblemError('hard constraints need precision="float64"')
    if engine not in ENGINES:
        raise ProblemError(f"engine must be auto, mujoco or kernel, not {engine!r}")
    law = {"stiffness": contact_stiffness, "damping": contact_damping, "slip_prediction": slip_prediction}
    law |= {"joint_stiffness": joint_stiffness, "joint_damping": joint_damping}
    given = {name: value for name, value in law.items() if value is not None}
    if given and engine == "mujoco":
        raise ProblemError(
            'engine="mujoco" takes no keyword of the closed-form law; its contacts are the model\'s'
        )
    ranges = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-np.inf, np.inf])
    rest = np.concatenate([model.qpos0, np.zeros(model.nv + model.na)])
    keywords.setdefault("x0", rest)
    keywords.setdefault("control_bounds", tuple(ranges.T))
    count = checks.whole("substeps", substeps, 1, 1000)
    steps = checks.whole("horizon", horizon, 1, MAX_HORIZON)
    keywords.setdefault("duration", steps * count * model.opt.timestep)
    dynamics = MujocoDynamics(NativeEngine(model), count, "float64", rough=True)
    problem = Problem(horizon=horizon, control_dim=model.nu, dynamics=dynamics, **keywords)
    if problem.x0.shape != rest.shape:
        raise ProblemError(f"x0 must hold qpos, qvel and act, {len(rest)} numbers, but has {len(problem.x0)}")
    # A family keeps the dynamics of its first query.
    if not checks.query_is_traced():
        threads()
        if given or engine == "kernel":
            dynamics = MujocoDynamics(_closed_form(model, ClosedForm(**given)), count, precision)
        elif engine == "auto":
            constrained = bool(problem.constraints) or problem.state_bounds is not None
            dynamics = with_stand_in(dynamics, constrained, precision)
    dynamics = replace(dynamics, changed=changed)
    if cost_every_substep and running_cost is not None:
        running_cost = MeanOverSubsteps(dynamics, running_cost)
    return replace(problem, dynamics=dynamics, running_cost=running_cost)


def _closed_form(model: mujoco.MjModel, law: ClosedForm) -> MjxStep:
    try:
        step = MjxStep(model, law)
        # What MJX lacks shows only when its step is traced.
        validation.shape_in_float64("dynamics", step, np.zeros(state_size(model)), np.zeros(model.nu))
        require_agreement(model, law)
    except ProblemError as error:
        raise ProblemError(f'{error}. MuJoCo itself runs any model: use engine="auto"') from None
    return step


def with_stand_in(native: MujocoDynamics, constrained: bool, precision: str = "float64") -> MujocoDynamics:
    """Or else with the reason why there is none."""
    model, changes = native.step.model, native.step.changes
    try:
        found = stand_in_for(model, native.count, constrained)
        step = found.step.varying(changes) if changes else found.step
    except ProblemError as error:
        return replace(native, why_alone=str(error))
    rough = bool(touching_pairs(model))
    kernel = MujocoDynamics(step, native.count, precision, rough=rough)
    return replace(native, stand_in=kernel, rough=rough, partial=found.partial, why_alone="")
