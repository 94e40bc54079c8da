"""Arrays of node ids, and elementwise work on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import DTYPES, FLOATS

Ids = np.ndarray


def each(function: Callable[..., int], *arrays: Ids) -> Ids:
    """Apply a function of node ids elementwise, with broadcasting."""
    arrays = tuple(np.broadcast_arrays(*arrays))
    rows = list(zip(*(array.ravel().tolist() for array in arrays), strict=True))
    # Jacobians are mostly zeros, so most rows repeat.
    results = {row: function(*row) for row in dict.fromkeys(rows)}
    return np.array([results[row] for row in rows], np.int64).reshape(arrays[0].shape)


def apply(graph: Graph, operation: str, *arrays: Ids) -> Ids:
    return each(partial(graph.apply, operation), *arrays)


def constant(graph: Graph, value: Any, kind: str) -> Ids:
    values = np.asarray(value).astype(DTYPES[kind])
    if not values.ndim:
        return np.array(graph.const(values.item(), kind))
    # By their bits, since -0 equals 0.
    distinct, places = np.unique(values.view(f"u{values.itemsize}"), return_inverse=True)
    nodes = [graph.const(item, kind) for item in distinct.view(values.dtype).tolist()]
    return np.array(nodes, np.int64)[places].reshape(values.shape)


def constant_values(graph: Graph, ids: Ids) -> np.ndarray | None:
    """The numbers in `ids`, if all are constants."""
    nodes = ids.ravel().tolist()
    if not all(node in graph.values for node in nodes):
        return None
    dtype = DTYPES[graph.kind(nodes[0])] if nodes else None
    return np.array([graph.values[node] for node in nodes], dtype).reshape(ids.shape)


def multiply(graph: Graph, left: Ids, right: Ids) -> Ids:
    """Products in which a constant zero is structural, so that a sparse array costs only its non-zeros."""

    def product(a: int, b: int) -> int:
        if (a in graph.values) != (b in graph.values):
            a, b = graph.sparse(a), graph.sparse(b)
        return graph.apply("mul", a, b)

    return each(product, left, right)


def end_sum(graph: Graph, ids: Ids) -> Ids:
    """XLA starts a sum from 0, so it never comes to -0."""
    return each(lambda node: graph.apply("plus_zero", node) if graph.kind(node) in FLOATS else node, ids)


def fold(graph: Graph, operation: str, ids: Ids, axes: tuple[int, ...], empty: Ids) -> Ids:
    """Reduce over `axes`. `empty` is the result where there is nothing to reduce."""
    kept = [size for axis, size in enumerate(ids.shape) if axis not in axes]
    count = int(np.prod([ids.shape[axis] for axis in axes]))
    if not count:
        return np.broadcast_to(empty, kept)
    rows = np.moveaxis(ids, axes, range(len(axes))).reshape(count, *kept)
    total = rows[0]
    for row in rows[1:]:
        total = apply(graph, operation, total, row)
    return np.asarray(total)
