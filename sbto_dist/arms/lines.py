"""A move's straight ends as constraints: a narrow tube round each line, for the steps of its leg.

Equalities at the steps would not do. They leave a spline no freedom, and it then swings ever wider between them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.arrivals import Arrivals
from sbto_dist.arms.gauges import GAUGES_SLOTS, Gauges
from sbto_dist.arms.move import StraightEnd
from sbto_dist.arms.poses import skew
from sbto_dist.arms.steps import Stepping
from sbto_dist.problem.constraints import OfItsSteps, Throughout

OFF_THE_LINE, OFF_THE_TURN = 3e-4, 2e-3
"""In reaches up to a metre, and in radians: how far a straight end may stray, along each axis and about each."""
USED = 0.6
"""Of those: what the solver may use. The rest is for all that is no parabola within a step."""
LINES = "the straight ends"


def on_the_lines(gauges: Gauges, stepping: Stepping, arrivals: Arrivals, room: Any) -> list[Any]:
    move, steps = arrivals.move, sum(stepping.grid.legs)
    if not (move.retreat or move.approach):
        return []
    ends: Any = move.retreat or move.approach, move.approach or move.retreat
    (first, last), links = move.straight_steps, ends[0].poses[0].links
    widths = np.repeat([OFF_THE_LINE * min(gauges.robot.reach, 1.0), OFF_THE_TURN], 3)

    def placings(x: Array, end: StraightEnd) -> Array:
        """(links, 12)."""
        own = [jnp.stack([jnp.append(one.position, one.rotation) for one in each.each]) for each in end.poses]
        return arrivals.of_the_nearest(x, own)

    def astray(x: Array, t: Array) -> Array:
        """(links, 6): how each is moved and turned, in its own frame at the nearer end."""
        found, nearer = [], jnp.where(t <= first, *(placings(x, end) for end in ends))
        for link, pose in zip(links, nearer, strict=True):
            own, turn = gauges.frame(move.links, link, x[: stepping.joints]), pose[3:].reshape(3, 3)
            found.append(jnp.append((own.position - pose[:3]) @ turn, skew(turn.T @ own.rotation)))
        return jnp.stack(found)

    def off(x: Array, _: Array, t: Array) -> Array:
        """It may be any way behind the end."""
        own = astray(x, t)
        return jnp.hstack([own - widths, (-own - widths)[:, [0, 1, 3, 4, 5]]]).ravel()

    def bounding(x: Array, u: Array, t: Array) -> Array:
        return (stepping.corners(off, 2, x, u, t)[:2] + spare).ravel()

    def joined(x: Array, u: Array, t: Array) -> Array:
        """Where a line meets the rest of the motion. No step of a retreat has its own end."""
        short = astray(x, t)[:, 2] + jnp.where(t <= first, ends[0].length, ends[1].length)
        return jnp.append(off(x, u, t) + spare, short)

    spare = np.tile(np.append(widths, np.delete(widths, 2)), len(links)) * (1 - USED / room)
    along, joins = (
        [*range(first), *range(steps - last, steps)],
        [first] * bool(first) + [steps - last] * bool(last),
    )
    return [
        Throughout(bounding, along, LINES, probe=off, slots=GAUGES_SLOTS),
        OfItsSteps(joined, joins, f"the lengths of {LINES}"),
    ]
