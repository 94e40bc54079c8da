"""A family of problems, as a user states it, and its queries as vectors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.collision.world import World, world_of
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.problem.problem import Problem
from sbto_dist.settings import suggest

Query = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Family:
    """Problems that differ only in some numbers: a start, a goal, obstacles, masses, limits.

    Attributes:
        build: Takes a query's values as keywords, and returns its `Problem`. The values are traced, so use
            `jax.numpy` on them. The shapes, the horizon and the list of constraints must not depend on them.
        draw: `NumPy Generator -> dict` of numbers, arrays and `World`s: a random query, like those to come.
    """

    build: Callable[..., Problem]
    draw: Callable[[np.random.Generator], Query]

    def __post_init__(self) -> None:
        for name, function in (("build", self.build), ("draw", self.draw)):
            if not callable(function):
                raise ProblemError(f"a Family's {name} must be a function, not {type(function).__name__}")


class Fields(NamedTuple):
    """The names and shapes of a query's values, in the order of its vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    worlds: frozenset[str] = frozenset()
    """The values that are each a `World`. Their numbers are its pieces."""

    @classmethod
    def of(cls, example: Any) -> "Fields":
        if not (isinstance(example, Mapping) and example and all(isinstance(name, str) for name in example)):
            raise ProblemError(f"draw must return a dict of named values, not {example!r}")
        worlds = frozenset(name for name, value in example.items() if isinstance(value, World))
        return cls(tuple((name, _numbers(name, example[name]).shape) for name in sorted(example)), worlds)

    def with_room_for(self, query: Query) -> "Fields":
        """For as many pieces as its worlds have."""
        counts = {name: len(_numbers(name, query.get(name))) for name in self.worlds}
        shapes = (
            (name, (max(shape[0], counts[name]), *shape[1:]) if name in counts else shape)
            for name, shape in self.shapes
        )
        return self._replace(shapes=tuple(shapes))

    @property
    def columns(self) -> list[str]:
        """A name for each entry of the vector: `mass`, `goal_0`, `posts_2_1`."""
        return ["_".join([name, *map(str, at)]) for name, shape in self.shapes for at in np.ndindex(shape)]

    def vector(self, query: Any) -> np.ndarray:
        names = [name for name, _ in self.shapes]
        if not isinstance(query, Mapping):
            raise InputError(f"a query must be a dict of {', '.join(names)}, not a {type(query).__name__}")
        for name in query:
            if name not in names:
                raise InputError(f"the query has an unknown value {name!r}{suggest(str(name), names)}")
        parts = []
        for name, shape in self.shapes:
            if name not in query:
                raise InputError(f"the query has no {name!r}")
            value = _numbers(name, query[name])
            if isinstance(query[name], World) and name in self.worlds and value.shape[1] == shape[1]:
                if len(value) > shape[0]:
                    raise InputError(
                        f"the query's {name!r} has {len(value)} pieces, but the family has room for {shape[0]}"
                    )
                value = np.pad(value, ((0, shape[0] - len(value)), (0, 0)), "edge")
            if value.shape != shape:
                raise InputError(f"the query's {name!r} must have shape {shape}, but has shape {value.shape}")
            parts.append(value.ravel())
        return np.concatenate(parts)

    def query(self, vector: Any) -> dict[str, Any]:
        """The vector may be traced."""
        return {
            name: world_of(part) if name in self.worlds else part
            for name, part in self.arrays(vector).items()
        }

    def arrays(self, vector: Any) -> dict[str, Any]:
        values, end = {}, 0
        for name, shape in self.shapes:
            start, end = end, end + math.prod(shape)
            values[name] = vector[start:end].reshape(shape)
        return values


def _numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, World):
        if not value.broad_phase.dimension:
            raise InputError(
                f"the query's {name!r} is an empty World; give it a solid that is out of the way"
            )
        if value.planning_scene:
            value.planning_scene.warn_of_the_robot("a query holds only a World's solids")
        return value.broad_phase.pieces
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise InputError(f"the query's {name!r} must be a number or an array of numbers, not {value!r}")
    if not np.isfinite(array).all():
        raise InputError(f"the query's {name!r} must be finite, but holds NaN or infinity")
    return array.astype(float)
