"""A body that a function of the state places, as convex parts, and the rows that keep it clear of a world.

The rows hold at a few points of each step, with room for the motion between them. A point of the body that goes
straight for a distance d stays r from everything if it is sqrt(r^2 + d^2 / 4) from it at both ends. One that swerves
needs an eighth of its second difference more. So the room is small for a round body, and nothing at rest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.collision import pieces
from sbto_dist.collision.broad_phase import Obstacles, Search
from sbto_dist.collision.contacts import Contact, each_contact, inserted, least_gap
from sbto_dist.collision.solids import Polygon, Triangles
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.walks import where_needed

PICKED = 4
"""The contacts that become rows, at each point. A car in a tight place rests on as many."""
LEAST_TRAVEL, LEAST_SWERVE = 1e-3, 0.02
"""Of a part's size, and of its travel. They keep the room smooth at rest, and on a straight line."""


class Picked(NamedTuple):
    gap: Any
    part: Any
    obstacle: Any
    point: Any
    normal: Any


class Gap(NamedTuple):
    """Of a body at one state, from all of a world."""

    size: Any
    """Beyond the margin. It may be understated where it is large."""
    margin: Any
    rounding: Any
    """The least radius of a part, with the margin."""
    part: Any
    obstacle: Any
    witnesses: Any
    """Flat groups of vectors. No point of the body moves further than those of some group do between them."""

    @classmethod
    def of(cls, vector: Any) -> "Gap":
        """From its numbers end to end, along the first axis."""
        return cls._make([*vector[:5], vector[5:]])


class Body(NamedTuple):
    """The form of what a user's function gives. Its numbers are each part's corners, and then its radius."""

    dimension: int
    corners: tuple[int, ...]
    """How many each part has."""
    solids: tuple[int, ...]
    """The one that each part is of."""
    cuts: tuple[Any, ...]
    """For each solid that is a polygon."""

    @classmethod
    def of(cls, solids: Any) -> "Body":
        checked = _checked(solids)
        if any(isinstance(solid, Triangles) for solid in checked):
            raise ProblemError("a Mesh may be in a World or in an Arm's load, but not in a body")
        if len(sizes := {*map(pieces.dimension_of, checked)}) != 1:
            raise ProblemError("it must give a solid or a list of them, all in 2D or all in 3D")
        cuts = tuple(
            tuple(map(tuple, pieces.cuts(s).tolist())) if isinstance(s, Polygon) else None for s in checked
        )
        shapes = [pieces.hulls(solid, jnp, cut)[0].shape for solid, cut in zip(checked, cuts, strict=True)]
        parts = [(shape[1], number) for number, shape in enumerate(shapes) for _ in range(shape[0])]
        corners, owners = zip(*parts, strict=True)
        return cls(sizes.pop(), corners, owners, cuts)

    @property
    def search(self) -> Search:
        inputs = 1 + self.dimension * sum(self.corners) + len(self.corners)
        return Search(_nearest, self.corners, self.dimension, inputs)

    def numbers(self, body: Callable[[Array], Any], x: Array) -> Array:
        hulls = [
            pieces.hulls(solid, jnp, cut) for solid, cut in zip(_checked(body(x)), self.cuts, strict=True)
        ]
        return jnp.concatenate([jnp.append(part, radius) for parts, radius in hulls for part in parts])

    def parts(self, numbers: Any) -> list[tuple[Any, Any]]:
        return _parts(self.corners, self.dimension, numbers)

    @property
    def witnesses(self) -> tuple[int, int, int]:
        """Their shape: for each corner, its place and its part's radius."""
        return sum(self.corners), 2, self.dimension

    def rows(
        self, nearest: Callable[[Array], Array], margin: Any, numbers: Array, t: Array, horizon: int
    ) -> Array:
        """From the numbers at each point of a step. The plan's two ends may lack room, as they are often given."""
        first, last = t == 0, t == horizon - 1
        parts, ends = [(at, r + margin) for at, r in self.parts(numbers)], np.eye(len(numbers), dtype=bool)
        roomy = [(at, _room(at, r)) for at, r in parts]
        found, sights = jax.vmap(partial(_picked, self.dimension, nearest))(roomy)
        gaps = found.gap + jax.vmap(_changes)(found, roomy, jax.tree.map(_slope_alone, roomy))
        start, inward = _at_an_end(*jax.tree.map(lambda each: each[:3], (found, gaps, parts, roomy)))
        end, outward = _at_an_end(*jax.tree.map(lambda each: each[:-4:-1], (found, gaps, parts, roomy)))
        gaps = jnp.where(first & ends[0][:, None], inward - jnp.minimum(start, 0.0), gaps)
        gaps = jnp.where(last & ends[-1][:, None], jnp.where(outward < end, outward, end), gaps)
        return -within_sight(gaps, sights[:, None]).ravel()

    def gap(
        self, nearest: Callable[[Array], Array], margin: Any, numbers: Array, t: Array, horizon: int
    ) -> Gap:
        parts = [(corners, radius + margin) for corners, radius in self.parts(numbers)]
        (found, _), along = _picked(self.dimension, nearest, parts), np.eye(self.dimension)[0]
        witnesses = jnp.array([[corner, radius * along] for corners, radius in parts for corner in corners])
        rounding = jnp.stack([radius for _, radius in parts]).min()
        return Gap(found.gap[0], margin, rounding, found.part[0], found.obstacle[0], witnesses)

    def pair(self, part: int, obstacle: int, name_of: Callable[[int], str]) -> str:
        own = f"the body's solid {self.solids[part]}" if len(self.cuts) > 1 else "the body"
        return f"{own} and the World's {name_of(obstacle)}"


