"""Rules for the primitives that work along an axis: reductions, running totals and sorts."""

from functools import partial
from typing import Any

import numpy as np

from sbto_dist.lanes.arrays import Ids, apply, constant, constant_values, each, end_sum, fold
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import FLOATS, LIMITS, TINY, Unsupported
from sbto_dist.lanes.rule import Rule, result_kind
from sbto_dist.lanes.scalar import Scalar

MOST_SORTED = 64
OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
FOLDS = OPERATIONS | {"and": "and", "or": "or"}


def _reduce(operation: str, graph: Graph, equation: Any, ids: Ids) -> Ids:
    kind = result_kind(equation)
    if operation in ("and", "or") and kind != "b":
        raise Unsupported(f"it uses bitwise '{operation}' on integers")
    empty = {"add": 0, "or": 0, "mul": 1, "and": 1, "max": LIMITS[kind][0], "min": LIMITS[kind][1]}[operation]
    total = fold(graph, operation, ids, tuple(equation.params["axes"]), constant(graph, empty, kind))
    return end_sum(graph, total) if operation == "add" and ids.size > total.size else total


def _accumulate(operation: str, graph: Graph, equation: Any, ids: Ids) -> Ids:
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    rows = np.moveaxis(ids, axis, 0)[::order].copy()
    for i in range(1, len(rows)):
        rows[i] = apply(graph, operation, rows[i - 1], rows[i])
    rows = end_sum(graph, rows) if operation == "add" and len(rows) > 1 else rows
    return np.moveaxis(rows[::order], 0, axis)


def _position(largest: bool, graph: Graph, equation: Any, ids: Ids) -> Ids:
    """Of the first NaN if there is one, and else of the first extreme."""

    def beats(new: int, old: int) -> int:
        if largest:
            return _precedes(graph, old, new)
        if graph.kind(new) in FLOATS:
            return _precedes(graph, graph.apply("neg", old), graph.apply("neg", new))
        return graph.apply("lt", new, old)

    rows, kind = np.moveaxis(ids, equation.params["axes"][0], 0), result_kind(equation)
    best, place = rows[0], constant(graph, np.zeros(rows.shape[1:]), kind)
    for i, row in enumerate(rows[1:], 1):
        better = each(beats, row, best)
        best = each(graph.select, better, row, best)
        place = each(graph.select, better, constant(graph, i, kind), place)
    return place


def _precedes(graph: Graph, first: int, second: int) -> int:
    return Scalar(graph, first).precedes(Scalar(graph, second)).index


def sorting_order(graph: Graph, ids: Ids, axis: int) -> np.ndarray | None:
    """The stable order of `ids` along an axis, if all are constants."""
    keys = constant_values(graph, ids)
    if keys is None:
        return None
    if ids.size and (kind := graph.kind(ids.flat[0])) in FLOATS:
        keys = np.where(np.abs(keys) < TINY[kind], 0, keys)
    return np.argsort(keys, axis, kind="stable")


def _sort(graph: Graph, equation: Any, *arrays: Ids) -> list[Ids]:
    """Bubble sort by the first operand, which is stable and has no branches."""
    axis = equation.params["dimension"]
    if (order := sorting_order(graph, arrays[0], axis)) is not None:
        return [np.take_along_axis(ids, order, axis) for ids in arrays]
    if arrays[0].shape[axis] > MOST_SORTED:
        raise Unsupported(f"it sorts more than {MOST_SORTED} numbers")
    rows = np.stack([np.moveaxis(ids, axis, 0) for ids in arrays], axis=1)
    for end in reversed(range(len(rows))):
        for i in range(end):
            swap = each(partial(_precedes, graph), rows[i + 1, 0], rows[i, 0])
            rows[[i, i + 1]] = each(graph.select, swap, rows[[i + 1, i]], rows[[i, i + 1]])
    return [np.moveaxis(rows[:, i], 0, axis) for i in range(len(arrays))]


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": Rule(partial(_reduce, how), "axes out_sharding") for name, how in FOLDS.items()},
    **{f"cum{name}": Rule(partial(_accumulate, how), "axis reverse") for name, how in OPERATIONS.items()},
    "argmax": Rule(partial(_position, True), "axes index_dtype"),
    "argmin": Rule(partial(_position, False), "axes index_dtype"),
    "sort": Rule(_sort, "dimension is_stable", num_keys=lambda count: count == 1),
}
