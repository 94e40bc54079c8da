"""Solids that contain a geom, and whose distances have a closed form: spheres, capsules and boxes."""

from functools import lru_cache
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from sbto_dist.collision.distances import Core
from sbto_dist.collision.geoms import Geom, mesh_vertices

PLANE, SLAB, POINT, SEGMENT, BOX = -2, -1, 0, 1, 2
"""The rank of a core. A slab is a box of which only two faces are tested: those across its first axis."""
PIECES = 6
"""The capsules that cover a mesh between them."""
PADDING = 0.01
"""Of a mesh's radius; see `Cover.padding`."""
ALONG_X, ALONG_Z = np.eye(3), np.eye(3)[[2, 0, 1]]


class Cover(NamedTuple):
    """In the geom's own frame."""

    wholes: tuple[Core, ...]
    """Each contains all of the geom."""
    pieces: Core | None
    """Stacked capsules that contain it between them, more tightly."""
    padding: float
    """The gap between pieces from which they count alone. In overlap they would understate the depth."""


class CoverKind(NamedTuple):
    """What fixes the formula for a cover's distances."""

    ranks: tuple[int, ...]
    exact: bool


def cover_of(model: mujoco.MjModel, geom: int) -> tuple[CoverKind, Cover]:
    size = model.geom_size[geom]

    def whole(ranks: tuple[int, ...], exact: bool, *cores: Core) -> tuple[CoverKind, Cover]:
        return CoverKind(ranks, exact), Cover(cores, None, 0.0)

    match Geom(int(model.geom_type[geom])):
        case Geom.mjGEOM_PLANE:
            return whole((PLANE,), True, _core(ALONG_Z))
        case Geom.mjGEOM_SPHERE:
            return whole((POINT,), True, _core(radius=size[0]))
        case Geom.mjGEOM_CAPSULE:
            return whole((SEGMENT,), True, _core(ALONG_Z, (size[1], 0, 0), size[0]))
        case Geom.mjGEOM_BOX:
            return whole((BOX,), True, _core(half=size))
        case Geom.mjGEOM_CYLINDER:
            side, ends = _core(ALONG_Z, (size[1], 0, 0), size[0]), _core(ALONG_Z, size[[1, 0, 0]])
            return whole((SEGMENT, SLAB), False, side, ends)
        case Geom.mjGEOM_ELLIPSOID:
            order = np.argsort(-size)
            longest, middle, _ = size[order]
            rounded = _core(np.eye(3)[order], (longest - middle, 0, 0), middle)
            return whole((SEGMENT, BOX), False, rounded, _core(half=size))
        case Geom.mjGEOM_MESH:
            return _mesh_cover(mesh_vertices(model, geom).tobytes())
    centre, half = np.split(model.geom_aabb[geom], 2)
    return whole((BOX,), False, _core(half=half)._replace(centre=centre))


def standing_gap(model: mujoco.MjModel, a: int, b: int) -> float:
    """The gap between two geoms along the one hinge that joins their bodies, which no angle changes; else -inf.

    An arm's first link turns a hair above its base, where the two covers would always overlap.
    """
    base, link = sorted(model.body_weldid[model.geom_bodyid[[a, b]]])
    joint = model.body_jntadr[link]
    joined = model.body_weldid[model.body_parentid[link]] == base and model.body_jntnum[link] == 1
    if not joined or model.jnt_type[joint] != mujoco.mjtJoint.mjJNT_HINGE.value:
        return -np.inf
    if Geom.mjGEOM_PLANE.value in model.geom_type[[a, b]]:
        return -np.inf
    data, spans = mujoco.MjData(model), []
    mujoco.mj_kinematics(model, data)
    for geom in (a, b):
        axis = data.xaxis[joint] @ data.geom_xmat[geom].reshape(3, 3)
        centre, half = np.split(model.geom_aabb[geom], 2)
        heights = centre @ axis + np.array([-1, 1]) * (half @ np.abs(axis))
        if model.geom_type[geom] == Geom.mjGEOM_MESH.value:
            heights = mesh_vertices(model, geom) @ axis
        spans.append(data.geom_xpos[geom] @ data.xaxis[joint] + np.array([heights.min(), heights.max()]))
    return float(max(spans[0][0] - spans[1][1], spans[1][0] - spans[0][1]))


