"""A `Move` as constraints: its stops, and all that is to hold at every instant.

A step's motion is a polynomial, so the joints' own limits hold exactly if they hold at its control points. Any other
function is taken for one too over the step, and the last check judges it in truth.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb

from sbto_dist.arms.gauges import GAUGES_SLOTS, Gauges
from sbto_dist.arms.keep import Instant, Stated
from sbto_dist.arms.move import Aim, Move, StraightEnd
from sbto_dist.arms.poses import Poses, placed, skew
from sbto_dist.arms.reaching import parts_in
from sbto_dist.problem import Equality, Inequality, TerminalEquality, TerminalInequality
from sbto_dist.problem.choosing import at_step
from sbto_dist.problem.constraints import OfItsSteps, Throughout
from sbto_dist.problem.space import ConfigurationSpace

OFF_THE_LINE, OFF_THE_TURN = 3e-4, 2e-3
"""In reaches up to a metre, and in radians: how far a straight end may stray, along each axis and about each."""
SPARE = 0.005
"""Of a constraint's slack at the nearer end of the motion: what it keeps, for all that is no polynomial."""
LINE_USED = 0.6
"""Of a straight end's width: what the solver may use."""
TORQUE_SPARE = 0.003
"""Of a torque's limit: what it keeps."""
RANGES = "the joints' ranges"
TORQUES, LINES, GIVEN_SIDE = "the joints' torques", "the straight ends", "side"

StepRows = Callable[[Array, Array, Array], Array]


class MotionAttempt(NamedTuple):
    """What `Arm.plan` varies from one try at a motion to the next."""

    free: Any
    """For each joint: 0 if it is held."""
    room: Any
    """It multiplies all that is kept in hand for the motion between two points."""


