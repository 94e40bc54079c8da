"""Rules that unroll matrix products, factorisations and triangular solves."""

from functools import partial
from typing import Any

import jax
import numpy as np

from sbto_dist.lanes.arrays import Ids, apply, constant, each, end_sum, fold, multiply
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import Unsupported, kind_of
from sbto_dist.lanes.rule import Rule, result_kind

MOST_PRODUCTS = 2_000_000


def _dot(graph: Graph, equation: Any, *arrays: Ids) -> Ids:
    kind, sides = result_kind(equation), []
    for ids, summed, batch in zip(arrays, *equation.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(ids.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([ids.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        cast = each(lambda node: graph.cast(node, kind), ids)
        sides.append(cast.transpose(*batch, *free, *summed).reshape(sizes))
    left, right = sides
    if left.size * right.shape[1] > MOST_PRODUCTS:
        raise Unsupported("it has a large matrix product")
    products = multiply(graph, left[:, :, None], right[:, None])
    total = fold(graph, "add", products, (3,), constant(graph, 0, kind))
    return (end_sum(graph, total) if left.shape[2] > 1 else total).reshape(equation.outvars[0].aval.shape)


def _is_plain_precision(precision: Any) -> bool:
    """A CPU ignores a `Precision`, but not an algorithm, which may round the factors."""
    pair = isinstance(precision, tuple) and all(isinstance(side, jax.lax.Precision) for side in precision)
    return precision is None or pair


def _subtract_outer(graph: Graph, matrix: Ids, column: Ids, row: Ids) -> Ids:
    return apply(graph, "sub", matrix, multiply(graph, column[..., :, None], row[..., None, :]))


def _divide(graph: Graph, top: Ids, bottom: Ids) -> Ids:
    """By one reciprocal, since a division costs many multiplications."""
    one = constant(graph, 1, graph.kind(int(np.ravel(bottom)[0]))) if np.size(bottom) else bottom
    return multiply(graph, top, apply(graph, "div", one, bottom)[..., None])


def _cholesky(graph: Graph, equation: Any, matrix: Ids) -> Ids:
    """A matrix that is not positive definite gives a factor of NaN, but for its structural zeros.

    As in LAPACK, the upper triangle is left as it was. JAX clears it afterwards.
    """
    kind = result_kind(equation)
    matrix, lower = matrix.copy(), matrix.copy()
    failed = constant(graph, False, "b")
    for j in range(matrix.shape[-1]):
        failed = apply(graph, "or", failed, apply(graph, "le", matrix[..., j, j], constant(graph, 0, kind)))
        lower[..., j, j] = root = apply(graph, "sqrt", matrix[..., j, j])
        lower[..., j + 1 :, j] = column = _divide(graph, matrix[..., j + 1 :, j], root)
        matrix[..., j + 1 :, j + 1 :] = _subtract_outer(graph, matrix[..., j + 1 :, j + 1 :], column, column)
    spoiled = each(graph.select, failed[..., None, None], constant(graph, np.nan, kind), lower)
    return np.where((lower == graph.zero(kind)) & ~np.eye(matrix.shape[-1], dtype=bool), lower, spoiled)


def _triangular_solve(graph: Graph, equation: Any, matrix: Ids, right: Ids) -> Ids:
    p = equation.params
    lower, vector = p["lower"], right.ndim < matrix.ndim
    if vector:
        right = right[..., None] if p["left_side"] else right[..., None, :]
    if p["transpose_a"] == p["left_side"]:
        matrix, lower = matrix.swapaxes(-1, -2), not lower
    solution = (right if p["left_side"] else right.swapaxes(-1, -2)).copy()
    size = matrix.shape[-1]
    for j in range(size) if lower else reversed(range(size)):
        if not p["unit_diagonal"]:
            solution[..., j, :] = _divide(graph, solution[..., j, :], matrix[..., j, j])
        rest = slice(j + 1, size) if lower else slice(0, j)
        column, row = matrix[..., rest, j], solution[..., j, :]
        solution[..., rest, :] = _subtract_outer(graph, solution[..., rest, :], column, row)
    return (solution if p["left_side"] else solution.swapaxes(-1, -2)).reshape(equation.outvars[0].aval.shape)


def _lu(graph: Graph, equation: Any, matrix: Ids) -> list[Ids]:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise Unsupported("it factorises a batch of matrices, or one that is not square")
    size, pivots, place = len(matrix), [], kind_of(equation.outvars[1].aval.dtype)
    zero, one = (graph.const(value, result_kind(equation)) for value in (0, 1))
    # The permutation rides along as one more column.
    rows = np.column_stack([matrix, constant(graph, np.arange(size), place)])
    for j in range(size):
        sizes = apply(graph, "abs", rows[:, j]).tolist()
        largest, pivot = sizes[j], graph.const(j, place)
        for i in range(j + 1, size):
            larger = graph.apply("lt", largest, sizes[i])
            largest = graph.select(larger, sizes[i], largest)
            pivot = graph.select(larger, graph.const(i, place), pivot)
        for i in range(j + 1, size):
            swap = partial(graph.select, graph.apply("eq", pivot, graph.const(i, place)))
            rows[[j, i]] = each(swap, rows[[i, j]], rows[[j, i]])
        # Under a zero pivot all is zero, and LAPACK leaves it so.
        divisor = graph.select(graph.apply("eq", int(rows[j, j]), zero), one, int(rows[j, j]))
        rest = slice(j + 1, size)
        rows[rest, j] = column = _divide(graph, rows[rest, j], np.array(divisor))
        rows[rest, rest] = _subtract_outer(graph, rows[rest, rest], column, rows[j, rest])
        pivots.append(pivot)
    return [rows[:, :size], np.array(pivots, np.int64), rows[:, size]]


RULES: dict[str, Rule] = {
    "dot_general": Rule(
        _dot, "dimension_numbers preferred_element_type out_sharding", precision=_is_plain_precision
    ),
    "cholesky": Rule(_cholesky),
    # Complex numbers are declined, so conjugation does nothing.
    "triangular_solve": Rule(_triangular_solve, "left_side lower transpose_a conjugate_a unit_diagonal"),
    "lu": Rule(_lu),
}
