"""Solids as convex pieces, all of one form, so that one routine serves every world.

These functions take NumPy's arrays or JAX's, whichever `xp` is, and any leading axes.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist import checks
from sbto_dist.collision.polygons import fan, quadrilaterals
from sbto_dist.collision.solids import Box, Capsule, Cylinder, Polygon, Sphere, Triangles, TurnedBox
from sbto_dist.errors import ProblemError

AnySolid = Sphere | Capsule | Box | TurnedBox | Cylinder | Polygon | Triangles
SIGNS = {
    2: np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]]),
    3: np.array([*itertools.product((-1.0, 1), repeat=3)]),
}
"""Of a box's corners."""
SKEW = 1e-4
"""By which a rotation's columns may miss being orthonormal, as a file's few digits make them."""
HALVED = -1e-100
"""The rim of a right triangle. It is as good as zero, so the box that it is half of needs no other mark."""
SKIN = 2e-5
"""Of a mesh's size, up to a metre: half the thickness of its triangles. What cuts through one then overlaps it."""


class Quad(NamedTuple):
    """In the plane: all within `radius` of the hull of four corners, which need not differ."""

    corners: Any
    normals: Any
    """With `offsets`, four lines that it lies behind. Its edges are among them."""
    offsets: Any
    radius: Any

    @classmethod
    def of(cls, corners: Any, radius: Any, xp: Any) -> "Quad":
        """From one, two or four corners, in order either way round."""
        corners = corners[..., {1: [0, 0, 0, 0], 2: [0, 1, 1, 0], 4: [0, 1, 2, 3]}[corners.shape[-2]], :]
        edges, across = xp.roll(corners, -1, axis=-2) - corners, corners[..., 2:, :] - corners[..., :2, :]
        area = across[..., 0, 0] * across[..., 1, 1] - across[..., 0, 1] * across[..., 1, 0]
        lengths = xp.sqrt(xp.sum(edges**2, axis=-1, keepdims=True))
        side = xp.where(area < 0, -1.0, 1.0)[..., None]
        normals = [np.array([-1.0, 0.0])]
        for i in range(4):
            length = lengths[..., i, :]
            own = side * edges[..., i, ::-1] * np.array([1, -1]) / xp.where(length > 0, length, 1.0)
            normals.append(xp.where(length > 0, own, normals[-1][..., ::-1] * np.array([-1, 1])))
        stacked = xp.stack(normals[1:], axis=-2)
        return cls(corners, stacked, (stacked @ xp.swapaxes(corners, -1, -2)).max(axis=-1), radius)

    def bounds(self) -> tuple[Any, Any]:
        grown = self.radius[..., None]
        return self.corners.min(axis=-2) - grown, self.corners.max(axis=-2) + grown


class Prism(NamedTuple):
    """In space: a box of half sizes `half`, grown by `rim` across its third axis, and then by `radius`.

    With a rim below zero it is the half of a flat box that lies toward the corner at minus `half`.
    """

    centre: Any
    axes: Any
    """In rows."""
    half: Any
    rim: Any
    radius: Any

    def bounds(self) -> tuple[Any, Any]:
        disc = (self.axes[..., 0, :] ** 2 + self.axes[..., 1, :] ** 2) ** 0.5 * self.rim[..., None]
        reach = (abs(self.axes) * self.half[..., None]).sum(axis=-2) + disc + self.radius[..., None]
        return self.centre - reach, self.centre + reach


SHAPES = {2: Quad((4, 2), (4, 2), (4,), ()), 3: Prism((3,), (3, 3), (3,), (), ())}
WIDTHS = {dimension: sum(int(np.prod(shape)) for shape in shapes) for dimension, shapes in SHAPES.items()}


def packed(pieces: Quad | Prism, xp: Any) -> Any:
    """(pieces, width)."""
    return xp.concatenate([part.reshape(len(pieces.radius), -1) for part in pieces], axis=1)


def unpacked(rows: Any, dimension: int) -> Any:
    shapes = SHAPES[dimension]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    parts = (
        rows[..., end - np.prod(shape, dtype=int) : end] for end, shape in zip(ends, shapes, strict=True)
    )
    return type(shapes)(
        *(part.reshape(rows.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True))
    )


