"""Rules that unroll matrix products, factorisations and triangular solves."""

from functools import partial
from typing import Any

import numpy as np

from sbto_dist.lanes.arithmetic import result_kind
from sbto_dist.lanes.arrays import Ids, Rule, apply, constant, each, fold
from sbto_dist.lanes.graph import Graph, Unsupported

MOST_PRODUCTS = 2_000_000


def _dot(graph: Graph, equation: Any, *arrays: Ids) -> Ids:
    kind, sides = result_kind(equation), []
    for ids, summed, batch in zip(arrays, *equation.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(ids.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([ids.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        sides.append(
            each(lambda node: graph.cast(node, kind), ids).transpose(*batch, *free, *summed).reshape(sizes)
        )
    left, right = sides
    if left.size * right.shape[1] > MOST_PRODUCTS:
        raise Unsupported("it has a large matrix product")
    products = apply(graph, "mul", left[:, :, None], right[:, None])
    return fold(graph, "add", products, (3,), constant(graph, 0, kind)).reshape(
        equation.outvars[0].aval.shape
    )


def _subtract_outer(graph: Graph, matrix: Ids, column: Ids, row: Ids) -> Ids:
    return apply(graph, "sub", matrix, apply(graph, "mul", column[..., :, None], row[..., None, :]))


def _divide(graph: Graph, top: Ids, bottom: Ids) -> Ids:
    """By one reciprocal, since a division costs many multiplications."""
    one = constant(graph, 1, graph.kind(int(np.ravel(bottom)[0])))
    return apply(graph, "mul", top, apply(graph, "div", one, bottom)[..., None])


def _cholesky(graph: Graph, equation: Any, matrix: Ids) -> Ids:
    matrix, lower = matrix.copy(), np.full(matrix.shape, constant(graph, 0, result_kind(equation)))
    for j in range(matrix.shape[-1]):
        lower[..., j, j] = root = apply(graph, "sqrt", matrix[..., j, j])
        lower[..., j + 1 :, j] = column = _divide(graph, matrix[..., j + 1 :, j], root)
        matrix[..., j + 1 :, j + 1 :] = _subtract_outer(graph, matrix[..., j + 1 :, j + 1 :], column, column)
    return lower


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
        solution[..., rest, :] = _subtract_outer(
            graph, solution[..., rest, :], matrix[..., rest, j], solution[..., j, :]
        )
    return (solution if p["left_side"] else solution.swapaxes(-1, -2)).reshape(equation.outvars[0].aval.shape)


def _lu(graph: Graph, equation: Any, matrix: Ids) -> list[Ids]:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise Unsupported("it factorises a batch of matrices, or one that is not square")
    size, pivots = len(matrix), []
    # The permutation rides along as one more column.
    rows = np.column_stack([matrix, constant(graph, np.arange(size), "d")])
    for j in range(size):
        sizes = apply(graph, "abs", rows[:, j]).tolist()
        largest, pivot = sizes[j], graph.const(j, "d")
        for i in range(j + 1, size):
            larger = graph.apply("lt", largest, sizes[i])
            largest, pivot = (
                graph.select(larger, sizes[i], largest),
                graph.select(larger, graph.const(i, "d"), pivot),
            )
        for i in range(j + 1, size):
            swap = partial(graph.select, graph.apply("eq", pivot, graph.const(i, "d")))
            rows[[j, i]] = each(swap, rows[[i, j]], rows[[j, i]])
        rows[j + 1 :, j] = column = _divide(graph, rows[j + 1 :, j], rows[j, j])
        rows[j + 1 :, j + 1 : size] = _subtract_outer(
            graph, rows[j + 1 :, j + 1 : size], column, rows[j, j + 1 : size]
        )
        pivots.append(pivot)
    return [rows[:, :size], np.array(pivots), rows[:, size]]


RULES: dict[str, Rule] = {
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
}
