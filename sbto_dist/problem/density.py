"""What the sampler sees of a `Problem` or a `Target`: an energy on a manifold."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.geometry.base import Geometry

FEASIBLE = 1e-8
"""The largest residual of a sample that is called feasible."""


class Measures(NamedTuple):
    """The verdict on each sample, in the user's units."""

    costs: Array
    residuals: Array
    feasible: Array
    """Within `FEASIBLE` of every equality, inside every inequality, and of finite cost."""
    violations: Array
    """(B, constraints): the largest violation of each, in the order of `Density.names`."""


class Density(Protocol):
    """The law exp(-cost / temperature - prior) on a manifold. Implementations are pytrees.

    Methods take a batch of points (B, d) in float64.
    """

    @property
    def geometry(self) -> Geometry: ...

    @property
    def flat(self) -> bool:
        """Whether there is no constraint."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the constraints."""

    def cost(self, point: Array) -> Array: ...

    def prior(self, point: Array) -> Array:
        """A sum of terms in one coordinate each."""

    def features(self, point: Array) -> Array:
        """What the networks see besides the point, (B, F)."""

    def outline(self, point: Array) -> Array:
        """A few places that each sample passes through, (B, P, n), by which routes are told apart."""

    def close_slacks(self, point: Array, margin: float | Array) -> Array:
        """Set each slack to what its inequality leaves, or to `margin` if that is more."""

    def measure(self, point: Array) -> Measures: ...


@compiled
def measure(density: Density, point: Array) -> Measures:
    return density.measure(point)


def energy(density: Density, point: Array, temperature: float | Array) -> Array:
    return density.cost(point) / temperature + density.prior(point)


def energy_and_gradient(density: Density, point: Array, temperature: float | Array) -> tuple[Array, Array]:
    values, transpose = jax.vjp(lambda point: energy(density, point, temperature), point)
    return values, transpose(jnp.ones_like(values))[0]
