"""Any number of obstacles, as data: a tree of bounding boxes, which a routine walks."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.lanes.routines import Binding, Routine, Tree
from sbto_dist.lanes.walks import hierarchy, walk
from sbto_dist.problem import pieces, validation, world_files
from sbto_dist.problem.pieces import WIDTHS, AnySolid, Prism, Quad
from sbto_dist.problem.scene import Sphere

C = TypeVar("C")
MOST_POINTS, MOST_TRACED = 2_000_000, 100
"""The second is of the pieces of a world that is traced. Each is written out in the routine."""
LEAST_SIGHT = 1 / 30
"""Of a world's diagonal. The sight is the usual spacing of its pieces, but a dense cloud's would be too short."""
NOWHERE = 1e100
"""Where the one piece of an empty world is."""


class World:
    """Obstacles that stand still, for `Clear`. Another world compiles nothing, however many solids it has.

    Args:
        solids: `Sphere`, `Capsule`, `Box`, `TurnedBox`, `Cylinder` and `Polygon`, all in 2D or all in 3D.
        names: One for each solid, for messages.

    Attributes:
        dimension: 2 or 3; None if it is empty.
        pieces: The numbers of its convex pieces, a row for each. A family's query holds these.
    """

    def __init__(self, solids: Iterable[AnySolid], names: Sequence[str] | None = None) -> None:
        if not isinstance(solids, Iterable) or isinstance(solids, str):
            raise ProblemError(f"a World takes a list of solids, not a {type(solids).__name__}")
        self.solids, self._names = tuple(solids), names
        if names is not None and len(names) != len(self.solids):
            raise ProblemError(f"a World of {len(self.solids)} solids has {len(names)} names")
        xp: Any = jnp if validation.query_is_traced() and any(map(pieces.is_traced, self.solids)) else np
        rows = []
        self.dimension: int | None = None
        for number, solid in enumerate(self.solids):
            try:
                solid = pieces.checked(solid, xp if pieces.is_traced(solid) else np)
                if (self.dimension or pieces.dimension_of(solid)) != pieces.dimension_of(solid):
                    raise ProblemError(f"it is not in {self.dimension}D, as those before it are")
                self.dimension = pieces.dimension_of(solid)
                rows.append(pieces.pieces_of(solid, xp if pieces.is_traced(solid) else np))
            except ProblemError as error:
                raise ProblemError(f"the World's {self._name(number)}: {error}") from None
        self.pieces = xp.concatenate(rows) if rows else np.zeros((0, 0))
        self._owners = np.repeat(np.arange(len(rows)), [len(each) for each in rows])

    @classmethod
    def from_points(cls, points: Any, radius: float) -> "World":
        """A ball of this radius at each of the points, (N, 2) or (N, 3)."""
        points, size = validation.numbers("points", points), validation.numbers("radius", radius)
        if points.ndim != 2 or points.shape[1] not in WIDTHS or len(points) > MOST_POINTS:
            raise ProblemError(
                f"points must be (N, 2) or (N, 3), with N up to {MOST_POINTS:,}, not {points.shape}"
            )
        if size.ndim or size < 0:
            raise ProblemError(f"radius must be a number of 0 or more, not {radius!r}")
        radii = np.full(len(points), size)
        if points.shape[1] == 2:
            balls: Any = Quad.of(points[:, None], radii, np)
        else:
            balls = Prism(points, np.tile(np.eye(3), (len(points), 1, 1)), 0 * points, 0 * radii, radii)
        return cls.of_pieces(pieces.packed(balls, np)) if len(points) else cls(())

    @classmethod
    def of_pieces(cls, rows: Any) -> "World":
        """From the `pieces` of another, which may be traced."""
        world = cls(())
        del world.solids
        world.dimension = {width: size for size, width in WIDTHS.items()}[rows.shape[1]]
        world.pieces, world._owners = (
            rows if isinstance(rows, jax.core.Tracer) else np.asarray(rows),
            np.arange(len(rows)),
        )
        return world

    @cached_property
    def solids(self) -> tuple[AnySolid, ...]:
        """As they were given."""
        assert self.dimension
        found = pieces.unpacked(self.pieces, self.dimension)
        return tuple(pieces.solid_of(type(found)(*each)) for each in zip(*found, strict=True))

    @classmethod
    def from_map(cls, path: str | os.PathLike[str]) -> "World":
        """A ROS occupancy map, by its YAML file. Unknown cells, and all that is outside the image, are not free."""
        return cls(world_files.read_map(Path(path).expanduser()))

    @classmethod
    def from_planning_scene(cls, path: str | os.PathLike[str]) -> "World":
        """The collision objects of a MoveIt planning scene, in YAML."""
        return cls(*world_files.read_planning_scene(Path(path).expanduser()))

    def __repr__(self) -> str:
        return f"World({len(self.pieces)} pieces)"

    def __hash__(self) -> int:
        return hash(self.tree(self.dimension or 2))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, World) and self.tree(self.dimension or 2) == other.tree(other.dimension or 2)

    def name_of(self, piece: int) -> str:
        return self._name(int(self._owners[piece]))

    def tree(self, dimension: int) -> Tree:
        """For a body in so many dimensions."""
        if self.dimension not in (None, dimension):
            raise ProblemError(f"the body is in {dimension}D, but the World is in {self.dimension}D")
        return self._tree if self.dimension else _empty(dimension)

    def bound(self, slot: int, search: "Search") -> Callable[[Any], Array]:
        """The search of this world, as a function of its inputs."""
        if isinstance(self.pieces, np.ndarray):
            return Binding(slot, routine_of(search), self.tree(search.dimension))
        if len(self.pieces) > MOST_TRACED or self.dimension != search.dimension:
            raise ProblemError(
                f"a World that a query moves may have {MOST_TRACED} pieces, in the body's dimensions"
            )
        binding = Binding(slot, routine_of(search, len(self.pieces)), _empty(search.dimension))
        return lambda inputs: binding(jnp.concatenate([inputs, self.pieces.ravel()]))

    def obstacles(self) -> "Obstacles":
        """For a routine that is to hold this world as a constant."""
        assert self.dimension
        return Obstacles(self.dimension, self._tree.rows[0, 1], None, self._tree.rows)

    @cached_property
    def _tree(self) -> Tree:
        assert self.dimension
        return _tree_of(self.pieces, self.dimension)

    def _name(self, number: int) -> str:
        return f"solid {number}" if self._names is None else f"solid {self._names[number]!r}"


class Obstacles(NamedTuple):
    """A world, as a routine sees it."""

    dimension: int
    sight: Any
    """The gap from which the solver need not know of an obstacle."""
    listed: Any
    """The pieces, if they are among the routine's inputs."""
    table: np.ndarray | None = None
    """The tree, if it is not the one that the routine is bound to."""

    def fold(
        self, low: Any, high: Any, reach: Callable[[C], Any], visit: Callable[[C, Any, Any], C], carry: C
    ) -> C:
        """`visit(carry, its number, piece)` for each piece that is within `reach(carry)` of a box, and some more."""
        size = self.dimension
        if self.listed is not None:
            rows = jnp.arange(float(len(self.listed))), pieces.unpacked(self.listed, size)
            return jax.lax.scan(lambda carry, row: (visit(carry, *row), ()), carry, rows)[0]

        def near(carry: C, row: Array) -> Array:
            beyond, most = (
                jnp.stack([row[2 : 2 + size] - high, low - row[2 + size : 2 + 2 * size]]),
                reach(carry),
            )
            return (
                jnp.sum(jnp.where(beyond > 0, beyond, 0.0).sum(axis=0) ** 2)
                <= jnp.where(most > 0, most, 0.0) ** 2
            )

        def leaf(carry: C, row: Array) -> C:
            return visit(carry, row[1], pieces.unpacked(row[2 + 2 * size :], size))

        return walk(_width(size) if self.table is None else self.table, near, leaf, carry)


