"""The nearest points of a body's part and an obstacle's piece, for one sample of a routine.

Two flat sides that face each other have no one nearest point, so a pair gives several contacts. The least of their
gaps is the pair's distance. A normal points toward the body.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.collision.pieces import SIGNS, Prism, Quad
from sbto_dist.lanes.walks import walk

HALVINGS = 22
"""Of a segment, in the search for its nearest point. The gap's error goes with the square of what is left."""
_PAIRS = [(a, b) for a, b in itertools.combinations(range(8), 2) if np.sum(SIGNS[3][a] != SIGNS[3][b]) == 1]
EDGES = np.array(
    [[13, *np.zeros(6)], *([i + 2, *SIGNS[3][a], *SIGNS[3][b]] for i, (a, b) in enumerate(_PAIRS))]
)
"""A tree of a box's edges, so that their code is there once."""


class Contact(NamedTuple):
    gap: Any
    point: Any
    """The body's."""
    normal: Any


def inserted(nearest: Any, new: Any) -> Any:
    """Tuples whose first field is the gap. `nearest` has several, in order, and loses its last to a nearer one."""
    after = new[0] < nearest[0]
    after_earlier = jnp.append(False, after[:-1])

    def field(old: Array, own: Array) -> Array:
        return jnp.where(after, jnp.where(after_earlier, jnp.roll(old, 1, axis=0).T, own[..., None]), old.T).T

    return jax.tree.map(field, nearest, jax.tree.map(jnp.asarray, new))


def length_and_direction(vector: Any) -> tuple[Array, Array]:
    """The first axis is the direction of nothing."""
    length = jnp.sqrt(vector @ vector)
    return length, jnp.where(length > 0, vector * (1 / length), np.eye(len(vector))[0])


def to_prism(point: Array, prism: Prism) -> Contact:
    local = prism.axes @ (point - prism.centre)
    # Past a triangle's longest side, that side stands for all of it.
    (x, y, _), (wide, high, _) = local, prism.half
    past = (prism.rim < 0) & (x * high + y * wide > 0)
    share = (x * wide - y * high) * (1 / (wide**2 + high**2 + 1e-300))
    share = jnp.where(past, jnp.where(share < -1, -1.0, jnp.where(share > 1, 1.0, share)), 0.0)
    local = jnp.stack([x - share * wide, y + share * high, local[2]])
    beyond = jnp.abs(local) - jnp.append(jnp.where(past, 0.0, prism.half[:2]), prism.half[2])
    across, (along_x, along_y) = _corner(beyond[0], beyond[1])
    gap, (outward, along_z) = _corner(across - prism.rim, beyond[2])
    normal = jnp.stack([outward * along_x, outward * along_y, along_z]) * jnp.where(local < 0, -1.0, 1.0)
    return Contact(gap - prism.radius, point, normal @ prism.axes)


def least_gap(corners: Array, piece: Any) -> Array:
    """A quick bound on the gaps of `each_contact`, by the faces of the piece."""
    if isinstance(piece, Quad):
        beyond = corners @ piece.normals.T - piece.offsets
    else:
        local, half = (corners - piece.centre) @ piece.axes.T, piece.half + piece.rim * np.array([1.0, 1, 0])
        beyond = jnp.hstack([local - half, -local - half])
    apart = beyond.min(axis=0).max()
    return jnp.where(apart > 0, apart - piece.radius, -jnp.inf)


def each_contact(corners: Array, piece: Any, take: Callable[[Any, Contact], Any], carry: Any) -> Any:
    """`take(carry, contact)` for those of the hull of these corners: a point, a segment, a quad or a box."""
    if isinstance(piece, Quad):
        found = [_to_quad(corners[0], piece)] if len(corners) == 1 else _between_quads(corners, piece)
        found = [each._replace(gap=each.gap - piece.radius) for each in found]
    elif len(corners) <= 2:
        found = [to_prism(corner, piece) for corner in corners]
        found += [_along(corners, lambda point: to_prism(point, piece))] if len(corners) == 2 else []
    else:
        reaches = SIGNS[3].T @ corners / 8
        box = Prism(corners.mean(axis=0), *jax.vmap(length_and_direction)(reaches)[::-1], 0.0, 0.0)

        def edge(carry: Any, signs: Array) -> Any:
            ends = box.centre + signs.reshape(2, 3) @ reaches
            return take(carry, _along(ends, lambda point: to_prism(point, piece)))

        carry, found = walk(EDGES, lambda *_: jnp.array(True), edge, carry), [_on_a_face(box, piece)]
    for contact in found:
        carry = take(carry, contact)
    return carry


def _corner(a: Array, b: Array) -> tuple[Array, Array]:
    """The signed distance from the quarter of the plane where both are negative, and its slope."""
    both = jnp.stack([a, b])
    length, direction = length_and_direction(jnp.where(both > 0, both, 0.0))
    inside = jnp.where(a > b, np.eye(2)[0], np.eye(2)[1])
    return jnp.where(length > 0, length, jnp.where(a > b, a, b)), jnp.where(length > 0, direction, inside)


