"""A `Problem` from a MuJoCo model."""

import os
from collections.abc import Callable
from typing import Any, Literal

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.physics.agreement import require_agreement
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.physics.step import Contact, Step
from sbto_dist.physics.support import load_model
from sbto_dist.problem import validation
from sbto_dist.problem.problem import Problem


def from_mujoco(
    path_or_model: "str | os.PathLike[str] | mujoco.MjModel",
    *,
    horizon: int,
    substeps: int = 1,
    running_cost: Callable[..., Any] | None = None,
    cost_every_substep: bool = False,
    precision: Literal["float64", "float32"] = "float64",
    contact_stiffness: float = Contact.stiffness,
    contact_damping: float = Contact.damping,
    joint_stiffness: float = Contact.joint_stiffness,
    joint_damping: float = Contact.joint_damping,
    slip_prediction: float = Contact.slip_prediction,
    **keywords: Any,
) -> Problem:
    """The state is `concatenate([qpos, qvel, act])`, and each control is held for `substeps` steps.

    Args:
        cost_every_substep: Average `running_cost` over the substeps, rather than take it at the first.
        precision: Of the simulation. "float32" is twice as fast, but too coarse for hard constraints.
        contact_stiffness: Raise it if bodies sink in, and lower it if the simulation diverges.
        contact_damping: In seconds. It also sets the friction, which is viscous.
        joint_stiffness, joint_damping: The same for joint limits and equalities.
        slip_prediction: From 0 to 1. Light feet grip better with more, but a body at rest may splay.
        keywords: Those of `Problem`. `x0` defaults to `qpos0` at rest, and `control_bounds` to the
            actuators' ranges.
    """
    model = load_model(path_or_model)
    if precision not in ("float64", "float32"):
        raise ProblemError(f"precision must be float64 or float32, not {precision!r}")
    if precision == "float32" and keywords.get("constraints"):
        raise ProblemError('hard constraints need precision="float64"')
    step = Step(
        model, Contact(contact_stiffness, contact_damping, joint_stiffness, joint_damping, slip_prediction)
    )
    dynamics = MujocoDynamics(step, validation.whole("substeps", substeps, 1, 1000), precision)
    if cost_every_substep and running_cost is not None:
        running_cost = MeanOverSubsteps(dynamics, running_cost)
    ranges = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-np.inf, np.inf])
    rest = np.concatenate([model.qpos0, np.zeros(model.nv + model.na)])
    keywords.setdefault("x0", rest)
    keywords.setdefault("control_bounds", tuple(ranges.T))
    problem = Problem(
        horizon=horizon, control_dim=model.nu, dynamics=dynamics, running_cost=running_cost, **keywords
    )
    if problem.x0.shape != rest.shape:
        raise ProblemError(f"x0 must hold qpos, qvel and act, {len(rest)} numbers, but has {len(problem.x0)}")
    if validation.query_is_traced():
        return problem
    # What MJX lacks shows only when its step is traced.
    validation.shape_in_float64("dynamics", dynamics, rest, np.zeros(model.nu), 0)
    require_agreement(model)
    return problem
