"""Signed distances between the covers of geoms. None is more than the distance between the geoms themselves."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from sbto_dist.collision.covers import BOX, PLANE, POINT, SEGMENT, SLAB, Cover, CoverKind
from sbto_dist.collision.distances import PARALLEL, Core, between, widest_gap
from sbto_dist.collision.geoms import Placing

Placed = tuple[CoverKind, Cover, Placing]
PairKind = tuple[CoverKind, CoverKind]


def distances(pairs: Sequence[tuple[Placed, Placed]]) -> Array:
    """Pairs of one kind are traced together."""
    groups = defaultdict(list)
    for place, (a, b) in enumerate(pairs):
        groups[a[0], b[0], a[1].pieces is None, b[1].pieces is None].append(place)
    found = [jnp.zeros(0)]
    for kind, places in groups.items():
        group = [pairs[place] for place in places]
        covers = jax.tree.map(lambda *parts: np.stack(parts), *((a[1], b[1]) for a, b in group))
        poses = jax.tree.map(lambda *parts: jnp.stack(parts), *((a[2], b[2]) for a, b in group))
        leaves, structure = jax.tree.flatten(jax.tree.map(partial(jnp.asarray, dtype=float), (covers, poses)))
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        found.append(_traced(kind[:2], structure, types, jax.enable_x64.value)(*leaves))
    order = [place for places in groups.values() for place in places]
    return jnp.concatenate(found)[np.argsort(order).astype(int)]


@lru_cache(maxsize=128)
def _traced(kinds: PairKind, structure: Any, types: tuple[Any, ...], x64: bool) -> Callable[..., Array]:
    """Its slope by the geoms' twists counts as constant, so second derivatives leave out the surfaces' curvature. That
    keeps the local solver's kernels several times smaller, and spares it from rounding each kink."""

    def of_each(function: Callable[..., Array], *leaves: Array) -> Array:
        return jax.vmap(partial(function, kinds))(*jax.tree.unflatten(structure, leaves))

    with jax.disable_jit(False):
        value = jaxpr_as_fun(jax.make_jaxpr(partial(of_each, _distance))(*types))
        slope = jaxpr_as_fun(jax.make_jaxpr(partial(of_each, _wrench))(*types))

    @jax.custom_jvp
    def distance(*leaves: Array) -> Array:
        return value(*leaves)[0]

    @distance.defjvp
    def _(leaves: Any, tangents: Any) -> tuple[Array, Array]:
        held = jax.lax.stop_gradient(leaves)
        a, b = map(jax.vmap(_twist), *(jax.tree.unflatten(structure, each)[1] for each in (held, tangents)))
        return distance(*leaves), jnp.sum(slope(*held)[0] * (a - b), axis=1)

    return distance


def _twist(pose: Placing, change: Placing) -> Array:
    """The velocity of the frame's point at the world's origin, and then its angular velocity."""
    turn = jnp.sum(change.rotation[np.array([2, 0, 1])] * pose.rotation[np.array([1, 2, 0])], axis=1)
    return jnp.concatenate([change.position - jnp.cross(turn, pose.position), turn])


def _wrench(kinds: PairKind, covers: tuple[Cover, Cover], poses: tuple[Placing, Placing]) -> Array:
    """The slope of the distance by the first geom's twist."""
    pull = jax.grad(lambda pose: _distance(kinds, covers, (pose, poses[1])))(poses[0])
    torque = jnp.cross(poses[0].position, pull.position)
    torque += jnp.cross(poses[0].rotation.T, pull.rotation.T).sum(axis=0)
    return jnp.concatenate([pull.position, torque])


