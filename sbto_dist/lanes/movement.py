"""Rules for the primitives that move data. With constant indices they only move node ids."""

from functools import partial
from typing import Any

import jax
import numpy as np

from sbto_dist.lanes.arrays import Ids, constant, each
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import INDEX, Unsupported
from sbto_dist.lanes.rule import Rule, result_kind, unset
from sbto_dist.lanes.scalar import Scalar

MOST_CHOICES = 200_000


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _broadcast(graph: Graph, equation: Any, ids: Ids) -> Ids:
    sizes = dict(zip(equation.params["broadcast_dimensions"], ids.shape, strict=True))
    shape = _shape(equation)
    return np.broadcast_to(ids.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(graph: Graph, equation: Any, ids: Ids) -> Ids:
    order = equation.params["dimensions"]
    return (ids if order is None else ids.transpose(order)).reshape(_shape(equation))


def _slice(graph: Graph, equation: Any, ids: Ids) -> Ids:
    p = equation.params
    return ids[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * ids.ndim))]


def _pad(graph: Graph, equation: Any, ids: Ids, fill: Ids) -> Ids:
    # The derivative of a slice is a pad, so its zeros are structural.
    padded = np.full(_shape(equation), graph.sparse(int(fill)))
    config = equation.params["padding_config"]
    places = [low + (gap + 1) * np.arange(n) for (low, _, gap), n in zip(config, ids.shape, strict=True)]
    inside = [(place >= 0) & (place < size) for place, size in zip(places, padded.shape, strict=True)]
    padded[np.ix_(*(place[keep] for place, keep in zip(places, inside, strict=True)))] = ids[np.ix_(*inside)]
    return padded


def _iota(graph: Graph, equation: Any) -> Ids:
    return constant(graph, np.indices(_shape(equation))[equation.params["dimension"]], result_kind(equation))


def _clamp(graph: Graph, start: int, last: int) -> Scalar:
    return Scalar(graph, graph.index(int(start))).apply("max", 0).apply("min", last)


def _within(graph: Graph, starts: dict[int, int], shape: tuple[int, ...], sizes: Any) -> int:
    inside = graph.const(True, "b")
    for axis, start in starts.items():
        clamped = _clamp(graph, start, shape[axis] - sizes[axis])
        inside = graph.apply("and", inside, graph.apply("eq", clamped.index, graph.index(int(start))))
    return inside


def _window(graph: Graph, ids: Ids, starts: dict[int, int], sizes: Any) -> Ids:
    """The block of these sizes at these starts (nodes, by axis), moved inside if it sticks out."""
    moving, cuts = [], []
    for axis, size in enumerate(sizes):
        start = _clamp(graph, starts[axis], ids.shape[axis] - size) if axis in starts else None
        if start is None or start.index in graph.values or ids.shape[axis] == size:
            first = 0 if start is None else int(graph.values.get(start.index, 0))
            cuts.append(slice(first, first + size))
        else:
            cuts.append(slice(None))
            moving.append((axis, start))
    ids = np.asarray(ids[tuple(cuts)])
    if not moving:
        return ids
    views = np.lib.stride_tricks.sliding_window_view(ids, sizes)
    if views.size > MOST_CHOICES:
        raise Unsupported("it indexes a large array with a computed index")
    index = moving[0][1].lift(0)
    for axis, start in moving:
        index = index * views.shape[axis] + start
    options = views.reshape(-1, int(np.prod(sizes))).T.tolist()
    return np.array([graph.pick(choices, index.index) for choices in options], np.int64).reshape(sizes)


def _write(graph: Graph, ids: Ids, starts: dict[int, int], update: Ids, combine: Any, allowed: int) -> None:
    """Combine `update` into `ids` at the clamped starts, where the node `allowed` is true."""
    places = []
    for axis, size in enumerate(update.shape):
        last = ids.shape[axis] - size
        start = _clamp(graph, starts.get(axis, graph.const(0, INDEX)), last)
        firsts = [int(graph.values[start.index])] if start.index in graph.values else range(last + 1)
        places.append([(slice(first, first + size), start.apply("eq", first).index) for first in firsts])
    for choice in np.ndindex(*map(len, places)):
        here, cuts = allowed, tuple(places[axis][i][0] for axis, i in enumerate(choice))
        for axis, i in enumerate(choice):
            here = graph.apply("and", here, places[axis][i][1])
        ids[cuts] = each(partial(graph.select, here), each(combine, ids[cuts], update), ids[cuts])


def _dynamic_slice(graph: Graph, equation: Any, ids: Ids, *starts: Ids) -> Ids:
    return _window(graph, ids, dict(enumerate(map(int, starts))), _shape(equation))


