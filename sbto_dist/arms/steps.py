"""The motion within one of an arm's steps, which is a polynomial."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import comb

from sbto_dist.problem.choosing import at_step
from sbto_dist.problem.space import StepGrid

StepRows = Callable[[Array, Array, Array], Array]


class Stepping(NamedTuple):
    """Its x is the state, and then the grid's parameters."""

    grid: StepGrid
    degree: int
    joints: int
    free: Any
    """For each joint: 0 if it is held."""

    @property
    def states(self) -> int:
        return self.degree * self.joints

    def length(self, x: Array, t: Any) -> Array:
        """Of step t."""
        if self.grid.even:
            return x[self.states] / sum(self.grid.legs)
        return at_step(self.grid.shares, t) @ x[self.states :]

    def rate(self, x: Array, u: Array, clock: Array) -> Array:
        """By a clock that counts the steps."""
        rates = jnp.concatenate([x[self.joints : self.states], self.free * u])
        return self.length(x, jnp.floor(clock).astype(int)) * rates

    def derivatives(self, x: Array, u: Array) -> Array:
        """(degree + 1, joints), from the angles to the control."""
        return jnp.append(x[: self.states], self.free * u).reshape(-1, self.joints)

    def corners(self, values: StepRows, degree: int, x: Array, u: Array, t: Array) -> Array:
        """(degree + 1, rows): the control points of the polynomial that has these values at even shares of the step."""
        shares, powers = np.linspace(0, 1, degree + 1), np.arange(degree + 1)
        bernstein = comb(degree, powers) * shares[:, None] ** powers * (1 - shares[:, None]) ** powers[::-1]
        points = jnp.stack([x, *(self._within(x, u, t, share) for share in shares[1:])])
        inverse = jnp.asarray(np.linalg.inv(bernstein).round(12))
        return inverse @ jax.vmap(values, (0, None, None))(points, u, t)

    def _within(self, x: Array, u: Array, t: Array, share: float) -> Array:
        """x, at this share of the step."""
        own, time = self.derivatives(x, u), share * self.length(x, t)
        later = [
            own[i] + sum(each * time**k / factorial(k) for k, each in enumerate(own[i + 1 :], 1))
            for i in range(self.degree)
        ]
        return jnp.concatenate([*later, x[self.states :]])
