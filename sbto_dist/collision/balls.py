"""Balls that contain a geom's surface between them, and stand out of it by no more than a tolerance."""

import itertools

import mujoco
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from sbto_dist.collision.geoms import Geom, mesh_vertices

SPACING = 0.35
"""In tolerances: of the points that stand for a surface. A ball holds each with this much to spare."""
CANDIDATES, COUNTED = 3000, 400
"""The centres to choose from, and the points on which their worth is counted."""
SIDES = 48
"""Of the prism round a cylinder."""


def balls_of(model: mujoco.MjModel, geom: int, tolerance: float) -> np.ndarray:
    """(balls, 4): their centres in the geom's own frame, and their radii."""
    size, kind = model.geom_size[geom], Geom(int(model.geom_type[geom]))
    if kind == Geom.mjGEOM_SPHERE:
        return np.array([[0, 0, 0, size[0]]])
    if kind == Geom.mjGEOM_CAPSULE:
        count = int(size[1] / np.sqrt(tolerance * (2 * size[0] + tolerance))) + 2
        heights, radius = np.linspace(-size[1], size[1], count), np.hypot(size[0], size[1] / (count - 1))
        return np.array([[0, 0, height, radius] for height in heights])
    return _cover(_corners(model, geom), tolerance)


def _corners(model: mujoco.MjModel, geom: int) -> np.ndarray:
    """Of a convex solid that contains it. MuJoCo too takes a mesh as its convex hull."""
    size, turn = model.geom_size[geom], np.arange(SIDES) * 2 * np.pi / SIDES
    ring = np.column_stack([np.cos(turn), np.sin(turn)]) / np.cos(np.pi / SIDES)
    match Geom(int(model.geom_type[geom])):
        case Geom.mjGEOM_MESH:
            return mesh_vertices(model, geom)
        case Geom.mjGEOM_CYLINDER:
            return np.array([[*(size[0] * point), end] for point in ring for end in (-size[1], size[1])])
        case Geom.mjGEOM_ELLIPSOID:
            return size * np.array(
                [[*(across * point), up] for point in ring for across, up in ring if across > -1e-9]
            )
    centre, half = np.split(model.geom_aabb[geom], 2)
    return centre + half * np.array([*itertools.product((-1, 1), repeat=3)])


def _cover(corners: np.ndarray, tolerance: float) -> np.ndarray:
    """Greedily, from the points that are furthest out. A ball's radius may be its centre's depth and the tolerance."""
    hull = ConvexHull(corners, qhull_options="QJ")
    rng = np.random.default_rng(0)
    spacing = SPACING * tolerance
    points, middle = _points_on(corners[hull.simplices], spacing), corners[hull.vertices].mean(axis=0)
    points = points[np.argsort(-np.linalg.norm(points - middle, axis=1))]
    ends = rng.choice(points, (2, CANDIDATES))
    ends[1, ::2] = middle
    centres = ends[0] + rng.random((CANDIDATES, 1)) * (ends[1] - ends[0])
    depths = [
        -(part @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=1)
        for part in np.array_split(centres, 10)
    ]
    reaches, balls = np.concatenate(depths) + tolerance - spacing, []
    while len(points):
        centre, reach = points[0], tolerance - spacing
        if len(holding := np.flatnonzero(cdist([centre], centres)[0] <= reaches)):
            some = rng.choice(points[cdist([centre], points)[0] < 2 * reaches[holding].max()], COUNTED)
            best = holding[np.sum(cdist(centres[holding], some) <= reaches[holding, None], axis=1).argmax()]
            centre, reach = centres[best], reaches[best] * (1 + 1e-9)
        distances = cdist([centre], points)[0]
        balls.append([*centre, distances[distances <= reach].max() + spacing])
        points = points[distances > reach]
    return np.array(balls)


def _points_on(triangles: np.ndarray, spacing: float) -> np.ndarray:
    """No point of the triangles is further than `spacing` from one of these.

    Each is cut into two that have a right angle, and those into fans from the ends of the longest edge.
    """
    lengths = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
    order = (lengths.argmax(axis=1)[:, None] + np.arange(3)) % 3
    a, b, top = np.take_along_axis(triangles, order[:, :, None], 1).swapaxes(0, 1)
    feet = a + (b - a) * (np.sum((top - a) * (b - a), axis=1) / (lengths.max(axis=1) ** 2 + 1e-300))[:, None]
    tips, top, feet = np.vstack([a, b]), np.vstack([top, top]), np.vstack([feet, feet])
    rows, columns = (np.linalg.norm(top - end, axis=1) // spacing + 1 for end in (tips, feet))
    own = np.repeat(np.arange(len(tips)), (rows * columns).astype(int))
    row, column = np.divmod(np.arange(len(own)) - np.searchsorted(own, own), columns[own])
    far = feet[own] + ((column + 0.5) / columns[own])[:, None] * (top - feet)[own]
    return tips[own] + ((row + 0.5) / rows[own])[:, None] * (far - tips[own])
