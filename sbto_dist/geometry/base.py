"""What every geometry offers. Points are (B, d) and constraint rows (B, R), in float64."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array


class Frame(NamedTuple):
    """The constraints linearised at a batch of points, with J J' factorised."""

    point: Array
    residual: Array
    pivots: Array
    """(B, R): what each row adds to the rows before it, squared. Zero for a redundant row."""
    factors: Any


class Correction(NamedTuple):
    """A vector less its part `J' multipliers`."""

    vector: Array
    multipliers: Array


class Geometry(Protocol):
    """A constraint map c with Jacobian J. Implementations are pytrees."""

    def residual(self, point: Array) -> Array:
        """c(point), differentiable in reverse mode."""

    def linearize(self, point: Array, damping: Array | None = None) -> Frame:
        """Factorise J J' + damping I, with one damping a sample."""

    def correct(self, frame: Frame, vector: Array, offset: Array) -> Correction:
        """The nearest v to `vector` with J v + offset = 0."""


def project(geometry: Geometry, frame: Frame, vector: Array) -> Correction:
    """The orthogonal projection onto the tangent space."""
    return geometry.correct(frame, vector, jnp.zeros_like(frame.residual))


def newton_step(geometry: Geometry, frame: Frame, residual: Array) -> Array:
    """The shortest step that cancels `residual` to first order."""
    return geometry.correct(frame, jnp.zeros_like(frame.point), residual).vector


def pull_back(geometry: Geometry, point: Array, multipliers: Array) -> Array:
    """J(point)' multipliers, with no factorisation."""
    return jax.vjp(geometry.residual, point)[1](multipliers)[0]


def log_gram(frame: Frame) -> Array:
    """log det J J', over the rows that are not redundant."""
    return jnp.sum(jnp.log(jnp.where(frame.pivots == 0, 1.0, frame.pivots)), axis=1)


def norm(vector: Array) -> Array:
    """The length of each vector in a batch."""
    return jnp.sqrt(jnp.sum(vector**2, axis=-1))


def where(chosen: Array, first: Any, second: Any) -> Any:
    """Choose, sample by sample, between two pytrees whose leaves have the batch first."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(chosen, tuple(range(1, jnp.ndim(a)))), a, b)

    return jax.tree.map(choose, first, second)