def _least(contacts: Contact) -> Contact:
    """Of several, which are stacked."""
    best, *others = (Contact(*fields) for fields in zip(*contacts, strict=True))
    for other in others:
        best = _chosen(other.gap < best.gap, other, best)
    return best


def _reversed(contact: Contact) -> Contact:
    """From one between a point of the obstacle and the body."""
    return Contact(contact.gap, contact.point - contact.gap[..., None] * contact.normal, -contact.normal)


def _chosen(condition: Array, one: Contact, other: Contact) -> Contact:
    return Contact(*(jnp.where(condition, a, b) for a, b in zip(one, other, strict=True)))


def _to_quad(point: Array, quad: Quad) -> Contact:
    """Its radius is left out."""
    edges, offsets = jnp.roll(quad.corners, -1, axis=0) - quad.corners, point - quad.corners
    shares = jnp.sum(offsets * edges, axis=1) * (1 / (jnp.sum(edges**2, axis=1) + 1e-300))
    away = offsets - jnp.where(shares < 0, 0.0, jnp.where(shares > 1, 1.0, shares))[:, None] * edges
    points = jnp.tile(point, (4, 1))
    distance, direction = length_and_direction(_least(Contact(jnp.sum(away**2, axis=1), points, away)).normal)
    face = _least(Contact(quad.offsets - quad.normals @ point, points, quad.normals))
    return _chosen(face.gap < 0, Contact(distance, point, direction), face._replace(gap=-face.gap))


def _between_quads(corners: Array, other: Quad) -> list[Contact]:
    """Of all the corners of each, the two that are nearest to the other. In overlap, the shortest way out is first."""
    own = Quad.of(corners, 0.0, jnp)
    ours, theirs = (jax.vmap(_to_quad, (0, None))(*pair) for pair in ((corners, other), (other.corners, own)))
    nearest = Contact(jnp.full(2, jnp.inf), jnp.zeros((2, 2)), jnp.zeros((2, 2)))
    for fields in (*zip(*ours, strict=True), *zip(*_reversed(theirs), strict=True)):
        nearest = inserted(nearest, Contact(*fields))

    def ways_out(points: Array, quad: Quad, ours: bool) -> Contact:
        """Across each of its faces. The gaps are depths."""

        def deepest(normal: Array, offset: Array) -> Contact:
            found = _least(Contact(points @ normal - offset, points, points))
            found = found._replace(normal=normal) if ours else _reversed(found._replace(normal=normal))
            return found._replace(gap=-found.gap)

        return jax.vmap(deepest)(quad.normals, quad.offsets)

    ways = zip(ways_out(corners, other, True), ways_out(other.corners, own, False), strict=True)
    out, (first, second) = _least(Contact(*map(jnp.concatenate, ways))), zip(*nearest, strict=True)
    return [_chosen(out.gap > 0, out._replace(gap=-out.gap), Contact(*first)), Contact(*second)]


def _along(ends: Array, contact_at: Callable[[Array], Contact]) -> Contact:
    """The nearest on a segment. The distance from a convex solid is convex, so its slope says which half that is in."""
    way = ends[1] - ends[0]

    def halve(share: Array, width: Any) -> tuple[Array, None]:
        return share + jnp.where(contact_at(ends[0] + share * way).normal @ way > 0, -width, width), None

    share = jax.lax.scan(halve, jnp.array(0.5), 0.5 ** np.arange(2, HALVINGS + 2))[0]
    return contact_at(ends[0] + share * way)


def _on_a_face(box: Prism, piece: Prism) -> Contact:
    """Where no edge of the box is nearest: at the piece's furthest point toward a face, or on its axis, if that
    runs through the box."""

    def furthest(direction: Array) -> Array:
        local = piece.axes @ direction
        rim = jnp.append(piece.rim * length_and_direction(local[:2])[1], 0.0)
        corner = jnp.where(local < 0, -piece.half, piece.half)
        lacking = (piece.rim < 0) & (local[0] >= 0) & (local[1] >= 0)
        other = jnp.where((local * corner) @ across > 0, 1.0, -1.0) * across * corner
        return piece.centre + (jnp.where(lacking, other, corner) + rim) @ piece.axes

    longest, across = _least(Contact(-piece.half, piece.axes, piece.axes)), np.array([1.0, -1, 0])
    reach = jnp.where(piece.rim < 0, (across * piece.half) @ piece.axes, longest.gap * longest.point)
    axis = _along(piece.centre + np.array([[-1], [1]]) * reach, lambda at: to_prism(at, box))
    found = _least(jax.vmap(lambda way: to_prism(furthest(way), box))(jnp.concatenate([box.axes, -box.axes])))
    found = _chosen(axis.gap < found.gap, axis, found)
    return _reversed(found)._replace(gap=found.gap - piece.radius)
