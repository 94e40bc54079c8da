"""`Arm`: a robot from its files, and the quickest motions that are asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sbto_dist import checks
from sbto_dist.arms.description import ArmDescription, File
from sbto_dist.arms.limits import PAST_A_LIMIT, LimitTable
from sbto_dist.arms.poses import Pose, seen_from, values_of
from sbto_dist.arms.rig import Rig
from sbto_dist.arms.robot import Fitting, Robot
from sbto_dist.arms.shapes import ArmShapes
from sbto_dist.arms.staging import Stager
from sbto_dist.arms.trips import Trip
from sbto_dist.collision.world import World
from sbto_dist.config import Config
from sbto_dist.errors import ProblemError, whole_argument
from sbto_dist.lanes import routines, shortcuts
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.state import TrainingState
from sbto_dist.physics.models import ModelSource
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.result import Result, announced
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.problem import Problem
from sbto_dist.problem.space import ConfigurationSpace
from sbto_dist.propose.journeys import Journey
from sbto_dist.transcription.plans import Plans

USUAL = {"speed": 1.0, "acceleration": 5.0}
"""For a joint that is given no such limit. They are gentle."""


class Arm:
    """A robot whose joints can follow any motion within limits on their angles, speeds and accelerations.

    Args:
        model: A URDF or MJCF file, or an `MjModel`.
        srdf: A file with its groups, and the links that may touch.
        speed: One limit, or one for each of `joints`. By default that of `limits`, or the URDF's, or else 1.
        acceleration: Likewise, or else 5.
        margin: The distance to keep, from the world and between links.
        group: Of the SRDF. The joints outside it stay at zero, clipped to their limits, or where a scene has them.
        locked: `{joint: position}`, for joints that are held still. Those in the group stay among `joints`.
        limits: MoveIt's `joint_limits.yaml`, which beats the URDF.
        scaling: The shares of the speeds and of the accelerations to use. By default those of `limits`, unless a
            keyword gives that limit.

    Attributes:
        joints: The names of the group's, or else of all that move by themselves, in the order of `start`.
    """

    def __init__(
        self,
        model: ModelSource | ArmDescription,
        srdf: File = None,
        speed: Any = None,
        acceleration: Any = None,
        margin: float = 0.0,
        *,
        group: Any = None,
        locked: Mapping[str, float] | None = None,
        limits: File = None,
        scaling: Sequence[float | None] = (None, None),
    ) -> None:
        self._description = files = (
            model if isinstance(model, ArmDescription) else ArmDescription(model, srdf, limits)
        )
        self.joints, held = files.joints if group is None else files.group(group), files.locked(locked or {})
        self._places = [files.joints.index(joint) for joint in self.joints]
        self._limits = own = LimitTable(*np.array(files.limits)[:, self._places])
        for i in (self.joints.index(joint) for joint in held if joint in self.joints):
            own.low[i] = own.high[i] = own.lowest[i] = own.highest[i] = held[self.joints[i]]
        self.speed, self.acceleration = map(
            self._limit, USUAL, (speed, acceleration), _shares(scaling), files.scaling
        )
        locked_joints = (own.low == own.high) | np.isin(self.joints, [*files.passive])
        self._envelope = ConfigurationSpace(own.low, own.high, self.speed, self.acceleration, locked_joints)
        if (jerky := np.isfinite(own.jerk) & ~locked_joints).any():
            raise ProblemError(
                f"{files.origin}: joint {self.joints[jerky.argmax()]!r} has a limit on its jerk, which an Arm cannot "
                "keep, as its accelerations jump. To plan all the same, give `limits` with has_jerk_limits: false"
            )
        outside = {joint: held.get(joint) for joint in files.joints if joint not in self.joints}
        self.stager, self.margin = Stager(files, ArmShapes(files), outside), margin
        self._rigs: dict[Fitting, Rig] = {}
        rig = self._staged(World(()))[0]
        self.robot, self.margin = rig.robot, rig.margin

    def problem(self, start: Any, goal: Any, world: World) -> Problem:
        """The problem behind `plan`, for more constraints or a `Family`. Its one parameter is the duration."""
        rig, world, start, goal = self._asked(start, goal, world)
        pose = goal if isinstance(goal, Pose) else None
        problem = rig.problem(start, start if pose else goal, world, pose)
        return replace(problem, space=rig.envelope._replace(goals=partial(rig.goals, start, goal, world)))

    @in_float64
    def plan(self, start: Any, goal: Any, world: World, *, seed: int = 0) -> Result:
        """A few motions from rest to rest, each the quickest of its kind. A state is the angles and then the speeds.

        `goal` is angles, or a `Pose`. A joint that is to end where it starts stays still, unless no motion is found so.
        It raises `ProblemError` if an end is in contact, or no motion is found.
        Only the first call compiles; and the first with each kind of `Pose`, or a scene that changes the arm.
        """
        rig, world, start, goal = self._asked(start, goal, world)
        rng = np.random.default_rng(whole_argument("seed", seed, 0))
        with shortcuts.taken(), routines.instead(world.broad_phase.tree(3)):
            return announced(trusting_jax(partial(_plan, rig, start, goal, world, rng)), stacklevel=3)

    def among(self, world: World) -> tuple[Robot, World]:
        """For a picture: the robot as the world's scene has it, and the world in the frame of its root."""
        rig, world, _ = self._staged(world)
        return rig.robot, world

    def _staged(self, world: World) -> tuple[Rig, World, np.ndarray]:
        if not isinstance(world, World):
            raise ProblemError(f"world must be a World, not a {type(world).__name__}")
        fitting, world, base = self.stager(world)
        if fitting not in self._rigs:
            robot = Robot(self._description, self.stager.shapes, fitting)
            self._rigs[fitting] = Rig(robot, self._envelope, self.margin)
        return self._rigs[fitting], world, base

    def _asked(self, start: Any, goal: Any, world: World) -> tuple[Rig, World, Any, Any]:
        """Checked, and in the frame of the root."""
        rig, world, base = self._staged(world)
        goal = seen_from(base, goal) if isinstance(goal, Pose) else goal
        if checks.query_is_traced():
            return rig, world, start, goal
        rig.require_clear("start", start := self._angles("start", start), world)
        if not isinstance(goal, Pose):
            goal = rig.nearest_turn(start, self._angles("goal", goal), np)
            if (off := self._envelope.locked * np.abs(goal - start)).max() > 2 * PAST_A_LIMIT:
                raise ProblemError(
                    f"the goal moves {self.joints[off.argmax()]!r}, which is passive or locked"
                )
            rig.require_clear("goal", goal := np.where(self._envelope.locked, start, goal), world)
        return rig, world, start, goal

    def _angles(self, name: str, given: Any) -> np.ndarray:
        """The joints that are locked may be left out."""
        angles = np.atleast_1d(checks.numbers(name, given))
        low = self._limits.low
        high = self._limits.high
        if angles.shape == low[low < high].shape:
            angles = np.where(low < high, np.append(angles, 0)[np.cumsum(low < high) - 1], low)
        if angles.shape != low.shape:
            raise ProblemError(
                f"{name} must have an angle for each of {', '.join(self.joints)}, but has shape {angles.shape}"
            )
        self._limits.require_within(name, angles, self.joints)
        return angles

    def _limit(self, name: str, given: Any, share: float | None, files_share: float | None) -> np.ndarray:
        """One for each of the model's joints will do too."""
        files = self._description
        if given is None:
            return np.nan_to_num(getattr(self._limits, name), posinf=USUAL[name]) * (
                share or files_share or 1
            )
        own = checks.numbers(name, given)
        own = own[self._places] if own.shape == (len(files.joints),) else own
        if np.any((limit := checks.per_entry(name, own, len(self.joints))) <= 0):
            raise ProblemError(f"{name} must be positive, not {given!r}")
        return limit * (share or 1)