def _distance(kinds: PairKind, covers: tuple[Cover, Cover], poses: tuple[Placing, Placing]) -> Array:
    exact = kinds[0].exact and kinds[1].exact
    wholes = [
        [(_placed(core, pose), rank) for core, rank in zip(cover.wholes, kind.ranks, strict=True)]
        for kind, cover, pose in zip(kinds, covers, poses, strict=True)
    ]
    loose = _greatest([_gap(*a, *b, exact) for a, b in itertools.product(*wholes)])
    if covers[0].pieces is None and covers[1].pieces is None:
        return loose
    pieces = [
        cover.pieces and jax.vmap(_placed, (0, None))(cover.pieces, pose)
        for cover, pose in zip(covers, poses, strict=True)
    ]

    def to_other(*chosen: Core | None) -> Array:
        sides = [own if one is None else [(one, SEGMENT)] for one, own in zip(chosen, wholes, strict=True)]
        return _greatest([_gap(*a, *b, False) for a, b in itertools.product(*sides)])

    # Only the nearest pieces are differentiated.
    picks = np.array([*itertools.product(*(range(len(each.radius) if each else 1) for each in pieces))]).T
    listed = [jax.tree.map(itemgetter(rows), each) for each, rows in zip(pieces, picks, strict=True)]
    nearest = jnp.argmin(jax.vmap(to_other)(*jax.lax.stop_gradient(listed))) == np.arange(picks.shape[1])
    chosen = []
    for each, rows in zip(pieces, picks, strict=True):
        one_hot = (nearest[:, None] & (rows[:, None] == np.unique(rows))).any(axis=0)
        chosen.append(jax.tree.map(partial(_picked, one_hot), each))
    padding = covers[0].padding + covers[1].padding
    tight = to_other(*chosen) - padding
    sunk = jnp.clip(-tight / padding, 0, 1)
    return _greatest([loose, tight + sunk**2 * (3 - 2 * sunk) * jnp.minimum(loose - tight, 0)])


def _picked(one_hot: Array, stacked: Array) -> Array:
    return jnp.tensordot(one_hot.astype(stacked.dtype), stacked, 1)


def _placed(core: Core, pose: Placing) -> Core:
    return core._replace(centre=pose.position + pose.rotation @ core.centre, axes=core.axes @ pose.rotation.T)


def _greatest(values: list[Array]) -> Array:
    """At a tie, the slope is one side's and not their mean."""
    best = values[0]
    for value in values[1:]:
        best = jnp.where(value > best, value, best)
    return best


def _gap(a: Core, a_rank: int, b: Core, b_rank: int, exact: bool) -> Array:
    """Unless it is to be `exact`, two boxes are as far apart as the axis that separates them best."""
    if a_rank > b_rank:
        return _gap(b, b_rank, a, a_rank, exact)
    if a_rank == PLANE:
        return a.axes[0] @ (b.centre - a.centre) - _reach(b, b_rank, a.axes[0])
    if a_rank == SLAB:
        gaps = []
        for slab, other, rank in [(a, b, b_rank)] + [(b, a, a_rank)] * (b_rank == SLAB):
            axis = slab.axes[0]
            gaps.append(jnp.abs(axis @ (b.centre - a.centre)) - slab.half[0] - _reach(other, rank, axis))
        return _greatest(gaps)
    if b_rank == SEGMENT:
        gap = _segment_to_segment(a.centre - b.centre, a.half[0] * a.axes[0], b.half[0] * b.axes[0])
    elif a_rank < BOX or exact:
        return between(a, a_rank, b, b_rank)
    else:
        gap = widest_gap(b.axes @ (a.centre - b.centre), a.axes @ b.axes.T, a.half, b.half)
    return gap - a.radius - b.radius


def _segment_to_segment(offset: Array, a: Array, b: Array) -> Array:
    """Between the segments `offset +- a` and `+- b`."""

    def share(top: Array, bottom: Array, least: Array | float = 0.0) -> Array:
        return jnp.clip(top / jnp.where(bottom > least, bottom, 1.0) * (bottom > least), -1, 1)

    aa, ab, bb = a @ a, a @ b, b @ b
    along_a = share(ab * (b @ offset) - bb * (a @ offset), aa * bb - ab**2, PARALLEL * aa * bb)
    along_b = share(b @ offset + along_a * ab, bb)
    apart = offset + share(along_b * ab - a @ offset, aa) * a - along_b * b
    square = apart @ apart
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def _reach(core: Core, rank: int, direction: Array) -> Array:
    count = rank if rank in (POINT, SEGMENT) else 3
    return jnp.abs(core.axes[:count] @ direction) @ core.half[:count] + core.radius