def _dynamic_update(graph: Graph, equation: Any, ids: Ids, update: Ids, *starts: Ids) -> Ids:
    ids = ids.copy()
    _write(graph, ids, dict(enumerate(map(int, starts))), update, lambda _, new: new, graph.const(True, "b"))
    return ids


def _starts(graph: Graph, indices: Ids, place: tuple[int, ...], axes: Any, batching: Any) -> dict[int, int]:
    paired = {axis: graph.const(place[index_axis], INDEX) for axis, index_axis in zip(*batching, strict=True)}
    return dict(zip(axes, indices[place].tolist(), strict=True)) | paired


def _gather(graph: Graph, equation: Any, ids: Ids, indices: Ids) -> Ids:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    result = np.zeros(_shape(equation), np.int64)
    windows = np.moveaxis(result, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    fill = equation.params["fill_value"]
    for place in np.ndindex(indices.shape[:-1]):
        starts = _starts(graph, indices, place, numbers.start_index_map, batching)
        window = _window(graph, ids, starts, sizes)
        if equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
            outside = constant(graph, fill, result_kind(equation))
            window = each(partial(graph.select, _within(graph, starts, ids.shape, sizes)), window, outside)
        windows[place] = window.reshape(windows.shape[len(place) :])
    return result


def _scatter(operation: str | None, graph: Graph, equation: Any, ids: Ids, indices: Ids, updates: Ids) -> Ids:
    numbers, ids = equation.params["dimension_numbers"], ids.copy()
    windows = np.moveaxis(updates, numbers.update_window_dims, range(-len(numbers.update_window_dims), 0))
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    combine = partial(graph.apply, operation) if operation else lambda _, new: new
    clips = equation.params["mode"] == jax.lax.GatherScatterMode.CLIP
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    for place in np.ndindex(indices.shape[:-1]):
        starts = _starts(graph, indices, place, numbers.scatter_dims_to_operand_dims, batching)
        update = np.expand_dims(windows[place], dropped)
        allowed = graph.const(True, "b") if clips else _within(graph, starts, ids.shape, update.shape)
        _write(graph, ids, starts, update, combine, allowed)
    return ids


def _is_known_mode(mode: Any) -> bool:
    modes = jax.lax.GatherScatterMode
    return mode in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)


_INDEXING = "dimension_numbers indices_are_sorted unique_indices"
RULES: dict[str, Rule] = {
    **dict.fromkeys(("stop_gradient", "copy"), Rule(lambda graph, eq, ids: ids)),
    "name": Rule(lambda graph, eq, ids: ids, "name"),
    "device_put": Rule(lambda graph, eq, *ids: list(ids), "devices srcs copy_semantics"),
    "optimization_barrier": Rule(lambda graph, eq, *ids: list(ids)),
    "broadcast_in_dim": Rule(_broadcast, "shape broadcast_dimensions sharding"),
    "reshape": Rule(_reshape, "new_sizes dimensions sharding"),
    "squeeze": Rule(lambda graph, eq, ids: ids.reshape(_shape(eq)), "dimensions"),
    "transpose": Rule(lambda graph, eq, ids: ids.transpose(eq.params["permutation"]), "permutation"),
    "rev": Rule(lambda graph, eq, ids: np.flip(ids, eq.params["dimensions"]), "dimensions"),
    "concatenate": Rule(lambda graph, eq, *ids: np.concatenate(ids, eq.params["dimension"]), "dimension"),
    "stack": Rule(lambda graph, eq, *ids: np.stack(ids, eq.params["axis"]), "axis"),
    "unstack": Rule(lambda graph, eq, ids: list(np.moveaxis(ids, eq.params["axis"], 0)), "axis"),
    "split": Rule(
        lambda graph, eq, ids: np.split(ids, np.cumsum(eq.params["sizes"])[:-1], eq.params["axis"]),
        "sizes axis",
    ),
    "tile": Rule(lambda graph, eq, ids: np.tile(ids, eq.params["reps"]), "reps"),
    "slice": Rule(_slice, "start_indices limit_indices strides"),
    "pad": Rule(_pad, "padding_config"),
    "iota": Rule(_iota, "dtype shape dimension sharding"),
    "dynamic_slice": Rule(_dynamic_slice, "slice_sizes"),
    "dynamic_update_slice": Rule(_dynamic_update),
    "gather": Rule(_gather, f"{_INDEXING} slice_sizes fill_value", mode=_is_known_mode),
    # `.at[].apply` is a plain scatter with a jaxpr. In the others, the jaxpr only repeats the name.
    "scatter": Rule(
        partial(_scatter, None), f"{_INDEXING} update_consts", mode=_is_known_mode, update_jaxpr=unset
    ),
    **{
        f"scatter-{name}": Rule(
            partial(_scatter, name), f"{_INDEXING} update_jaxpr update_consts", mode=_is_known_mode
        )
        for name in ("add", "sub", "mul", "min", "max")
    },
}
