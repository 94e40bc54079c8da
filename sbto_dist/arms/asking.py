"""From the arguments of `Arm.plan` to a `Move`. Traced ones, of a family's query, go unchecked."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist import checks
from sbto_dist.arms.keep import Confined, JointRange, Oriented, Stated, ToolSpeed, Upright
from sbto_dist.arms.limits import PAST_A_LIMIT, LimitTable
from sbto_dist.arms.move import Aim, Move, StraightEnd
from sbto_dist.arms.poses import Pose, Poses, part_of, poses_at, seen_from
from sbto_dist.arms.reaching import nearest_turn
from sbto_dist.arms.rig import Rig
from sbto_dist.arms.staging import Staged
from sbto_dist.collision.geoms import Placing
from sbto_dist.errors import ProblemError
from sbto_dist.problem import Inequality, validation
from sbto_dist.problem.constraints import TerminalConstraint, listed, listed_steps

MEASURED = 1e-3
"""The share by which a start's speed or acceleration may be past its limit."""
MOST_VIA = 16
"""Each adds a leg to what is compiled."""


class Asker(NamedTuple):
    rig: Rig
    limits: LimitTable
    staged: Staged

    @property
    def xp(self) -> Any:
        return jnp if checks.query_is_traced() else np

    def move(
        self,
        start: Any,
        goal: Any,
        *,
        start_speeds: Any = None,
        start_accelerations: Any = None,
        keep: Any = (),
        retreat: Any = 0.0,
        approach: Any = 0.0,
        via: Any = (),
        along: str | None = None,
    ) -> Move:
        x0, base = self._start(start, start_speeds, start_accelerations), self.staged.base
        if (
            len(given := [via] if isinstance(via, Pose | Poses) else [] if via is None else [*listed(via)])
            > MOST_VIA
        ):
            raise ProblemError(f"via may have {MOST_VIA} waypoints, but has {len(given)}")
        passed, last = [], x0[0]
        for number, aim in enumerate(given):
            passed.append(self._aim(f"via[{number}]", aim, x0[0], last))
            last = last if isinstance(passed[-1], Poses) else passed[-1]
        names = (
            ["goal"] if len(goals := _alternatives(goal)) == 1 else [f"goal {i}" for i in range(len(goals))]
        )
        goals = tuple(self._aim(name, aim, x0[0], last) for name, aim in zip(names, goals, strict=True))
        end, dynamics = next((aim for aim in goals if not isinstance(aim, Poses)), last), self.rig.dynamics
        burden = dynamics.burden([load.inertia for load in self.staged.loads], base) if dynamics else None
        ends = (
            self._straight("retreat", retreat, along, goals, x0),
            self._straight("approach", approach, along, goals, None),
        )
        move = Move(x0, goals, end, tuple(passed), (), *ends, Placing(base[:3, 3], base[:3, :3]), burden)
        return move._replace(keep=tuple(self._kept(listed(keep), move)))

    def _start(self, start: Any, *rates: Any) -> Any:
        space, angles, own = self.rig.envelope, self._angles("start", start), []
        for name, given, limit in zip(
            ("start_speeds", "start_accelerations"), rates, space.rates, strict=False
        ):
            own.append(0 * angles if given is None else self._of_each_joint(name, given, 0.0))
            if (
                not checks.query_is_traced()
                and (past := np.abs(own[-1]) > (1 + MEASURED) * limit * ~space.locked).any()
            ):
                i = past.argmax()
                cause = "it is passive or locked" if space.locked[i] else f"its limit is {limit[i]:g}"
                raise ProblemError(f"{name} has {self.rig.robot.joints[i]!r} at {own[-1][i]:g}, but {cause}")
        x0 = self.xp.stack([angles, *own])[: len(space.rates)]
        if not checks.query_is_traced() and x0[1:].any():
            self._require_room(x0)
        return x0

    def _require_room(self, x0: np.ndarray) -> None:
        """For each joint to brake in."""
        space, (angles, speeds, *_), joints = self.rig.envelope, x0, self.rig.robot.joints
        if space.jerk is not None:
            peaks = np.abs(speeds + x0[2] * np.abs(x0[2]) / (2 * space.jerk))
            for i in np.flatnonzero(peaks > (1 + 1e-9) * np.maximum(space.speed, np.abs(speeds))):
                raise ProblemError(
                    f"the start is too fast: within its jerk, {joints[i]!r} must reach a speed of {peaks[i]:.4g}, "
                    f"and its limit is {space.speed[i]:g}"
                )
        rest = angles + speeds * np.abs(speeds) / (2 * space.acceleration)
        for i in np.flatnonzero(
            (rest < np.minimum(space.low, angles)) | (rest > np.maximum(space.high, angles))
        ):
            raise ProblemError(
                f"the start is too fast: {joints[i]!r} cannot stop before {rest[i]:.4g}, outside its range, "
                f"{space.low[i]:g} to {space.high[i]:g}"
            )

    def _aim(self, name: str, given: Any, start: Any, before: Any) -> Aim:
        """A joint with no limits takes the shorter way round from the angles `before`."""
        space, robot = self.rig.envelope, self.rig.robot
        if isinstance(given, Pose | Poses):
            poses = given.each if isinstance(given, Poses) else (given,)
            for pose in poses:
                part_of(robot.model, pose.link)
            return Poses(tuple(seen_from(self.staged.base, pose) for pose in poses))
        angles = self._angles(name, given)
        if (endless := robot.turning & np.isinf(space.low)).any():
            angles = nearest_turn(before, angles, endless, -np.inf, np.inf, self.xp)
        if (
            not checks.query_is_traced()
            and (off := space.locked * np.abs(angles - start)).max() > 2 * PAST_A_LIMIT
        ):
            raise ProblemError(f"the {name} moves {robot.joints[off.argmax()]!r}, which is passive or locked")
        return self.xp.where(space.locked, start, angles)

    def _angles(self, name: str, given: Any) -> Any:
        angles = self._of_each_joint(name, given, self.limits.low)
        if not checks.query_is_traced():
            self.limits.require_within(name, angles, self.rig.robot.joints, measured=name == "start")
        return angles

    def _of_each_joint(self, name: str, given: Any, if_locked: Any) -> Any:
        """The joints that are locked may be left out."""
        xp, free = self.xp, self.limits.low < self.limits.high
        own = xp.atleast_1d(checks.numbers(name, given) if xp is np else jnp.asarray(given, float))
        if own.shape == (free.sum(),):
            own = xp.where(free, xp.append(own, 0)[np.cumsum(free) - 1], if_locked)
        if own.shape != free.shape:
            what = "a number" if name.startswith("start_") else "an angle"
            joints = ", ".join(self.rig.robot.joints)
            raise ProblemError(f"{name} must have {what} for each of {joints}, but has shape {own.shape}")
        return own

    def _straight(
        self, name: str, given: Any, along: Any, goals: tuple[Aim, ...], x0: Any
    ) -> StraightEnd | None:
        """At the start if `x0` is given, and else at the goals."""
        robot = self.rig.robot
        if not isinstance(length := given, jax.core.Tracer):
            if (length := checks.numbers(name, given)).ndim or length < 0:
                raise ProblemError(f"{name} must be a distance of 0 or more, not {given!r}")
            if not length:
                return None
        named = {goal.links for goal in goals if isinstance(goal, Poses)} | ({(along,)} if along else set())
        named = named or {tuple(dict.fromkeys(load.link for load in self.staged.loads))}
        if len(named) > 1 or not (links := named.pop()):
            raise ProblemError(
                f"{name} is along the z of a link: name one by the goal's Pose, a load or `along`"
            )
        if x0 is not None:
            if not checks.query_is_traced() and x0[1:].any():
                raise ProblemError("a retreat begins at rest, but the start is moving")
            return StraightEnd(length, (poses_at(robot, links, x0[0]),))
        poses = tuple(goal if isinstance(goal, Poses) else poses_at(robot, links, goal) for goal in goals)
        if any(pose.rotation is None for own in poses for pose in own.each):
            raise ProblemError("an approach holds the link's rotation, so the goal's Pose must have one")
        return StraightEnd(length, poses)

    def _kept(self, given: tuple[Any, ...], move: Move) -> Iterator[Any]:
        """A user's own function is read now, so that code which was compiled for it cannot go stale."""
        sizes = move.x0.size + move.grid.shares.shape[1], len(move.start)
        arguments = *(jax.ShapeDtypeStruct((size,), float) for size in sizes), jax.ShapeDtypeStruct((), int)
        for number, each in enumerate(given):
            if isinstance(each, Upright | ToolSpeed | Oriented | Confined | JointRange):
                if not isinstance(each, JointRange):
                    part_of(self.rig.robot.model, each.link)
                yield each
                continue
            if not (type(each) is Inequality or isinstance(each, TerminalConstraint)):
                raise ProblemError(
                    f"keep[{number}] is a {type(each).__name__}, and no Upright, ToolSpeed, Inequality or terminal "
                    "constraint. To hold a number at every instant, give an Inequality with a tolerance"
                )
            name, function = each.name or f"keep[{number}]", each.fn
            terminal = type(each) if isinstance(each, TerminalConstraint) else None
            own, label = arguments[:1] if terminal else arguments, f"constraint '{name}'"
            if not checks.query_is_traced():
                function = validation.vector_function(label, validation.snapshot(label, function, *own), *own)
            yield Stated(
                name, function, listed_steps(label, getattr(each, "at", None), sum(move.grid.legs)), terminal
            )


def _alternatives(goal: Any) -> tuple[Any, ...]:
    if isinstance(goal, list | tuple):
        several = any(
            isinstance(each, Pose | Poses | list | tuple) or getattr(each, "ndim", 0) for each in goal
        )
    else:
        several = getattr(goal, "ndim", 0) > 1 and len(goal) > 0
    return tuple(goal) if several else (goal,)
