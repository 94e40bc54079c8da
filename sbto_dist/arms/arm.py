"""`Arm`: a robot from its files, and the quickest motions that are asked of it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sbto_dist import checks
from sbto_dist.arms.asking import Asker
from sbto_dist.arms.description import ArmDescription, File
from sbto_dist.arms.inertias import inertias_of
from sbto_dist.arms.limits import LimitTable
from sbto_dist.arms.linkage import Linkage, dressed
from sbto_dist.arms.loads import Load, load_of
from sbto_dist.arms.move import Move
from sbto_dist.arms.rig import Rig
from sbto_dist.arms.robot import Fitting, Robot
from sbto_dist.arms.shapes import ArmShapes
from sbto_dist.arms.staging import Staged, Stager
from sbto_dist.arms.stops import StopFinder
from sbto_dist.arms.trips import quickest
from sbto_dist.collision.world import World
from sbto_dist.errors import ProblemError, whole_argument
from sbto_dist.lanes import shortcuts
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.notices import doing
from sbto_dist.physics.models import ModelSource
from sbto_dist.plan.result import Result, announced
from sbto_dist.plan.verify import trusting_jax
from sbto_dist.problem import Problem
from sbto_dist.problem.space import ConfigurationSpace

USUAL = {"speed": 1.0, "acceleration": 5.0}
"""For a joint that is given no such limit. They are gentle."""
SUDDEN = 1e-3
"""In seconds: for the acceleration to rise, of a joint that has no limit on its jerk where others do."""


class Arm:
    """A robot whose joints can follow any motion within limits on their angles, speeds and accelerations, and
    if they are given, on their jerks and torques.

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
        jerk: One limit, or one for each joint. By default that of the files, or else none.
        torque: Likewise, or "model" for the files' efforts. By default none. The joints have no friction.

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
        jerk: Any = None,
        torque: Any = None,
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
        self.jerk, self.torque = self._jerk(jerk, locked_joints), self._torque(torque, locked_joints)
        self._envelope = ConfigurationSpace(
            own.low, own.high, self.speed, self.acceleration, locked_joints, self.jerk
        )
        outside = {joint: held.get(joint) for joint in files.joints if joint not in self.joints}
        self.stager, self.margin = Stager(files, ArmShapes(files), outside), margin
        self._inertias = [] if self.torque is None else inertias_of(files, self.stager.shapes)
        self._rigs: dict[Fitting, Rig] = {}
        self.loads: tuple[Load, ...] = ()
        rig = self._staged(World(()))[0]
        self.robot, self.margin = rig.robot, rig.margin

    def holding(
        self,
        link: str,
        solids: Any,
        mass: float = 0.0,
        centre: Any = None,
        inertia: Any = None,
        *,
        touching: Any = (),
    ) -> "Arm":
        """The same arm with one more load, all in that link's frame. Another load on that link compiles nothing.

        Args:
            solids: Those that a `World` takes.
            centre: Of its mass. By default the middle of the solids.
            inertia: About that: three moments, or a matrix. By default a point's.
            touching: The links that it may touch, besides those that are fixed to `link` or that it carries.
        """
        load = load_of(
            self.stager.shapes, link, touching, f"the load of {link!r}", solids, mass, centre, inertia
        )
        other = copy.copy(self)
        other.loads = (*self.loads, load)
        other.robot = other._staged(World(()))[0].robot
        return other

    @in_float64
    def problem(self, start: Any, goal: Any, world: World, **asked: Any) -> Problem:
        """The problem behind `plan`, for more constraints or a `Family`. It takes the keywords of `plan`, but `seed`.

        Its parameters add up to the duration. With no jerk, waypoint or straight end there is only one.
        """
        rig, linkage, world, move = self._asked(start, goal, world, **asked)
        if checks.query_is_traced():
            return rig.problem(move._replace(levers=linkage.leeway.levers), linkage, world)
        finder = StopFinder(rig, linkage, world, move)
        move = finder.whole_move()
        return replace(
            rig.problem(move, finder.linkage, world), space=finder.declared._replace(stops=finder.stops)
        )

    @in_float64
    def plan(
        self,
        start: Any,
        goal: Any,
        world: World,
        *,
        seed: int = 0,
        start_speeds: Any = None,
        start_accelerations: Any = None,
        keep: Any = (),
        retreat: float = 0.0,
        approach: float = 0.0,
        via: Any = (),
        along: str | None = None,
    ) -> Result:
        """A few motions that end at rest, each the quickest of its kind.

        A state is the angles, the speeds and, with a limit on the jerk, the accelerations. A joint that is to end
        where it starts stays still, unless no motion is found so. It raises `ProblemError` if an end is in contact or
        breaks a limit, or no motion is found. Other numbers and worlds compile nothing; another kind of call does.

        Args:
            goal: Angles, or a `Pose`; or a list of those, of which the quickest is taken.
            keep: `Upright`, `ToolSpeed`, or an `Inequality` on the state. They hold at every instant.
            retreat: How far the link of the goal's `Pose`, or else of the load, first backs along its own z.
            approach: How far it last goes forward along that. On these two a load may touch the world.
            along: The link for those two, if the goal is angles.
            via: Angles or poses that are passed in order, with no stop.
        """
        rates = {"start_speeds": start_speeds, "start_accelerations": start_accelerations}
        rig, linkage, world, move = self._asked(
            start, goal, world, **rates, keep=keep, retreat=retreat, approach=approach, via=via, along=along
        )
        rng = np.random.default_rng(whole_argument("seed", seed, 0))
        with shortcuts.taken():
            work = partial(quickest, rig, StopFinder(rig, linkage, world, move), world, rng)
            return announced(trusting_jax(work), stacklevel=3)

    def among(self, world: World) -> tuple[Robot, World, tuple[Load, ...]]:
        """For a picture: the robot as the world's scene has it, the world in the frame of its root, and its loads."""
        rig, staged = self._staged(world)
        return rig.robot, staged.world, staged.loads

    @doing("fitting the arm's covers")
    def _staged(self, world: World) -> tuple[Rig, Staged]:
        if not isinstance(world, World):
            raise ProblemError(f"world must be a World, not a {type(world).__name__}")
        staged = self.stager(world, self.loads)
        if staged.fitting not in self._rigs:
            robot = Robot(self._description, self.stager.shapes, staged.fitting)
            self._rigs[staged.fitting] = Rig(robot, self._envelope, self.margin, self.torque, self._inertias)
        return self._rigs[staged.fitting], staged

    def _asked(self, start: Any, goal: Any, world: World, **asked: Any) -> tuple[Rig, Linkage, World, Move]:
        rig, staged = self._staged(world)
        linkage = dressed(rig.bare, (*rig.robot.suits, *(load.suit for load in staged.loads)))
        return rig, linkage, staged.world, Asker(rig, self._limits, staged).move(start, goal, **asked)

    def _jerk(self, given: Any, locked: np.ndarray) -> np.ndarray | None:
        limit = self._limits.jerk if given is None else self._limit("jerk", given, None, None)
        return None if np.isinf(limit[~locked]).all() else np.minimum(limit, self.acceleration / SUDDEN)

    def _torque(self, given: Any, locked: np.ndarray) -> np.ndarray | None:
        if not isinstance(given, str | bool):
            return None if given is None else self._limit("torque", given, None, None)
        if given != "model":
            raise ProblemError(f'torque must be a number, one for each joint, or "model", not {given!r}')
        if (lacking := np.isinf(self._limits.effort) & ~locked).any():
            raise ProblemError(
                f'torque is "model", but {self._description.origin} has no effort for {self.joints[lacking.argmax()]!r}'
            )
        return self._limits.effort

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