def _shares(scaling: Any) -> list[float | None]:
    shares = [*scaling] if isinstance(scaling, Sequence) else []
    if len(shares) != 2 or not all(
        each is None or (isinstance(each, Real) and 0 < float(each) <= 1) for each in shares
    ):
        raise ProblemError(f"scaling must be two shares, each above 0 and at most 1, not {scaling!r}")
    return shares


def _plan(rig: Rig, start: np.ndarray, goal: Any, world: World, rng: np.random.Generator) -> Result:
    pose, locked = goal if isinstance(goal, Pose) else None, rig.envelope.locked
    goals = rig.goals(start, goal, world, rng)
    ends = {"start": start, "goal": goals[0]} | (values_of(pose) if pose else {})
    ladder = rig.ladder(pose, ends | {"free": np.ones(len(start)), "room": 1.0})

    def query(held: np.ndarray, room: float) -> np.ndarray:
        return ladder.problem.fields.vector(ends | {"free": 1.0 * ~held, "room": room})  # type: ignore[attr-defined]

    def gains(plan: Plans, converged: bool) -> np.ndarray:
        return ladder_for(rig.problem(start, goals[0], world, pose), Config()).gains(plan, converged)

    idle = (goals[0] == start) & ~(rig.parts_in(pose) if pose else np.zeros(len(start), bool))
    journey = Journey(ladder.problem, rig.space(start, world), rig.envelope.acceleration, start, goals)
    result = Trip(ladder, journey, query, locked, rng).stillest(idle)
    # What a joint's straying added is no part of a motion's cost to its user.
    costs = result.parameters[:, 0]
    result = replace(result, costs=costs, best=int(np.where(result.feasible, costs, np.inf).argmin()))
    result = replace(result, feedback=gains)
    return replace(result, state=TrainingState().with_result(result).saved())
