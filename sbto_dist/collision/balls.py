"""Balls that hold a solid's surface between them, and stand out of it by no more than a tolerance.

The surface is cut into triangles, until each has a ball of its own that stands out little. So they are small along
edges, and large on faces. Larger balls then each take as many as they can. Where a cover must be finer, it gives up
those, and cuts their triangles further.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import cdist

from sbto_dist.collision.pieces import checked, hulls, longest_first
from sbto_dist.collision.solids import Capsule, Cylinder, Sphere, Triangles

PATCH = 0.45
"""Of the tolerance: how far a triangle's own ball may stand out. With more, the larger balls would fit worse."""
CANDIDATES, COUNTED = 3000, 200
"""The centres to choose from, and the triangles on which their worth is counted."""
SIDES = 48
"""Of the prism round a cylinder."""
CONVEX = 1e-3
"""Of a mesh's size. If no vertex lies deeper in its hull, and their areas agree, it is covered as that."""
FEW_VERTICES, SIMPLER = 128, 0.04
"""A hull with more is simplified, by this share of the tolerance. The work grows with its faces."""
MOST_PRODUCTS = 2_000_000
"""Of points and faces, at once."""

TooCoarseAt = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From balls and how far each stands out: which are to be made finer."""


class BallCover(NamedTuple):
    solid: Any
    balls: np.ndarray
    """(N, 4): their centres and their radii."""
    bulges: np.ndarray
    """How far each may stand out."""
    patches: np.ndarray = np.zeros((0, 3, 3))
    owners: np.ndarray = np.zeros(0, int)
    """The ball that holds each of those triangles."""
    faces: np.ndarray | None = None
    """The planes of a convex solid. A ball may go as deep as they let it."""

    def finer(self, coarse: TooCoarseAt, finest: float) -> "BallCover":
        """Where it is too `coarse`, down to balls that stand out by `finest`."""

        def wanted(balls: np.ndarray, bulges: np.ndarray) -> np.ndarray:
            return (bulges > finest) & coarse(balls, bulges)

        if not (given_up := wanted(self.balls, self.bulges)).any():
            return self
        if not len(self.patches):
            return cover_of(self.solid, finest)
        kept = ~given_up[self.owners]
        patches, balls, bulges = _cut(self.patches[~kept], self.faces, wanted, finest / 2)
        places = np.cumsum(~given_up) - 1
        return self._replace(
            balls=np.vstack([self.balls[~given_up], balls]),
            bulges=np.append(self.bulges[~given_up], bulges),
            patches=np.vstack([self.patches[kept], patches]),
            owners=np.append(places[self.owners[kept]], places[-1] + 1 + np.arange(len(balls))),
        )


def cover_of(solid: Any, tolerance: float) -> BallCover:
    """Of a solid in space."""
    match solid := checked(solid, np):
        case Sphere(centre, radius):
            return BallCover(solid, np.append(centre, radius)[None], np.zeros(1))
        case Capsule(start, end, radius):
            half = float(np.linalg.norm(end - start)) / 2
            count = int(half / np.sqrt(tolerance * (2 * radius + tolerance))) + 2
            radii = np.full(count, np.hypot(radius, half / (count - 1)))
            return BallCover(solid, np.column_stack([np.linspace(start, end, count), radii]), radii - radius)
    triangles, faces = _surface(solid, tolerance)
    fine = PATCH * tolerance
    patches, own, bulges = _cut(triangles, faces, lambda _, bulges: bulges > fine, fine / 2)
    balls, owners = _merged(patches, np.column_stack([own[:, :3], own[:, 3] - bulges]), faces, tolerance)
    return BallCover(solid, balls, balls[:, 3] - _depths(balls[:, :3], faces), patches, owners, faces)


def hull_of(points: np.ndarray) -> Triangles:
    return Triangles(points[ConvexHull(points, qhull_options="QJ").simplices])


def round_a_cylinder() -> np.ndarray:
    """(SIDES, 2): the corners of a polygon that holds the unit circle."""
    turn = np.arange(SIDES) * 2 * np.pi / SIDES
    return np.column_stack([np.cos(turn), np.sin(turn)]) / np.cos(np.pi / SIDES)


def _surface(solid: Any, tolerance: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Its triangles, and its faces if it is convex."""
    points = hulls(solid, np)[0].reshape(-1, 3)
    if isinstance(solid, Cylinder):
        points = (points[:, None] + solid.radius * round_a_cylinder() @ solid.rotation[:, :2].T).reshape(
            -1, 3
        )
    if isinstance(solid, Triangles) and len(points := np.unique(points, axis=0)) < 4:
        return solid.corners, None
    hull = ConvexHull(points, qhull_options="QJ")
    if isinstance(solid, Triangles):
        # An open box has all its vertices on its hull, but lacks some of that.
        inner, size = np.delete(points, hull.vertices, axis=0), np.ptp(points, axis=0).max()
        if abs(_area(solid.corners) / hull.area - 1) > CONVEX or np.any(
            _depths(inner, hull.equations) > CONVEX * size
        ):
            return solid.corners, None
    return points[hull.simplices], _within(hull, SIMPLER * tolerance)


