"""Arrays in memory, and the primitives that only look at one in another way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.lanes.kinds import DTYPES

WORK = "%work"


class Strided(NamedTuple):
    home: str | int
    """The workspace, the name of a constant, or the number of one of the caller's arrays."""
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    """These and the offset are in bytes."""
    kind: str

    @classmethod
    def packed(cls, home: str | int, offset: int, shape: tuple[int, ...], kind: str) -> "Strided":
        strides = tuple(DTYPES[kind].itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(home, offset, tuple(shape), strides, kind)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.size * DTYPES[self.kind].itemsize

    @property
    def is_packed(self) -> bool:
        strides = self.reshaped(self.shape).strides
        return all(n == 1 or a == b for n, a, b in zip(self.shape, self.strides, strides, strict=True))

    @property
    def offsets(self) -> np.ndarray:
        """Of each entry."""
        return self.offset + np.tensordot(np.array(self.strides, int), np.indices(self.shape), 1)

    def reshaped(self, shape: tuple[int, ...]) -> "Strided":
        """Of one that is packed."""
        return Strided.packed(self.home, self.offset, shape, self.kind)

    def cut(self, axis: int, first: int, count: int, step: int = 1) -> "Strided":
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = count, step * strides[axis]
        return Strided(
            self.home, self.offset + first * self.strides[axis], tuple(shape), tuple(strides), self.kind
        )

    def with_axes(self, axes: Any) -> "Strided":
        """These of its own, in this order."""
        shape, strides = (tuple(own[axis] for axis in axes) for own in (self.shape, self.strides))
        return self._replace(shape=shape, strides=strides)

    def row(self, axis: int, place: int) -> "Strided":
        return self.cut(axis, place, 1).with_axes([each for each in range(len(self.shape)) if each != axis])


def _broadcast(view: Strided, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> list[Strided]:
    strides = dict(zip(broadcast_dimensions, np.not_equal(view.shape, 1) * view.strides, strict=True))
    return [
        view._replace(shape=shape, strides=tuple(int(strides.get(axis, 0)) for axis in range(len(shape))))
    ]


def _slice(view: Strided, start_indices: Any, limit_indices: Any, strides: Any) -> list[Strided]:
    for axis, span in enumerate(map(range, start_indices, limit_indices, strides or [1] * len(view.shape))):
        view = view.cut(axis, span.start, len(span), span.step)
    return [view]


def _reversed(view: Strided, dimensions: Any) -> list[Strided]:
    for axis in dimensions:
        view = view.cut(axis, view.shape[axis] - 1, view.shape[axis], -1)
    return [view]


def _split(view: Strided, sizes: Any, axis: int) -> list[Strided]:
    return [view.cut(axis, int(sum(sizes[:i])), int(size)) for i, size in enumerate(sizes)]


LOOKS: dict[str, Callable[..., list[Strided]]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "rev": _reversed,
    "split": _split,
    "transpose": lambda view, permutation: [view.with_axes(permutation)],
    "squeeze": lambda view, dimensions: [view.with_axes(np.delete(np.arange(len(view.shape)), dimensions))],
    "unstack": lambda view, axis: [view.row(axis, place) for place in range(view.shape[axis])],
}
"""By primitive: from its operand and its parameters, to its results."""