class Demands:
    """With no `attempt` they are those of `Arm.problem`, to which a user may add."""

    def __init__(
        self, gauges: Gauges, space: ConfigurationSpace, move: Move, attempt: MotionAttempt | None
    ) -> None:
        self._gauges, self._robot, self._space, self._move = gauges, gauges.robot, space, move
        (self._degree, self._count), self._attempt = move.x0.shape, attempt
        self._free, self._room = attempt or MotionAttempt(1.0, 1.0)
        self._steps = sum(space.grid.legs)
        poses = [aim for aim in (*move.goals, *move.via) if isinstance(aim, Poses)]
        self.aimed = ~np.any([space.locked, *(parts_in(self._robot, each) for each in poses)], axis=0)
        """The joints that have no part in any pose."""
        self.least = self.most = move.start
        for angles in (move.end, *(aim for aim in (*move.goals, *move.via) if not isinstance(aim, Poses))):
            self.least, self.most = _lesser(self.least, angles), -_lesser(-self.most, -angles)

    def length(self, x: Array, t: Any) -> Array:
        """Of step t."""
        shares, first = self._space.grid.shares, self._degree * self._count
        return x[first] / self._steps if self._space.grid.even else at_step(shares, t) @ x[first:]

    def rate(self, x: Array, u: Array, clock: Array) -> Array:
        """By a clock that counts the steps."""
        rates = jnp.concatenate([x[self._count : self._degree * self._count], self._free * u])
        return self.length(x, jnp.floor(clock).astype(int)) * rates

    def arrival(self) -> list[Any]:
        """Only an attempt binds the joints that have no part in a pose, as a user's constraints may need them."""
        move, n, moving = (
            self._move,
            self._count,
            np.flatnonzero(np.tile(~self._space.locked, self._degree - 1)),
        )
        misses = [self._misses(goal, "the goal") for goal in move.goals]
        if self._attempt and isinstance(goal := move.goals[0], Poses):
            idle = np.flatnonzero(~(parts_in(self._robot, goal) | self._space.locked))
            misses[0] |= {"the goal": lambda x: (x[:n] - move.end)[idle]} if len(idle) else {}

        def rows(name: str, x: Array) -> Array:
            lacking = -np.ones(1) if name.endswith(GIVEN_SIDE) else np.zeros(1)
            return self._of_the_nearest(x, [own[name](x) if name in own else lacking for own in misses])

        found = [
            (TerminalInequality if name.endswith(GIVEN_SIDE) else TerminalEquality)(partial(rows, name), name)
            for name in dict.fromkeys(name for own in misses for name in own)
        ]
        return found + [TerminalEquality(lambda x: x[n:][moving], "at rest")] * bool(len(moving))

    def on_the_way(self) -> Iterator[Any]:
        move, first = self._move, int(self._move.retreat is not None)
        yield from self._joints_limits()
        for number, (aim, step) in enumerate(zip(move.via, self._space.grid.ends[first:], strict=False)):
            for name, rows in self._misses(aim, f"via[{number}]").items():
                kind = OfItsSteps if name.endswith(GIVEN_SIDE) else Equality
                yield kind(lambda x, *_, rows=rows: rows(x), int(step), name)
        if move.burden:
            yield self._torques_within_limits()
        if move.retreat or move.approach:
            yield from self._lines()
        for each in move.keep:
            if isinstance(each, Stated) and each.terminal:
                yield each.terminal(each.function, each.name)
            else:
                yield self._keeping(each)

    def kept(self, constraint: Any, x: Array, u: Array, t: Any) -> Array:
        return jnp.atleast_1d(constraint.rows(Instant(self._gauges, self._move, x, u, t)))

    def torque_rows(self, x: Array, u: Array, t: Any = None) -> Array:
        return jnp.append(shares := self._shares(x, u, t), -shares) - 1

    def _shares(self, x: Array, u: Array, _: Any) -> Array:
        assert self._move.burden
        return self._gauges.torques(self._derivatives(x, u)[:3], self._move.burden)

    def _derivatives(self, x: Array, u: Array) -> Array:
        """(degree + 1, n), from the angles to the control."""
        return jnp.append(x[: self._degree * self._count], self._free * u).reshape(-1, self._count)

    def _within(self, x: Array, u: Array, t: Array, share: float) -> Array:
        """x, at this share of the step."""
        own, time = self._derivatives(x, u), share * self.length(x, t)
        later = [
            own[i] + sum(each * time**k / factorial(k) for k, each in enumerate(own[i + 1 :], 1))
            for i in range(self._degree)
        ]
        return jnp.concatenate([*later, x[self._degree * self._count :]])

    def _corners(self, values: StepRows, degree: int, x: Array, u: Array, t: Array) -> Array:
        """(degree + 1, rows): the control points of the polynomial that has these values at even shares of the step."""
        shares, powers = np.linspace(0, 1, degree + 1), np.arange(degree + 1)
        bernstein = comb(degree, powers) * shares[:, None] ** powers * (1 - shares[:, None]) ** powers[::-1]
        points = jnp.stack([x, *(self._within(x, u, t, share) for share in shares[1:])])
        return jnp.asarray(np.linalg.inv(bernstein).round(12)) @ jax.vmap(values, (0, None, None))(
            points, u, t
        )

    def _keeping(self, constraint: Any) -> Throughout:
        """A step's start is left to the step before. The first that it lists has none, unless it is the motion's."""
        rows, at = partial(self.kept, constraint), getattr(constraint, "at", None)

        def bounding(x: Array, u: Array, t: Array) -> Array:
            corners = self._corners(rows, self._degree, x, u, t)[at is None :]
            return (corners + SPARE * self._room * self._slack(rows, x, t)).ravel()

        return Throughout(bounding, at, constraint.name, probe=rows, slots=GAUGES_SLOTS)

    def _slack(self, rows: StepRows, x: Array, t: Array) -> Array:
        ends = self._move.x0, jnp.pad(self._move.end[None], ((0, self._degree - 1), (0, 0)))
        rest = jax.lax.stop_gradient(x[self._degree * self._count :])
        own = _lesser(*(-rows(jnp.append(end, rest), jnp.zeros(self._count), t) for end in ends))
        return jnp.where(own > 0, own, 0.0)

    def _joints_limits(self) -> Iterator[Inequality]:
        """Those that the bounds on the states and the controls leave."""
        space, x0, cubic = self._space, self._move.x0, self._degree > 2

        def outside(angles: Array) -> Array:
            return jnp.stack(
                [_lesser(self.least, space.low) - angles, angles + _lesser(-self.most, -space.high)]
            )

        def beyond(x: Array, u: Array, t: Array) -> Array:
            (angles, speeds, accelerations, *_), after = self._derivatives(x, u), self.length(x, t)
            corner = angles + speeds * after / 2
            if cubic:
                before = self.length(x, t - 1) * (t > 0)
                corner = angles + speeds * (after - before) / 3 - accelerations * after * before / 6
            # The first corners of a joint at rest are its start. At a limit, their rows would have no interior.
            given = (t < self._degree - 1) & jnp.all(x0[1:] == 0, axis=0) if self._attempt else False
            return (outside(corner) - jnp.where(given, 1.0, 1 - self._free) * space.spans).ravel()[limited]

        def too_fast(x: Array, u: Array, t: Array) -> Array:
            _, speeds, accelerations, _ = self._derivatives(x, u)
            corner = (speeds + accelerations * self.length(x, t) / 2)[moving]
            return jnp.append(corner, -corner) - jnp.tile(widened(space.speed, x0[1])[moving], 2)

        limited, moving = (
            np.flatnonzero(np.isfinite(space[:2]) & ~space.locked),
            np.flatnonzero(~space.locked),
        )
        # So is the last corner, if the goal is angles.
        given = self._attempt and not isinstance(self._move.goals[0], Poses)
        if len(limited):
            plain = Inequality(lambda x, *_: outside(x[: self._count]).ravel()[limited], name=RANGES)
            yield OfItsSteps(beyond, range(self._steps - 1) if given else None, RANGES, restated=plain)
        if cubic and len(moving):
            yield OfItsSteps(too_fast, name="the joints' speeds")

    def _torques_within_limits(self) -> Throughout:
        """One row for both sides halves the solver's work, and its kink is as far as can be from either."""

        def bounding(x: Array, u: Array, t: Array) -> Array:
            shares = self._corners(self._shares, 2, x, u, t)[self._degree > 2 :].ravel()
            return jnp.where(shares < 0, -shares, shares) - 1 + TORQUE_SPARE * self._room

        return Throughout(bounding, name=TORQUES, probe=self.torque_rows, slots=GAUGES_SLOTS)

    def _lines(self) -> Iterator[Any]:
        move, (first, last), steps = self._move, self._move.straight_steps, self._steps
        ends: Any = move.retreat or move.approach, move.approach or move.retreat
        links, widths = (
            ends[0].poses[0].links,
            np.repeat([OFF_THE_LINE * min(self._robot.reach, 1.0), OFF_THE_TURN], 3),
        )

        def astray(x: Array, t: Array) -> Array:
            """(links, 6): how each is moved and turned, in its own frame at the nearer end."""
            found = []
            for link, pose in zip(
                links, jnp.where(t <= first, *(self._line_at(x, end) for end in ends)), strict=True
            ):
                own, turn = (
                    self._gauges.frame(move.links, link, x[: self._count]),
                    pose[3:].reshape(3, 3),
                )
                found.append(jnp.append((own.position - pose[:3]) @ turn, skew(turn.T @ own.rotation)))
            return jnp.stack(found)

        def off(x: Array, _: Array, t: Array) -> Array:
            """It may be any way behind the end."""
            own = astray(x, t)
            return jnp.hstack([own - widths, (-own - widths)[:, [0, 1, 3, 4, 5]]]).ravel()

        def bounding(x: Array, u: Array, t: Array) -> Array:
            return (self._corners(off, 2, x, u, t)[:2] + spare).ravel()

        def begun(x: Array, u: Array, t: Array) -> Array:
            """Where a line meets the rest of the motion. No step of a retreat has its own end."""
            short = astray(x, t)[:, 2] + jnp.where(t <= first, ends[0].length, ends[1].length)
            return jnp.append(off(x, u, t) + spare, short)

        spare = np.tile(np.append(widths, np.delete(widths, 2)), len(links)) * (1 - LINE_USED / self._room)
        yield Throughout(
            bounding, [*range(first), *range(steps - last, steps)], LINES, probe=off, slots=GAUGES_SLOTS
        )
        yield OfItsSteps(
            begun, [first] * bool(first) + [steps - last] * bool(last), f"the lengths of {LINES}"
        )

    def _line_at(self, x: Array, end: StraightEnd) -> Array:
        """(links, 12)."""
        own = [
            jnp.stack([jnp.append(pose.position, pose.rotation) for pose in each.each]) for each in end.poses
        ]
        return self._of_the_nearest(x, own) if len(own) > 1 else own[0]

    def _misses(self, aim: Aim, name: str) -> dict[str, Callable[[Array], Array]]:
        n, moving = self._count, np.flatnonzero(~self._space.locked)
        if not isinstance(aim, Poses):
            return {name: lambda x: (x[:n] - aim)[moving]} if len(moving) else {}
        turned = [pose for pose in aim.each if pose.rotation is not None]

        def positions(x: Array) -> Array:
            return jnp.concatenate(
                [placed(self._robot, pose.link, x[:n]).position - pose.position for pose in aim.each]
            )

        def turns(function: Callable[[Array], Array], x: Array) -> Array:
            return jnp.hstack(
                [
                    function(placed(self._robot, pose.link, x[:n]).rotation.T @ pose.rotation)
                    for pose in turned
                ]
            )

        # Half a turn from the goal has no skew either.
        others = {"rotation": partial(turns, skew), GIVEN_SIDE: partial(turns, lambda turn: -jnp.trace(turn))}
        return {
            f"{name}'s {part}": rows
            for part, rows in ({"position": positions} | (others if turned else {})).items()
        }

    def _of_the_nearest(self, x: Array, values: list[Any]) -> Array:
        """From a value for each goal. A short one is repeated to the length of the others."""

        def distance(goal: Aim) -> Array:
            parts = {name: rows(x) for name, rows in self._misses(goal, "").items() if "rotation" not in name}
            return sum(
                jnp.sum(own + 3 if name.endswith(GIVEN_SIDE) else own**2) for name, own in parts.items()
            )  # type: ignore[return-value]

        if len(values) == 1:
            return values[0]
        shape = max(map(np.shape, values))
        nearest = jnp.argmin(jnp.array([*map(distance, self._move.goals)]))
        return jnp.select(
            [nearest == i for i in range(len(values))], [jnp.resize(each, shape) for each in values]
        )


def widened(limits: np.ndarray, start: Any) -> Any:
    """For a start that is a hair past them."""
    return -_lesser(-limits, _lesser(start, -start))


def _lesser(a: Any, b: Any) -> Any:
    """With no kink for the solver to round."""
    return jnp.where(a < b, a, b)