def parts_of(solid: Any) -> list[Any]:
    """A new kind of solid needs only a method `parts`, which gives it as some of the known kinds."""
    return [*solid.parts()] if callable(getattr(solid, "parts", None)) else [solid]


def is_traced(solid: Any) -> bool:
    leaves = jax.tree.leaves(list(vars(solid).values())) if isinstance(solid, AnySolid) else []
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def checked(solid: Any, xp: Any) -> Any:
    """With arrays for its numbers, and a matrix for a rotation. Only NumPy's values are looked at."""
    if not isinstance(solid, AnySolid):
        raise ProblemError(
            f"it is a {type(solid).__name__}, and no Sphere, Capsule, Box, TurnedBox, Cylinder, Polygon, Plane or Mesh"
        )
    if isinstance(solid, Triangles):
        return solid
    kind, own = type(solid).__name__, dict[str, Any]()
    if getattr(solid, "track", None) is not None:
        raise ProblemError("it has a track, but a World stands still")
    for name, given in vars(solid).items():
        if name not in ("label", "role", "track"):
            given = np.eye(3) if name == "rotation" and given is None and kind == "Cylinder" else given
            own[name] = (
                checks.numbers(f"the {kind}'s {name}", given) if xp is np else xp.asarray(given, float)
            )
    first = next(iter(own.values()))
    size = {"Cylinder": 3, "Polygon": 2}.get(kind, 3 if first.shape == (3,) else 2)
    if size == 2 and own.get("rotation", first).shape == () and "rotation" in own:
        cos, sin = xp.cos(own["rotation"]), xp.sin(own["rotation"])
        own["rotation"] = xp.array([[cos, -sin], [sin, cos]])
    shapes = {"radius": (), "height": (), "rotation": (size, size), "points": (max(first.size // 2, 3), 2)}
    for name, value in own.items():
        if value.shape != (shape := shapes.get(name, (size,))):
            raise ProblemError(f"the {kind}'s {name} must have shape {shape}, but has shape {value.shape}")
        if xp is np and name in ("radius", "height", "size", "high") and np.any(value < own.get("low", 0)):
            raise ProblemError(
                f"the {kind}'s {name} must not be {'below its low' if name == 'high' else 'negative'}"
            )
        if xp is np and name == "rotation" and np.abs(value.T @ value - np.eye(size)).max() > SKEW:
            raise ProblemError(f"the {kind}'s rotation must have orthonormal columns")
    if kind == "Box":
        return TurnedBox((own["low"] + own["high"]) / 2, own["high"] - own["low"], np.eye(size))
    return type(solid)(**own)


def moved(solid: Any, position: np.ndarray, rotation: np.ndarray) -> Any:
    """One in space that is `checked`, from a frame that is placed so."""
    own = {
        name: value for name, value in vars(solid).items() if name in ("centre", "start", "end", "corners")
    }
    turned = {"rotation": rotation @ solid.rotation} if hasattr(solid, "rotation") else {}
    return replace(solid, **{name: position + points @ rotation.T for name, points in own.items()}, **turned)


def dimension_of(solid: Any) -> int:
    """Of one that is `checked`."""
    return next(iter(vars(solid).values())).shape[-1]


def cuts(solid: Polygon) -> np.ndarray:
    """The corners of each piece. Where they are traced, it is not known which stand in."""
    return fan(len(solid.points)) if is_traced(solid) else quadrilaterals(np.asarray(solid.points, float))


def hulls(solid: Any, xp: Any, cut: Any = None) -> tuple[Any, Any]:
    """(pieces, corners, dimension) and a radius, for a solid that is `checked`. A cylinder gets round ends."""
    match solid:
        case Sphere(centre, radius):
            return centre[None, None], radius
        case Capsule(start, end, radius):
            return xp.stack([start, end])[None], radius
        case Cylinder(centre, radius, height, rotation):
            return (centre + np.array([[-0.5], [0.5]]) * height * rotation[:, 2])[None], radius
        case Triangles(corners):
            return corners, xp.zeros(())
        case TurnedBox(centre, size, rotation):
            return (centre + (SIGNS[len(centre)] * size / 2) @ rotation.T)[None], xp.zeros(())
    return solid.points[cuts(solid) if cut is None else np.array(cut)], xp.zeros(())


def pieces_of(solid: Any, xp: Any) -> Any:
    """(pieces, width), for a solid that is `checked`."""
    if dimension_of(solid) == 2:
        corners, radius = hulls(solid, xp)
        return packed(Quad.of(corners, radius * np.ones(len(corners)), xp), xp)
    match solid:
        case Triangles(corners):
            return packed(_halved(corners), np)
        case Sphere(centre, radius):
            axes, sizes = np.eye(3), [0, 0, 0, 0, radius]
        case Capsule(start, end, radius):
            length = xp.sqrt(xp.sum((end - start) ** 2))
            centre, sizes = (start + end) / 2, [0, 0, length / 2, 0, radius]
            axes = _axes_round(
                xp.where(length > 0, (end - start) / xp.where(length > 0, length, 1.0), np.eye(3)[2]), xp
            )
        case Cylinder(centre, radius, height, rotation):
            axes, sizes = rotation.T, [0, 0, height / 2, radius, 0]
        case TurnedBox(centre, size, rotation):
            axes, sizes = rotation.T, [*size / 2, 0, 0]
    return xp.concatenate([centre, axes.ravel(), xp.array(sizes, float)])[None]


def solid_of(piece: Quad | Prism) -> AnySolid:
    """To draw."""
    if isinstance(piece, Quad):
        flat = (piece.corners[1] == piece.corners[2]).all()
        return Capsule(piece.corners[0], piece.corners[1], piece.radius) if flat else Polygon(piece.corners)
    reach = piece.half[2] * piece.axes[2]
    if piece.rim < 0:
        return Triangles(piece.centre + (SIGNS[2][[[0, 1, 3]]] * piece.half[:2]) @ piece.axes[:2])
    if piece.rim:
        return Cylinder(piece.centre, piece.rim, 2 * piece.half[2], piece.axes.T)
    if piece.half[:2].any():
        return TurnedBox(piece.centre, 2 * piece.half, piece.axes.T)
    return (
        Capsule(piece.centre - reach, piece.centre + reach, piece.radius)
        if reach.any()
        else Sphere(piece.centre, piece.radius)
    )


def longest_first(triangles: np.ndarray) -> np.ndarray:
    """With the ends of each one's longest edge as its first two corners."""
    lengths = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
    return np.take_along_axis(triangles, ((lengths.argmax(axis=1)[:, None] + np.arange(3)) % 3)[..., None], 1)


def _halved(triangles: np.ndarray) -> Prism:
    """Each is cut in two at the foot of its height on its longest edge. One with no area is a line, or a point."""

    def unit(vectors: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.where(sizes > 1e-9 * extent, vectors / (sizes + 1e-300), otherwise)

    (a, b, top), extent = longest_first(triangles).swapaxes(0, 1), np.ptp(triangles, axis=(0, 1)).max()
    along = unit(b - a, np.eye(3)[0])
    feet = a + along * np.sum((top - a) * along, axis=1, keepdims=True)
    aside = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    up = unit(top - feet, aside / np.linalg.norm(aside, axis=1, keepdims=True))
    tips, along = np.vstack([a, b]), np.vstack([-along, along])
    top, feet, up = (np.vstack([each, each]) for each in (top, feet, up))
    half = np.linalg.norm([tips - feet, top - feet, 0 * feet], axis=2).T / 2
    axes, ones = np.stack([along, up, np.cross(along, up)], axis=1), np.ones(len(tips))
    return Prism((tips + top) / 2, axes, half, HALVED * ones, SKIN * min(extent, 1.0) * ones)


def _axes_round(third: Any, xp: Any) -> Any:
    first = xp.cross(third, xp.where(third[0] ** 2 < 0.5, np.eye(3)[0], np.eye(3)[1]))
    first /= xp.sqrt(first @ first)
    return xp.stack([first, xp.cross(third, first), third])
