"""A world's pieces as data: a tree of bounding boxes, which a routine walks."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.collision import pieces
from sbto_dist.collision.contacts import to_prism
from sbto_dist.collision.pieces import WIDTHS
from sbto_dist.collision.solids import VAST, Sphere
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.routines import Binding, Routine, Tree
from sbto_dist.lanes.walks import Annexed, annex, hierarchy, walk

C = TypeVar("C")
MOST_TRACED = 100
"""The pieces of a world that is traced. Each is written out in the routine."""
LEAST_SIGHT = 1 / 100
"""Of a world's diagonal. The sight is the usual spacing of its pieces, but a dense cloud's would be too short.
A longer one makes each search of a large world visit more of it."""
NOWHERE = 1e100
"""Where the one piece of an empty world is."""


class BroadPhase:
    """Of the rows of some pieces, which may be traced. `name_of` says whose a piece is."""

    def __init__(self, rows: Any, name_of: Callable[[int], str]) -> None:
        self.pieces: Any = rows if isinstance(rows, jax.core.Tracer) else np.asarray(rows)
        self.name_of = name_of
        self.dimension = {width: size for size, width in WIDTHS.items()}[rows.shape[1]] if len(rows) else None

    def tree(self, search: "Search") -> Tree:
        """The table that the routine of this search walks."""
        if self.dimension not in (None, search.dimension):
            raise ProblemError(f"the body is in {search.dimension}D, but the World is in {self.dimension}D")
        return _joined(self._tree if self.dimension else _empty(search.dimension), search.annex)

    def gaps(self, points: np.ndarray, sight: float) -> np.ndarray:
        """With no JAX: the signed distances of points (..., 3), as far as `sight`."""
        search, inputs = Search(_of_a_point, None, 3, 4), np.insert(points, 0, sight, axis=-1)
        return routine_of(search).run(self.tree(search), inputs)[..., 0]

    def bound(self, slot: int, search: "Search") -> Callable[[Any], Array]:
        """The search of this world, as a function of its inputs."""
        if isinstance(self.pieces, np.ndarray):
            return Binding(slot, routine_of(search), self.tree(search))
        if len(self.pieces) > MOST_TRACED or self.dimension != search.dimension:
            raise ProblemError(
                f"a World that a query moves may have {MOST_TRACED} pieces, in the body's dimensions"
            )
        tree = _joined(_empty(search.dimension), search.annex)
        binding = Binding(slot, routine_of(search, len(self.pieces)), tree)
        return lambda inputs: binding(jnp.concatenate([inputs, self.pieces.ravel()]))

    def obstacles(self) -> "Obstacles":
        """For a routine that is to hold this world as a constant."""
        assert self.dimension
        return Obstacles(self.dimension, self._tree.rows[0, 1], None, self._tree.rows)

    @cached_property
    def _tree(self) -> Tree:
        assert self.dimension
        return _tree_of(self.pieces, self.dimension)


class Obstacles(NamedTuple):
    """A world, as a routine sees it."""

    dimension: int
    sight: Any
    """The gap from which the solver need not know of an obstacle."""
    listed: Any
    """The pieces, if they are among the routine's inputs."""
    table: np.ndarray | None = None
    """The tree, if it is not the one that the routine is bound to."""

    def annexed(self, number: Any, width: int) -> Annexed:
        """One of the search's own trees, for `walk`."""
        return Annexed(number, width, _width(self.dimension))

    def fold(
        self, low: Any, high: Any, reach: Callable[[C], Any], visit: Callable[[C, Any, Any], C], carry: C
    ) -> C:
        """`visit(carry, its number, piece)` for each piece that is within `reach(carry)` of a box, and some more."""
        size = self.dimension
        if self.listed is not None:
            rows = jnp.arange(float(len(self.listed))), pieces.unpacked(self.listed, size)
            return jax.lax.scan(lambda carry, row: (visit(carry, *row), ()), carry, rows)[0]

        def near(carry: C, row: Array) -> Array:
            beyond = jnp.stack([row[2 : 2 + size] - high, low - row[2 + size : 2 + 2 * size]])
            most = reach(carry)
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
    """How many. The first is the share of its sight that the search is to use."""
    annex: Tree | None = None
    """Trees of its own, which are data as the world is."""

    def with_trees(self, trees: Sequence[np.ndarray]) -> "Search":
        return self._replace(annex=Tree(annex(trees, _width(self.dimension))))


def routine_of(search: Search, listed: int = 0) -> Routine:
    """With so many pieces after its own inputs, or else for a world's tree."""
    return _routine_of(search._replace(annex=None), listed)


@lru_cache(maxsize=64)
def _routine_of(search: Search, listed: int) -> Routine:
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
    plane = (high - low).max(axis=1, keepdims=True) > VAST / 2
    sides = xp.where(plane, -np.inf, high).max(axis=0) - xp.where(plane, np.inf, low).min(axis=0)
    diagonal = xp.sqrt(xp.sum(xp.where(sides > 0, sides, 0.0) ** 2))
    return xp.where(diagonal > 0, diagonal * max(len(low) ** (-1 / low.shape[1]), LEAST_SIGHT), 1.0)


def _tree_of(rows: np.ndarray, dimension: int) -> Tree:
    low, high = pieces.unpacked(rows, dimension).bounds()
    nodes = hierarchy((low + high) / 2)
    numbers, sights = nodes.order[nodes.first], np.full(len(nodes.past), _sight((low, high), np))
    boxes = nodes.reduced(np.minimum, low), nodes.reduced(np.maximum, high)
    return Tree(np.column_stack([nodes.past, sights, numbers, *boxes, rows[numbers]]))


def _of_a_point(_: None, obstacles: Obstacles, inputs: Array) -> Array:
    def nearer(gap: Array, _: Array, piece: pieces.Prism) -> Array:
        return jnp.minimum(gap, to_prism(inputs[1:], piece).gap)

    return obstacles.fold(inputs[1:], inputs[1:], lambda gap: gap[0], nearer, inputs[:1])


@lru_cache(maxsize=4)
def _joined(tree: Tree, more: Tree | None) -> Tree:
    return Tree(np.vstack([tree.rows, more.rows])) if more else tree


@lru_cache
def _empty(dimension: int) -> Tree:
    return _tree_of(pieces.pieces_of(Sphere(np.full(dimension, NOWHERE), 0.0), np), dimension)