def within_sight(gaps: Array, sight: Array) -> Array:
    """The gaps, levelling off at the sight, so that a pair that is lost from view takes no slope with it."""
    return gaps - jnp.where(gaps > 0, gaps, 0.0) ** 2 / (2 * sight)


def _checked(given: Any) -> list[Any]:
    solids = chain(*map(pieces.parts_of, given if isinstance(given, Sequence) else [given]))
    return [pieces.checked(solid, jnp if pieces.is_traced(solid) else np) for solid in solids]


def _parts(counts: tuple[int, ...], dimension: int, numbers: Any) -> list[tuple[Any, Any]]:
    ends = np.cumsum([count * dimension + 1 for count in counts])
    return [
        (
            numbers[..., end - 1 - count * dimension : end - 1].reshape(*numbers.shape[:-1], count, -1),
            numbers[..., end - 1],
        )
        for count, end in zip(counts, ends, strict=True)
    ]


def _room(corners: Array, radius: Array) -> Array:
    """At each point of a step, for one part."""

    def largest(squares: Array, least: Array, axes: Any) -> Array:
        """A smooth bound on the largest of them, by their fourth powers."""
        return jnp.sqrt(jnp.sqrt(jnp.sum(squares**4, axis=axes) + least**4))

    size, moves = jnp.sum((corners[0, 0] - corners[0, -1]) ** 2), jnp.diff(corners, axis=0)
    travels = largest(jnp.sum(moves**2, axis=2), LEAST_TRAVEL**2 * size + 1e-12, 1)
    swerve = largest(jnp.sum(jnp.diff(moves, axis=0) ** 2, axis=2), LEAST_SWERVE**2 * travels.mean(), None)
    around = jnp.concatenate([travels[:1], (travels[1:] + travels[:-1]) / 2, travels[-1:]])
    # A radius that grows evenly needs no room. Where it peaks between two points, it does.
    swell = jnp.sqrt(jnp.sum(jnp.diff(radius, 2) ** 2) + swerve)
    return jnp.sqrt(radius**2 + around / 4) + swell / 8


def _picked(dimension: int, nearest: Callable[[Array], Array], parts: list[Any]) -> tuple[Picked, Array]:
    outputs = nearest(jnp.concatenate([np.ones(1), *(jnp.append(*part) for part in parts)]))
    table = outputs[1:].reshape(PICKED, -1)
    return Picked(*table[:, :3].T, *jnp.split(table[:, 3:], [dimension], axis=1)), outputs[0]


def _slope_alone(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)


def _changes(found: Picked, parts: list[Any], changes: list[Any]) -> Array:
    """Of the gaps at one point, to first order: each changes as the body's point of contact moves along the normal."""
    total = jnp.zeros(PICKED)
    for number, ((corners, _), (moves, growth)) in enumerate(zip(parts, changes, strict=True)):
        # The edges from the first corner, made orthogonal, say where in the part a point is.
        held = jax.lax.stop_gradient(corners)
        offsets, motion, edges = found.point - held[0], moves[0], list[Any]()
        for i in {1: (), 2: (1,), 4: (1, 2), 8: (1, 2, 4)}[len(corners)]:
            edge, move = held[i] - held[0], moves[i] - moves[0]
            for per_length, earlier, its_move in edges:
                edge, move = edge - (edge @ per_length) * earlier, move - (edge @ per_length) * its_move
            edges.append((edge / (edge @ edge + 1e-18), edge, move))
            motion = motion + (offsets @ edges[-1][0])[:, None] * move
        total += jnp.where(found.part == number, jnp.sum(found.normal * motion, axis=1) - growth, 0.0)
    return total


def _at_an_end(found: Picked, gaps: Array, parts: list[Any], roomy: list[Any]) -> tuple[Array, Array]:
    """From the three points nearest to an end of a plan: its gaps with no room, and what makes up for that room.

    The next point's room covers the far half of the way. The near half is safe if the end has its own room, or else
    if the body is still on the same side of each contact's plane halfway there. So it may slide along a wall.
    """
    found, here, own = jax.tree.map(lambda each: each[0], (found, parts, roomy))
    still = [(0 * corners, radius - room) for (corners, radius), (_, room) in zip(here, own, strict=True)]
    halfway = jax.tree.map(lambda each: (6 * (each[1] - each[0]) - (each[2] - each[0])) / 8, parts)
    bare = gaps[0] + _changes(found, here, still)
    aside = bare + _changes(found, here, halfway)
    return bare, jnp.where(aside > gaps[0], aside, gaps[0])


def _nearest(counts: tuple[int, ...], obstacles: Obstacles, inputs: Array) -> Array:
    """The routine: the sight, and the `Picked`."""
    none, zeros = jnp.full(PICKED, -1.0), jnp.zeros((PICKED, obstacles.dimension))
    found = Picked(jnp.full(PICKED, sight := inputs[0] * obstacles.sight), none, none, zeros, zeros)
    for part, (corners, room) in enumerate(_parts(counts, obstacles.dimension, inputs[1:])):
        found = _with_part(obstacles, float(part), corners, room, found)
    return jnp.append(sight, jnp.column_stack(found))


def _with_part(obstacles: Obstacles, part: float, corners: Array, room: Array, found: Picked) -> Picked:
    def visit(found: Picked, obstacle: Array, piece: Any) -> Picked:
        def take(found: Picked, contact: Contact) -> Picked:
            return inserted(found, Picked(contact.gap - room, part, obstacle, *contact[1:]))

        near = least_gap(corners, piece) - room < found.gap[-1]
        return where_needed(near, lambda found: each_contact(corners, piece, take, found), found)

    return obstacles.fold(
        corners.min(axis=0), corners.max(axis=0), lambda found: found.gap[-1] + room, visit, found
    )
