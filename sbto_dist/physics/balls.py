"""Balls that contain a geom's surface between them, and stand out of it by no more than a tolerance."""

import itertools

import mujoco
import numpy as np
from scipy.spatial import ConvexHull

from sbto_dist.physics.models import Geom, mesh_vertices

PATCH = 0.75
"""In tolerances: the longest edge of the triangles that a surface is cut into. A ball holds each of them whole."""
CANDIDATES, COUNTED = 3000, 400
"""The centres to choose from, and the triangles on which their worth is counted."""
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
            return size * np.array([[*(across * point), up] for point in ring for across, up in ring if across > -1e-9])
    centre, half = np.split(model.geom_aabb[geom], 2)
    return centre + half * np.array([*itertools.product((-1, 1), repeat=3)])


def _cover(corners: np.ndarray, tolerance: float) -> np.ndarray:
    """Greedily, from the triangles that are furthest out. A ball's radius may be its centre's depth and the tolerance."""
    hull, rng = ConvexHull(corners, qhull_options="QJ"), np.random.default_rng(0)
    triangles = _cut_up(corners[hull.simplices], PATCH * tolerance)
    patches, middle = triangles.mean(axis=1), corners[hull.vertices].mean(axis=0)
    sizes = np.linalg.norm(triangles - patches[:, None], axis=2).max(axis=1) + 1e-6 * tolerance
    ends = rng.choice(patches, (2, CANDIDATES))
    ends[1, ::2] = middle
    centres = ends[0] + rng.random((CANDIDATES, 1)) * (ends[1] - ends[0])
    depths = [-(part @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=1) for part in np.array_split(centres, 10)]
    radii, balls = np.concatenate(depths) + tolerance, []
    left = np.argsort(-np.linalg.norm(patches - middle, axis=1))
    while len(left):
        holding = np.flatnonzero(np.linalg.norm(centres - patches[left[0]], axis=1) + sizes[left[0]] <= radii)
        centre, radius = patches[left[0]], tolerance
        if len(holding):
            nearby = left[np.linalg.norm(patches[left] - centre, axis=1) < 2 * radii[holding].max()]
            some = rng.choice(nearby, COUNTED)
            held = np.linalg.norm(centres[holding, None] - patches[some], axis=2) + sizes[some] <= radii[holding, None]
            best = holding[held.sum(axis=1).argmax()]
            centre, radius = centres[best], radii[best]
        needed = np.linalg.norm(patches[left] - centre, axis=1) + sizes[left]
        balls.append([*centre, needed[needed <= radius].max()])
        left = left[needed > radius]
    return np.array(balls)


def _cut_up(triangles: np.ndarray, longest: float) -> np.ndarray:
    done = []
    while len(triangles):
        lengths = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
        done.append(triangles[small := lengths.max(axis=1) <= longest])
        order = (lengths.argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles, order[:, :, None], 1)[~small].swapaxes(0, 1)
        triangles = np.concatenate([np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)])
    return np.concatenate(done)
