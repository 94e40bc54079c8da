"""What a motion is measured by between its steps: links' frames and velocities, and the joints' torques.

Each is a routine. A step needs it at several points, and written out in each kernel it would take minutes to compile.
They have no second derivatives, which would save few iterations.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sbto_dist.arms.inertias import NOTHING
from sbto_dist.arms.poses import placed
from sbto_dist.arms.robot import Robot
from sbto_dist.arms.torques import Burden, InverseDynamics
from sbto_dist.collision.geoms import Placing
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.routines import WithSlopes

MOST_LINKS = 12
GAUGES_SLOTS = tuple(range(1, 2 + 2 * MOST_LINKS))
"""The world has the first. Then come the torques', and two for each link."""


class Gauges:
    """`per_torque` is the inverse of each joint's limit."""

    def __init__(self, robot: Robot, dynamics: InverseDynamics | None, per_torque: Any) -> None:
        self.robot, self._dynamics, self._per_torque = robot, dynamics, per_torque
        self._routine = cache(self._built)

    def frame(self, links: tuple[str, ...], link: str, angles: Array) -> Placing:
        """`links` are all those of one problem."""
        own = self._routine("frame", link)(_slot(links, link), angles)
        return Placing(own[:3], own[3:].reshape(3, 3))

    def velocity(self, links: tuple[str, ...], link: str, state: Array) -> Array:
        """From the angles and their speeds."""
        return self._routine("velocity", link)(_slot(links, link) + 1, state)

    def torques(self, motion: Array, burden: Burden) -> Array:
        """As shares of their limits, from the angles, speeds and accelerations (3, n)."""
        return self._routine("torques", "")(GAUGES_SLOTS[0], motion.ravel(), ravel_pytree(burden)[0])

    def _built(self, kind: str, link: str) -> WithSlopes:
        count, place = len(self.robot.joints), partial(placed, self.robot, link)
        if kind == "frame":
            return WithSlopes(lambda angles, _: jnp.append(*place(angles)), count)
        if kind == "velocity":
            return WithSlopes(
                lambda own, _: jax.jvp(place, (own[:count],), (own[count:],))[1].position, 2 * count
            )
        dynamics: Any = self._dynamics
        with jax.ensure_compile_time_eval():
            numbers, burden = ravel_pytree(dynamics.burden([NOTHING] * len(self.robot.grips), np.eye(4)))

        def shares(motion: Array, numbers: Array) -> Array:
            return dynamics(motion.reshape(3, -1), burden(numbers)) * self._per_torque

        return WithSlopes(shares, 3 * count, len(numbers))


def _slot(links: tuple[str, ...], link: str) -> int:
    if len(links) > MOST_LINKS:
        raise ProblemError(f"a motion's constraints may be on {MOST_LINKS} links, but are on {len(links)}")
    return GAUGES_SLOTS[1 + 2 * links.index(link)]
