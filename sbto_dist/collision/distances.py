"""Signed distances between a scene's solids, and differences of angles, as JAX functions for constraints.

Every solid is a box that has been grown by a radius: a sphere's box is a point, and a capsule's a segment.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from sbto_dist.collision.solids import Box, Capsule, Sphere, TurnedBox
from sbto_dist.errors import ProblemError

Solid = Sphere | Capsule | Box | TurnedBox
PARALLEL = 1e-12
"""The squared sine below which two directions count as one."""


class Core(NamedTuple):
    """A box of half sizes `half`, grown by `radius`. Its rank is 0 for a point, 1 for a segment, and else 2."""

    centre: Any
    axes: Any
    """Unit vectors, in rows. A segment lies along the first."""
    half: Any
    radius: Any


def angle_difference(a: Any, b: Any) -> Array:
    """`a - b` less the nearest whole number of turns, so from -pi to pi. Its slope is one."""
    difference = jnp.asarray(a) - jnp.asarray(b)
    return difference - 2 * np.pi * jnp.round(difference / (2 * np.pi))


def signed_distance(solid: Solid, other: Solid | Sequence[Solid]) -> Array:
    """The gap between two solids, in 2D or 3D. In overlap it is minus the shortest move that parts them.

    Each is a `Sphere`, `Capsule`, `Box` or `TurnedBox`, whose numbers may be traced. A point is a sphere of
    radius zero. Given a list as `other`, it returns the distance to each.
    """
    others = list(other) if isinstance(other, Sequence) else [other]
    own, cores = _core(solid), [_core(each) for each in others]
    if any(core.centre.shape != own.centre.shape for core in cores):
        raise ProblemError("signed_distance takes solids that are all in 2D or all in 3D")
    ranks, distances = np.array([_rank(each) for each in others]), [jnp.zeros(0)]
    for rank in np.unique(ranks):
        group = jax.tree.map(lambda *parts: jnp.stack(parts), *itertools.compress(cores, ranks == rank))
        arguments = jax.tree.leaves((own, group))
        types = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arguments)
        distances += jaxpr_as_fun(_traced(_rank(solid), int(rank), types, jax.enable_x64.value))(*arguments)
    ordered = jnp.concatenate(distances)[np.argsort(np.argsort(ranks, kind="stable"))]
    return ordered if isinstance(other, Sequence) else ordered[0]


@lru_cache(maxsize=64)
def _traced(a_rank: int, b_rank: int, types: tuple[Any, ...], x64: bool) -> ClosedJaxpr:
    """A solve traces a constraint afresh several times, and this part of it cannot have changed."""

    def to_each(*parts: Array) -> Array:
        return jax.vmap(between, (None, None, 0, None))(Core(*parts[:4]), a_rank, Core(*parts[4:]), b_rank)

    with jax.disable_jit(False):
        return jax.make_jaxpr(to_each)(*types)


def _rank(solid: Solid) -> int:
    return 0 if isinstance(solid, Sphere) else 1 if isinstance(solid, Capsule) else 2


def _core(solid: Solid) -> Core:
    kind = type(solid).__name__

    def points(*given: Any) -> list[Array]:
        arrays = [jnp.asarray(each, float) for each in given]
        if {array.shape for array in arrays} not in ({(2,)}, {(3,)}):
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise ProblemError(f"a {kind} takes points of 2 or 3 coordinates, but has shapes {shapes}")
        return arrays

    match solid:
        case Sphere():
            (centre,) = points(solid.centre)
            axes, half = jnp.eye(len(centre)), jnp.zeros(len(centre))
            return Core(centre, axes, half, jnp.asarray(solid.radius, float))
        case Capsule():
            start, end = points(solid.start, solid.end)
            axes = _frame(end - start)
            half = jnp.pad(axes[:1] @ (end - start) / 2, (0, len(start) - 1))
            return Core((start + end) / 2, axes, half, jnp.asarray(solid.radius, float))
        case Box():
            low, high = points(solid.low, solid.high)
            return Core((low + high) / 2, jnp.eye(len(low)), (high - low) / 2, jnp.zeros(()))
        case TurnedBox():
            (centre, size), turn = points(solid.centre, solid.size), jnp.asarray(solid.rotation, float)
            if turn.shape == () and len(centre) == 2:
                cos, sin = jnp.cos(turn), jnp.sin(turn)
                turn = jnp.array([[cos, -sin], [sin, cos]])
            if turn.shape != (len(centre),) * 2:
                raise ProblemError(
                    f"a TurnedBox's rotation is a matrix, or in 2D an angle, but has shape {turn.shape}"
                )
            return Core(centre, turn.T, size / 2, jnp.zeros(()))
    raise ProblemError(f"signed_distance takes a Sphere, Capsule, Box or TurnedBox, not {kind}")


def _frame(direction: Array) -> Array:
    """Unit axes, the first along `direction` (in 3D, by Duff and others, 2017)."""
    square, fallback = direction @ direction, np.eye(len(direction))[0]
    along = jnp.where(square > 0, direction / jnp.sqrt(jnp.where(square > 0, square, 1.0)), fallback)
    if len(direction) == 2:
        return jnp.stack([along, jnp.stack([-along[1], along[0]])])
    x, y, z = along
    side = jnp.where(z < 0, -1.0, 1.0)
    k = -1 / (side + z)
    return jnp.array(
        [[x, y, z], [1 + side * x * x * k, side * x * y * k, -side * x], [x * y * k, side + y * y * k, -y]]
    )


def between(a: Core, a_rank: int, b: Core, b_rank: int) -> Array:
    if a_rank > b_rank:
        return between(b, b_rank, a, a_rank)
    # From here on, `a` is described in the axes of `b`.
    centre, axes, grown = b.axes @ (a.centre - b.centre), a.axes @ b.axes.T, a.radius + b.radius
    if a_rank == 0:
        return _point_to_box(centre, b.half) - grown
    if b_rank == 1 and len(centre) == 3:
        return _segment_to_box(centre, a.half[0] * axes[0], b.half) - grown
    # Flat sides that face each other make a kink, on which optima often lie. The local solver rounds it only if
    # no branch depends on it, so the branch has a copy of its own.
    gap, copy = (widest_gap(centre, axes, a.half, b.half) for _ in range(2))
    return gap + jnp.where(copy > 0, _apart(centre, axes, a.half, b.half, a_rank) - copy, 0.0) - grown


def _size(value: Array) -> Array:
    """`abs`, with a slope at zero too, and never rounded: a kink that bulges outward holds no optimum."""
    return jnp.where(value < 0, -value, value)


def _point_to_box(point: Array, half: Array) -> Array:
    beyond = _size(point) - half
    outside = jnp.sum(jnp.maximum(beyond, 0) ** 2)
    return jnp.where(outside > 0, jnp.sqrt(jnp.where(outside > 0, outside, 1.0)), beyond.max())


def _segment_to_box(middle: Array, reach: Array, half: Array) -> Array:
    """From `middle - reach` to `middle + reach`; exact where they are apart.

    Along the segment the squared distance is a chain of parabolas, which meet where it crosses a face's plane.
    """
    p, v, h = jax.lax.stop_gradient((middle, reach, half))
    joints = jnp.clip((jnp.stack([-h, h]) - p) / jnp.where(v == 0, 1.0, v), -1, 1).ravel()
    joints = jnp.concatenate([joints, np.array([-1.0, 1.0])])
    points = p + joints[:, None] * v
    slopes = (points - jnp.clip(points, -h, h)) @ v
    ends = jnp.stack([jnp.where(slopes <= 0, joints, -1).max(), jnp.where(slopes >= 0, joints, 1).min()])
    inner = p + ends.mean() * v
    leaving = jnp.where(jnp.abs(inner) > h, reach, 0.0)
    curved = leaving @ leaving > PARALLEL**2 * (v @ v)
    to_faces = jnp.where(inner < 0, -half, half) - middle
    lowest = leaving @ to_faces / jnp.where(curved, leaving @ leaving, 1.0)
    share = jnp.where(curved, jnp.clip(lowest, ends.min(), ends.max()), ends.mean())
    return _point_to_box(middle + share * reach, half)


def widest_gap(centre: Array, axes: Array, a: Array, b: Array) -> Array:
    """Along the axes that can separate boxes of half sizes `a` and `b`. It is exact where they overlap."""
    # In the plane there are only two, and each is a kink for the solver to carry.
    cosines = jnp.abs(axes[0])[np.array([[0, 1], [1, 0]])] if len(centre) == 2 else jnp.abs(axes)
    gaps = [_size(centre) - b - a @ cosines, _size(axes @ centre) - a - cosines @ b]
    if len(centre) == 3:
        i, j = np.array([1, 2, 0]), np.array([2, 0, 1])
        apart = _size(centre[j] * axes[:, i] - centre[i] * axes[:, j])
        of_b = b[i] * cosines[:, j] + b[j] * cosines[:, i]
        apart -= of_b + a[i, None] * cosines[j] + a[j, None] * cosines[i]
        squares = axes[:, i] ** 2 + axes[:, j] ** 2
        crossed = squares > PARALLEL
        per_length = jnp.where(crossed, 1 / jnp.sqrt(jnp.where(crossed, squares, 1.0)), 0.0)
        gaps.append((apart * per_length - jnp.where(crossed, 0.0, a.sum() + b.sum())).ravel())
    return jnp.concatenate(gaps).max()


def _apart(centre: Array, axes: Array, a: Array, b: Array, a_rank: int) -> Array:
    """The distance between boxes that do not touch. One end of it is a corner, or in 3D on an edge of `a`."""
    size = len(centre)
    if size == 3 and a_rank == 1:
        return _segment_to_box(centre, a[0] * axes[0], b)
    corners = np.array([*itertools.product((-1.0, 1.0), repeat=size)])
    to_a = _least(lambda signs: _point_to_box(axes @ (signs * b - centre), a), corners)
    if size == 2:
        return jnp.minimum(to_a, _least(lambda signs: _point_to_box(centre + (signs * a) @ axes, b), corners))
    places = np.array([*itertools.product((-1.0, 0.0, 1.0), repeat=3)])
    edges = places[np.count_nonzero(places, axis=1) == 2]

    def from_edge(signs: Array) -> Array:
        return _segment_to_box(centre + (signs * a) @ axes, ((1 - signs**2) * a) @ axes, b)

    return jnp.minimum(to_a, _least(from_edge, edges))


def _least(function: Callable[[Array], Array], candidates: np.ndarray) -> Array:
    """Only the chosen candidate is differentiated, which keeps the kernels small."""
    values = jax.lax.stop_gradient(jax.vmap(function)(jnp.asarray(candidates)))
    return function((np.arange(len(candidates)) == jnp.argmin(values)) @ candidates)
