"""A `Move` as constraints: its stops, and all that is to hold at every instant.

A step's motion is a polynomial, so the joints' own limits hold exactly if they hold at its control points. Any other
function is taken for one too, and the last check judges it in truth.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.arrivals import Arrivals
from sbto_dist.arms.gauges import GAUGES_SLOTS, Gauges
from sbto_dist.arms.keep import Instant, Stated
from sbto_dist.arms.lines import on_the_lines
from sbto_dist.arms.move import Move
from sbto_dist.arms.poses import Poses
from sbto_dist.arms.reaching import parts_in
from sbto_dist.arms.steps import Stepping, StepRows
from sbto_dist.problem import Inequality
from sbto_dist.problem.constraints import OfItsSteps, Throughout
from sbto_dist.problem.space import ConfigurationSpace

SPARE = 0.005
"""Of a constraint's slack at the nearer end of the motion: what it keeps, for all that is no polynomial."""
TORQUE_SPARE = 0.003
"""Of a torque's limit: what it keeps."""
RANGES, TORQUES = "the joints' ranges", "the joints' torques"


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
        self.stepping = Stepping(space.grid, self._degree, self._count, self._free)
        poses = [aim for aim in (*move.goals, *move.via) if isinstance(aim, Poses)]
        self.aimed = ~np.any([space.locked, *(parts_in(self._robot, each) for each in poses)], axis=0)
        """The joints that have no part in any pose."""
        self.least = self.most = move.start
        for angles in (move.end, *(aim for aim in (*move.goals, *move.via) if not isinstance(aim, Poses))):
            self.least, self.most = _lesser(self.least, angles), -_lesser(-self.most, -angles)

    def around(self, clear: Any) -> list[Any]:
        """All the constraints, with those that keep it `clear`."""
        move, arrivals = self._move, Arrivals(self._robot, self._space.locked, self._move)
        found = [
            *arrivals.at_the_end(bool(self._attempt)),
            *clear,
            *self._joints_limits(),
            *arrivals.on_the_way(),
        ]
        found += [self._torques_within_limits()] if move.burden else []
        found += on_the_lines(self._gauges, self.stepping, arrivals, self._room)
        for each in move.keep:
            terminal = isinstance(each, Stated) and each.terminal
            found.append(terminal(each.function, each.name) if terminal else self._keeping(each))
        return found

    def kept(self, constraint: Any, x: Array, u: Array, t: Any) -> Array:
        return jnp.atleast_1d(constraint.rows(Instant(self._gauges, self._move, x, u, t)))

    def torque_rows(self, x: Array, u: Array, t: Any = None) -> Array:
        return jnp.append(shares := self._shares(x, u, t), -shares) - 1

    def _shares(self, x: Array, u: Array, _: Any) -> Array:
        assert self._move.burden
        return self._gauges.torques(self.stepping.derivatives(x, u)[:3], self._move.burden)

    def _keeping(self, constraint: Any) -> Throughout:
        """A step's start is left to the step before, unless it lists its steps."""
        rows, at = partial(self.kept, constraint), getattr(constraint, "at", None)

        def bounding(x: Array, u: Array, t: Array) -> Array:
            corners = self.stepping.corners(rows, self._degree, x, u, t)[at is None :]
            return (corners + SPARE * self._room * self._slack(rows, x, t)).ravel()

        return Throughout(bounding, at, constraint.name, probe=rows, slots=GAUGES_SLOTS)

    def _slack(self, rows: StepRows, x: Array, t: Array) -> Array:
        ends = self._move.x0, jnp.pad(self._move.end[None], ((0, self._degree - 1), (0, 0)))
        rest = jax.lax.stop_gradient(x[self.stepping.states :])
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
            (angles, speeds, accelerations, *_) = self.stepping.derivatives(x, u)
            after = self.stepping.length(x, t)
            corner = angles + speeds * after / 2
            if cubic:
                before = self.stepping.length(x, t - 1) * (t > 0)
                corner = angles + speeds * (after - before) / 3 - accelerations * after * before / 6
            # The first corners of a joint at rest are its start. At a limit, their rows would have no interior.
            given = (t < self._degree - 1) & jnp.all(x0[1:] == 0, axis=0) if self._attempt else False
            return (outside(corner) - jnp.where(given, 1.0, 1 - self._free) * space.spans).ravel()[limited]

        def too_fast(x: Array, u: Array, t: Array) -> Array:
            _, speeds, accelerations, _ = self.stepping.derivatives(x, u)
            corner = (speeds + accelerations * self.stepping.length(x, t) / 2)[moving]
            return jnp.append(corner, -corner) - jnp.tile(widened(space.speed, x0[1])[moving], 2)

        limited = np.flatnonzero(np.isfinite(space[:2]) & ~space.locked)
        moving = np.flatnonzero(~space.locked)
        # So is the last corner, if the goal is angles.
        given = self._attempt and not isinstance(self._move.goals[0], Poses)
        if len(limited):
            plain = Inequality(lambda x, *_: outside(x[: self._count]).ravel()[limited], name=RANGES)
            yield OfItsSteps(
                beyond, range(sum(space.grid.legs) - 1) if given else None, RANGES, restated=plain
            )
        if cubic and len(moving):
            yield OfItsSteps(too_fast, name="the joints' speeds")

    def _torques_within_limits(self) -> Throughout:
        """One row for both sides halves the solver's work, and its kink is as far as can be from either."""

        def bounding(x: Array, u: Array, t: Array) -> Array:
            shares = self.stepping.corners(self._shares, 2, x, u, t)[self._degree > 2 :].ravel()
            return jnp.where(shares < 0, -shares, shares) - 1 + TORQUE_SPARE * self._room

        return Throughout(bounding, name=TORQUES, probe=self.torque_rows, slots=GAUGES_SLOTS)


def widened(limits: np.ndarray, start: Any) -> Any:
    """For a start that is a hair past them."""
    return -_lesser(-limits, _lesser(start, -start))


def _lesser(a: Any, b: Any) -> Any:
    """With no kink for the solver to round."""
    return jnp.where(a < b, a, b)
