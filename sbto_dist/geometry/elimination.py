"""Unrolled L D L' elimination of the leading block of one small symmetric matrix.

Batched LAPACK calls are slow at these sizes, and cannot pass over a redundant row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

REDUNDANT = 1e-12
"""A pivot this far below the terms that cancelled to give it is rounding error."""


class Elimination(NamedTuple):
    pivots: Array
    columns: tuple[Array, ...]
    """Column i of L, below its diagonal."""


def eliminate(matrix: Array, count: int, mend: Callable[[int, Array], Array]) -> tuple[Elimination, Array]:
    """Eliminate `count` variables and return the Schur complement. Reads the lower triangle.

    `mend(i, pivot)` gives the pivot to use; zero leaves the variable out.
    """
    pivots, columns = [], []
    for i in range(count):
        pivots.append(mend(i, matrix[0, 0]))
        below = matrix[1:, 0]
        columns.append(below * _inverse(pivots[-1]))
        matrix = matrix[1:, 1:] - columns[-1][:, None] * below[None, :]
    return Elimination(jnp.array(pivots), tuple(columns)), jnp.tril(matrix) + jnp.tril(matrix, -1).T


def eliminate_gram(matrix: Array, count: int, sizes: Array) -> tuple[Elimination, Array]:
    """Without the redundant rows, for a Gram matrix whose diagonal was summed from terms of these sizes."""
    return eliminate(matrix, count, lambda i, pivot: jnp.where(pivot <= REDUNDANT * sizes[i], 0.0, pivot))


def forward_substitute(elimination: Elimination, vector: Array) -> tuple[Array, Array]:
    """Apply (L D)^-1 to the leading entries. Returns them, and what is left of the others."""
    leading = []
    for column in elimination.columns:
        leading.append(vector[0])
        vector = vector[1:] - column * vector[0]
    return jnp.array(leading) * _inverse(elimination.pivots), vector


def back_substitute(columns: tuple[Array, ...], leading: Array, trailing: Array) -> Array:
    """The leading unknowns, from `forward_substitute`'s first result and the trailing unknowns."""
    for i, column in reversed(list(enumerate(columns))):
        trailing = jnp.concatenate([leading[i : i + 1] - jnp.sum(column * trailing), trailing])
    return trailing[: len(columns)]


def _inverse(pivot: Array) -> Array:
    return jnp.where(pivot == 0, 0.0, 1.0 / pivot)
