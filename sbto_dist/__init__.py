"""Trajectory optimization by Schrödinger bridge sampling.

The public names load on first use, so that importing the package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

# These imports are for type checkers and editors alone.
# ruff: noqa: F401
if TYPE_CHECKING:
    from sbto_dist.api import Run, learn, load, polish, prepare, sample, solve
    from sbto_dist.arms.arm import Arm
    from sbto_dist.arms.keep import ToolSpeed, Upright
    from sbto_dist.arms.poses import Pose
    from sbto_dist.collision.distances import angle_difference, signed_distance
    from sbto_dist.collision.mesh import Mesh
    from sbto_dist.collision.solids import Box, Capsule, Cylinder, Plane, Polygon, Sphere, Tube, TurnedBox
    from sbto_dist.collision.world import World
    from sbto_dist.control.controller import Controller
    from sbto_dist.control.loop import Loop
    from sbto_dist.control.trial import Trial
    from sbto_dist.control.trials import evaluate
    from sbto_dist.errors import InputError, ProblemError, RunError
    from sbto_dist.physics.kinematics import Kinematics
    from sbto_dist.physics.mujoco_problem import from_mujoco
    from sbto_dist.plan.result import Points, Result, Route
    from sbto_dist.planner import Planner
    from sbto_dist.problem import Equality, Inequality, Problem, Target, TerminalEquality, TerminalInequality
    from sbto_dist.problem.clear import Clear
    from sbto_dist.problem.constraints import BoundaryEquality, BoundaryInequality
    from sbto_dist.problem.family import Family
    from sbto_dist.problem.phases import Phase, from_ode, from_phases
    from sbto_dist.problem.scene import Ground, Marker, Scene
    from sbto_dist.report.motion import write_motion
    from sbto_dist.runs.trajectories import write_trajectory

__version__ = "0.3.0"

_EXPORTS = {
    "api": ("Run", "learn", "load", "polish", "prepare", "sample", "solve"),
    "arms.arm": ("Arm",),
    "arms.keep": ("ToolSpeed", "Upright"),
    "arms.poses": ("Pose",),
    "control.controller": ("Controller",),
    "control.loop": ("Loop",),
    "control.trial": ("Trial",),
    "control.trials": ("evaluate",),
    "errors": ("InputError", "ProblemError", "RunError"),
    "physics.kinematics": ("Kinematics",),
    "physics.mujoco_problem": ("from_mujoco",),
    "planner": ("Planner",),
    "plan.result": ("Points", "Result", "Route"),
    "problem": ("Equality", "Inequality", "Problem", "Target", "TerminalEquality", "TerminalInequality"),
    "problem.clear": ("Clear",),
    "problem.constraints": ("BoundaryEquality", "BoundaryInequality"),
    "collision.distances": ("angle_difference", "signed_distance"),
    "problem.family": ("Family",),
    "problem.phases": ("Phase", "from_ode", "from_phases"),
    "problem.scene": ("Ground", "Marker", "Scene"),
    "collision.mesh": ("Mesh",),
    "collision.solids": ("Box", "Capsule", "Cylinder", "Plane", "Polygon", "Sphere", "Tube", "TurnedBox"),
    "collision.world": ("World",),
    "report.motion": ("write_motion",),
    "runs.trajectories": ("write_trajectory",),
}
__all__ = sorted(name for names in _EXPORTS.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