class Search(NamedTuple):
    """What a routine is made from. It is hashable."""

    function: Callable[[Any, Obstacles, Array], Array]
    settings: Any
    dimension: int
    inputs: int


@lru_cache(maxsize=64)
def routine_of(search: Search, listed: int = 0) -> Routine:
    """With so many pieces after its own inputs, or else for a world's tree."""
    size = search.dimension

    def function(inputs: Array, root: Array) -> Array:
        rows = inputs[search.inputs :].reshape(listed, WIDTHS[size])
        sight = _sight(pieces.unpacked(rows, size).bounds(), jnp) if listed else root[0]
        return search.function(
            search.settings, Obstacles(size, sight, rows if listed else None), inputs[: search.inputs]
        )

    return Routine(function, search.inputs + listed * WIDTHS[size], _width(size))


def _width(dimension: int) -> int:
    """A row has the place past it, the sight, the number of a piece, the ends of a box, and that piece."""
    return 3 + 2 * dimension + WIDTHS[dimension]


def _sight(bounds: Any, xp: Any) -> Any:
    low, high = bounds
    diagonal = xp.sqrt(xp.sum((high.max(axis=0) - low.min(axis=0)) ** 2))
    return xp.where(diagonal > 0, diagonal * max(len(low) ** (-1 / low.shape[1]), LEAST_SIGHT), 1.0)


def _tree_of(rows: np.ndarray, dimension: int) -> Tree:
    low, high = pieces.unpacked(rows, dimension).bounds()
    nodes = hierarchy((low + high) / 2)
    numbers, sights = nodes.order[nodes.first], np.full(len(nodes.past), _sight((low, high), np))
    boxes = nodes.reduced(np.minimum, low), nodes.reduced(np.maximum, high)
    return Tree(np.column_stack([nodes.past, sights, numbers, *boxes, rows[numbers]]))


@lru_cache
def _empty(dimension: int) -> Tree:
    return _tree_of(pieces.pieces_of(Sphere(np.full(dimension, NOWHERE), 0.0), np), dimension)
