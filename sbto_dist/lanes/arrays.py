"""Arrays of node ids, and elementwise work on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sbto_dist.lanes.graph import Graph

Ids = np.ndarray
Rule = Callable[..., Any]
"""(graph, equation, *operand ids) -> the result's ids, or a list of them."""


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
    values = np.asarray(value)
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([graph.const(item, kind) for item in distinct], np.int64)[places].reshape(values.shape)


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
