"""Trajectory optimization by Schrödinger bridge sampling.

The public names load on first use, so that importing the package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbto_dist.api import Run, learn, load, polish, sample, solve
    from sbto_dist.errors import InputError, ProblemError, RunError
    from sbto_dist.physics.kinematics import Kinematics
    from sbto_dist.physics.mujoco_problem import from_mujoco
    from sbto_dist.plan.planner import Planner
    from sbto_dist.plan.result import Points, Result, Route
    from sbto_dist.problem import Equality, Inequality, Problem, Target, TerminalEquality, TerminalInequality
    from sbto_dist.problem.distances import angle_difference, signed_distance
    from sbto_dist.problem.family import Family
    from sbto_dist.problem.ode import from_ode
    from sbto_dist.problem.scene import Box, Capsule, Ground, Marker, Scene, Sphere, Tube, TurnedBox
    from sbto_dist.report.motion import write_motion

__version__ = "0.1.0"
__all__ = [
    "Box",
    "Capsule",
    "Equality",
    "Family",
    "Ground",
    "Inequality",
    "InputError",
    "Kinematics",
    "Marker",
    "Planner",
    "Points",
    "Problem",
    "ProblemError",
    "Result",
    "Route",
    "Run",
    "RunError",
    "Scene",
    "Sphere",
    "Target",
    "TerminalEquality",
    "TerminalInequality",
    "Tube",
    "TurnedBox",
    "angle_difference",
    "from_mujoco",
    "from_ode",
    "learn",
    "load",
    "polish",
    "sample",
    "signed_distance",
    "solve",
    "write_motion",
]


_HOMES = (
    "errors",
    "problem",
    "problem.scene",
    "problem.family",
    "problem.ode",
    "problem.distances",
    "plan.result",
    "api",
)
"""Searched in order, the lightest first."""
_WITH_MUJOCO = {
    "from_mujoco": ("physics.mujoco_problem",),
    "Kinematics": ("physics.kinematics",),
    "write_motion": ("report.motion",),
}


def __getattr__(name: str) -> Any:
    for home in _WITH_MUJOCO.get(name, _HOMES) if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
