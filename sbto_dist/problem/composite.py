"""A function that this package builds from a user's functions, such as one step of an integrator."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from sbto_dist.problem import validation
from sbto_dist.problem.snapshot import Snapshot

Shapes = tuple[jax.ShapeDtypeStruct, ...]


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
    """Takes the snapshots of one problem. A part that several functions share is traced once."""

    def __init__(self) -> None:
        self._parts: dict[tuple[int, Shapes], Snapshot] = {}

    def __call__(self, name: str, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> Snapshot:
        if not isinstance(function, Composite):
            return validation.snapshot(name, function, *arguments)
        parts = tuple(part._replace(function=self._part(part)) for part in function.parts)
        return _snapshot(name, replace(function, parts=parts), arguments)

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