def _core(axes: np.ndarray = ALONG_X, half: object = (0, 0, 0), radius: float = 0.0) -> Core:
    return Core(np.zeros(3), axes, np.array(half, float), np.array(radius, float))


@lru_cache(maxsize=256)
def _mesh_cover(stored: bytes) -> tuple[CoverKind, Cover]:
    """MuJoCo collides a mesh's convex hull. That is cut into cells, the worst covered first, each in a capsule."""
    vertices = np.frombuffer(stored).reshape(-1, 3)
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    box = _core(half=(high - low) / 2)._replace(centre=(low + high) / 2)
    radius = float(np.linalg.norm(high - low)) / 2
    hull = ConvexHull(vertices / radius, qhull_options="QJ")
    faces = hull.equations[:: -(-len(hull.equations) // 200)]
    cells = [_fitted(hull.points[hull.vertices], faces)]
    whole = cells[0].capsule(radius)
    while len(cells) < PIECES:
        worst = cells.pop(int(np.argmax([cell.bulge for cell in cells])))
        cells += [_fitted(half, faces) for half in _halves(worst.corners)]
    beyond = faces[:, :3] @ box.centre / radius + np.abs(faces[:, :3]) @ box.half / radius + faces[:, 3]
    if beyond.max() < max(cell.bulge for cell in cells):
        return CoverKind((BOX,), False), Cover((box,), None, 0.0)
    pieces = Core(*map(np.stack, zip(*(cell.capsule(radius) for cell in cells), strict=True)))
    return CoverKind((SEGMENT,), False), Cover((whole,), pieces, PADDING * radius)


class _Cell(NamedTuple):
    corners: np.ndarray
    ends: np.ndarray
    radius: float
    bulge: float
    """How far its capsule stands out of the hull."""

    def capsule(self, scale: float) -> Core:
        reach = (self.ends[1] - self.ends[0]) / 2
        axes, length = np.linalg.svd(reach[None])[2], np.linalg.norm(reach)
        # The hull's vertices were joggled, by far less than this.
        radius = (self.radius + 1e-7) * scale
        return _core(axes, (length * scale, 0, 0), radius)._replace(centre=self.ends.mean(axis=0) * scale)


def _fitted(corners: np.ndarray, faces: np.ndarray) -> _Cell:
    """Whatever ends the optimiser finds, the radius reaches every corner."""

    def measured(flat: np.ndarray) -> _Cell:
        ends = flat.reshape(2, 3)
        start, along = ends[0], ends[1] - ends[0]
        shares = np.clip((corners - start) @ along / (along @ along + 1e-300), 0, 1)
        radius = float(np.sqrt(np.max(np.sum((corners - start - shares[:, None] * along) ** 2, axis=1))))
        return _Cell(corners, ends, radius, float(np.max(ends @ faces[:, :3].T + faces[:, 3])) + radius)

    centre, axis = _long_axis(corners)
    ends = (centre + np.outer([-0.25, 0.25], axis) * np.ptp(corners @ axis)).ravel()
    for size in (0.2, 0.05):
        options = {"initial_simplex": ends + size * np.eye(7, 6), "xatol": 1e-3, "fatol": 1e-3}
        ends = minimize(lambda x: measured(x).bulge, ends, method="Nelder-Mead", options=options).x
    return measured(ends)


def _long_axis(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of a cell, and the direction in which it is longest."""
    axes = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)[2]
    places = corners @ axes.T
    return (places.min(axis=0) + places.max(axis=0)) / 2 @ axes, axes[np.ptp(places, axis=0).argmax()]


def _halves(corners: np.ndarray) -> list[np.ndarray]:
    centre, axis = _long_axis(corners)
    heights = (corners - centre) @ axis
    edges = ConvexHull(corners, qhull_options="QJ").simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    a, b = np.unique(np.sort(edges[heights[edges].prod(axis=1) < 0], axis=1), axis=0).T
    cuts = corners[a] + (heights[a] / (heights[a] - heights[b]))[:, None] * (corners[b] - corners[a])
    return [np.vstack([corners[side * heights >= 0], cuts]) for side in (1, -1)]