def _within(hull: ConvexHull, error: float) -> np.ndarray:
    """Its faces; or if they are many, those of a simpler hull that lies within it by at most `error`."""
    points = hull.points[hull.vertices]
    kept = np.arange(len(points)) % (len(points) // FEW_VERTICES + 1) == 0
    while True:
        faces = np.unique(ConvexHull(points[kept], qhull_options="QJ").equations.round(7), axis=0)
        beyond = points @ faces[:, :3].T + faces[:, 3]
        if not len(missed := beyond.argmax(axis=0)[beyond.max(axis=0) > error]) or kept[missed].all():
            return faces
        kept[missed] = True


def _area(triangles: np.ndarray) -> float:
    return np.linalg.norm(np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1)), axis=1).sum() / 2


def _in_parts(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, faces: np.ndarray
) -> np.ndarray:
    """Of the points' depths behind all the faces."""
    parts = np.array_split(points, len(points) * len(faces) // MOST_PRODUCTS + 1)
    return np.concatenate([function(-faces[:, 3] - part @ faces[:, :3].T) for part in parts])


def _depths(points: np.ndarray, faces: np.ndarray | None) -> np.ndarray:
    return np.zeros(len(points)) if faces is None else _in_parts(lambda each: each.min(axis=1), points, faces)


def _cut(
    triangles: np.ndarray, faces: np.ndarray | None, coarse: TooCoarseAt, slack: float
) -> list[np.ndarray]:
    """Each is halved for as long as its ball is too `coarse`. Gives the triangles, their balls and their bulges."""
    done = []
    while len(triangles):
        centres = (longest_first(triangles) * np.array([0.4, 0.4, 0.2])[:, None]).sum(axis=1)
        balls = _round(triangles, centres)
        # A fine mesh has many faces, and most of its triangles are small enough as they are.
        again = coarse(balls, bulges := balls[:, 3].copy())
        centres, depths = _sunk(centres[again], faces, slack)
        balls[again] = _round(triangles[again], centres)
        bulges[again] = balls[again, 3] - depths
        again[again.copy()] = coarse(balls[again], bulges[again])
        done.append([each[~again] for each in (triangles, balls, bulges)])
        a, b, top = longest_first(triangles[again]).swapaxes(0, 1)
        triangles = np.vstack([np.stack([end, (a + b) / 2, top], axis=1) for end in (a, b)])
    return [*map(np.concatenate, zip(*done, strict=True))]


def _round(triangles: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.column_stack([centres, np.linalg.norm(triangles - centres[:, None], axis=2).max(axis=1)])


def _sunk(points: np.ndarray, faces: np.ndarray | None, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """For points on the surface: the centres of the largest balls that touch it there from within, and stand out of
    the other faces by at most `slack`. And their depths."""
    if faces is None:
        return points, np.zeros(len(points))

    def steps(depths: np.ndarray) -> np.ndarray:
        normals = faces[depths.argmin(axis=1), :3]
        return (
            normals
            * ((depths + slack) / np.maximum(1 - normals @ faces[:, :3].T, 1e-12)).min(axis=1)[:, None]
        )

    depths = _depths(centres := points - _in_parts(steps, points, faces), faces)
    return np.where(depths[:, None] > 0, centres, points), np.maximum(depths, 0.0)


def _merged(
    patches: np.ndarray, own: np.ndarray, faces: np.ndarray | None, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Greedily, from the outermost triangles. A ball's radius may be its centre's depth and the tolerance.

    `own` has the centre of each one's own ball, and its depth.
    """
    rng, middles = np.random.default_rng(0), patches.mean(axis=1)
    middle, ends = middles.mean(axis=0), rng.choice(middles, (2, CANDIDATES))
    ends[1, ::2] = middle
    centres = ends[0] + rng.random((CANDIDATES, 1)) * (ends[1] - ends[0]) * (faces is not None)
    reaches, nearby = np.append(_depths(centres, faces), own[:, 3]) + tolerance, KDTree(middles)
    centres = np.vstack([centres, own[:, :3]])
    balls, owners = list[Any](), np.full(len(patches), -1)
    for first in np.argsort(-np.linalg.norm(middles - middle, axis=1)).tolist():
        if owners[first] >= 0:
            continue
        holding = cdist(patches[first], centres[:CANDIDATES]).max(axis=0) <= reaches[:CANDIDATES]
        able = np.append(np.flatnonzero(holding), CANDIDATES + first)
        near = np.array(nearby.query_ball_point(middles[first], 2 * reaches[able].max()))
        near = near[owners[near] < 0]
        counts = np.sum(
            cdist(centres[able], middles[rng.choice(near, COUNTED)]) <= reaches[able, None], axis=1
        )
        best = able[counts.argmax()]
        distances = np.linalg.norm(patches[near] - centres[best], axis=2).max(axis=1)
        held = (distances <= reaches[best]) | (near == first)
        owners[near[held]] = len(balls)
        balls.append([*centres[best], distances[held].max()])
    return np.array(balls), owners
