"""A function that this package builds from a user's functions, such as one step of an integrator."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from sbto_dist.problem import validation
from sbto_dist.problem.offsets import with_offsets_as_data
from sbto_dist.problem.snapshot import Snapshot

Shapes = tuple[jax.ShapeDtypeStruct, ...]
OFFSET = ("constraint", "running_cost", "terminal_cost")
"""How the names begin of the functions whose offsets may be data."""


class Part(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: Shapes


@dataclass(frozen=True)
class Composite:
    """`formula(settings, *the parts' functions, *arguments)`. The formula reads nothing else, so only the
    parts need to be traced afresh for each solve."""

    formula: Callable[..., Any]
    settings: Hashable
    parts: tuple[Part, ...] = ()

    def __call__(self, *arguments: Any) -> Any:
        return self.formula(self.settings, *(part.function for part in self.parts), *arguments)


def composite_of(function: Any) -> Composite | None:
    """The function itself, or what a snapshot was taken of."""
    source = function.source if isinstance(function, Snapshot) else function
    return source if isinstance(source, Composite) else None


class Tracer:
    """Takes the snapshots of one problem. A part that several functions share is traced once.

    While the `slots` last, the offsets of its costs and constraints become data.
    """

    def __init__(self, slots: Iterable[int] = ()) -> None:
        self._slots = list(slots)
        self._parts: dict[tuple[int, Shapes], Snapshot] = {}

    def __call__(self, name: str, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> Snapshot:
        if not isinstance(function, Composite):
            traced = validation.snapshot(name, function, *arguments)
        else:
            parts = tuple(part._replace(function=self._part(part)) for part in function.parts)
            traced = _snapshot(name, replace(function, parts=parts), arguments)
            if parts:
                return traced
        if self._slots and traced is not function and name.startswith(OFFSET) and not traced.bindings:
            return with_offsets_as_data(traced, self._slots.pop())
        return traced

    def _part(self, part: Part) -> Snapshot:
        key = id(part.function), part.arguments
        if key not in self._parts:
            self._parts[key] = self(part.name, part.function, *part.arguments)
        return self._parts[key]


@lru_cache(maxsize=256)
def _snapshot(name: str, composite: Composite, arguments: Shapes) -> Snapshot:
    snapshot = validation.snapshot(name, composite, *arguments)
    snapshot.source = composite
    return snapshot
