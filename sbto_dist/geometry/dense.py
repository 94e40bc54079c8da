"""The projector that forms J and J J'. It serves any constraint, at a cost cubic in the rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from sbto_dist.geometry.base import Correction, Frame
from sbto_dist.geometry.elimination import back_substitute, eliminate_gram, forward_substitute

UNROLLED_ROWS = 12
JITTER = 1e-14


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    """The zero set of `constraint(shared, point)`, a vector function of one point."""

    constraint: Callable[[Any, Array], Array] = field(metadata={"static": True})
    shared: Any = None

    def residual(self, point: Array) -> Array:
        return jax.vmap(self.constraint, (None, 0))(self.shared, point)

    def linearize(self, point: Array, damping: Array | None = None) -> Frame:
        jacobian = jax.vmap(jax.jacrev(self.constraint, 1), (None, 0))(self.shared, point)
        damping = jnp.zeros(len(point)) if damping is None else damping
        pivots, factor = jax.vmap(_factor)(jacobian, damping)
        return Frame(point, self.residual(point), pivots, (jacobian, factor, damping))

    def correct(self, frame: Frame, vector: Array, offset: Array) -> Correction:
        jacobian, factor, damping = frame.factors
        multipliers = jnp.zeros_like(offset)
        # A second pass takes out the error that the lifted diagonal of a large factor leaves.
        for _ in range(1 if offset.shape[1] <= UNROLLED_ROWS else 2):
            rows = jnp.sum(jacobian * vector[:, None], axis=2) + offset - damping[:, None] * multipliers
            change = jax.vmap(_solve)(factor, rows)
            vector = vector - jnp.sum(jacobian * change[:, :, None], axis=1)
            multipliers = multipliers + change
        return Correction(vector, multipliers)


def _factor(jacobian: Array, damping: Array) -> tuple[Array, Any]:
    rows = len(jacobian)
    sizes = jnp.sum(jacobian**2, axis=1)
    if rows <= UNROLLED_ROWS:
        gram = jnp.sum(jacobian[:, None] * jacobian[None], axis=2) + damping * jnp.eye(rows)
        elimination, _ = eliminate_gram(gram, rows, sizes)
        return elimination.pivots, elimination
    # LAPACK cannot skip a row, so the diagonal is lifted just enough to survive a redundant one.
    lift = damping + jnp.where(sizes == 0, 1.0, JITTER * sizes)
    lower = jnp.linalg.cholesky(jacobian @ jacobian.T + jnp.diag(lift))
    return jnp.where(sizes == 0, 0.0, jnp.diag(lower) ** 2), lower


def _solve(factor: Any, rows: Array) -> Array:
    if len(rows) <= UNROLLED_ROWS:
        return back_substitute(factor.columns, *forward_substitute(factor, rows))
    return cho_solve((factor, True), rows)
