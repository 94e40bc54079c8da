"""Cutting a polygon into convex pieces of three or four corners."""

import numpy as np

from sbto_dist.errors import ProblemError

MOST_CORNERS = 2000
"""The work grows with their square."""
STRAIGHT = 1e-12
"""The sine of a turn that is none."""


def fan(count: int) -> np.ndarray:
    """Triangles that contain any polygon of so many corners between them, and no more if it is convex."""
    return np.array([(0, i, i + 1, i + 1) for i in range(1, count - 1)])


def quadrilaterals(points: np.ndarray) -> np.ndarray:
    """(pieces, 4): the numbers of their corners, by clipping ears. A triangle's last corner is there twice.

    Where the outline runs out and back, that is a wall of no thickness, whose two ends are each there twice.
    """
    if len(points) > MOST_CORNERS:
        raise ProblemError(f"a Polygon may have {MOST_CORNERS} points, but has {len(points)}")
    points = points - points[0]
    ring = np.flatnonzero((points != np.roll(points, 1, axis=0)).any(axis=1))
    if len(ring) < 3:
        raise ProblemError("a Polygon needs three different points")
    if _crosses_itself(points[ring]):
        raise ProblemError("a Polygon's edges cross: list its points in order round its edge")
    ring = ring if _cross(points[ring], points[np.roll(ring, -1)]).sum() > 0 else ring[::-1]
    pieces, walls = [], []
    while len(ring) > 2:
        turns = _turns(points[ring])
        if (np.abs(turns) <= STRAIGHT).any():
            place = np.abs(turns).argmin()
            before, tip, after = ring[(place + np.arange(-1, 2)) % len(ring)]
            ways = points[[before, after]] - points[tip]
            if ways[0] @ ways[1] > 0:
                walls.append((tip, (before, after)[np.linalg.norm(ways, axis=1).argmin()]))
            ring = np.delete(ring, place)
            continue
        ears = (
            (i + np.arange(-1, size - 1)) % len(ring) for size in (4, 3) for i in np.flatnonzero(turns > 0)
        )
        ear = next((ear for ear in ears if _is_ear(points[ring], ear, turns < 0)), None)
        if ear is None:
            raise ProblemError("a Polygon's edges overlap: give each of its parts as a Polygon of its own")
        pieces.append(ring[[*ear[:3], ear[-1]]])
        ring = np.delete(ring, ear[1:-1])
    if not pieces:
        raise ProblemError("a Polygon's points are all on one line; a Capsule of radius 0 is a thin wall")
    for a, b in [*walls, (ring[0], ring[1])]:
        if not _holds(points[np.array(pieces)], points[[a, b]]).any():
            pieces.append(np.array([a, b, b, a]))
    return np.array(pieces)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _holds(pieces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each piece, whose corners go to the left, has all these points in it or on it."""
    slack, edges = STRAIGHT * np.abs(pieces).max(), np.roll(pieces, -1, axis=1) - pieces
    sides = _cross(edges[:, :, None], points - pieces[:, :, None])
    boxed = (pieces.min(axis=1)[:, None] - slack <= points) & (points <= pieces.max(axis=1)[:, None] + slack)
    return np.all(sides >= -slack * np.abs(pieces).max(), axis=(1, 2)) & boxed.all(axis=(1, 2))


def _turns(ring: np.ndarray) -> np.ndarray:
    """The sine of the turn to the left at each corner."""
    edges = np.roll(ring, -1, axis=0) - ring
    edges /= np.linalg.norm(edges, axis=1, keepdims=True) + 1e-300
    return _cross(np.roll(edges, 1, axis=0), edges)


def _is_ear(ring: np.ndarray, ear: np.ndarray, reflex: np.ndarray) -> bool:
    corners = ring[ear]
    if len(ear) > len(ring) or not np.all(_turns(corners) > STRAIGHT):
        return False
    others = ring[reflex][:, None]
    within = np.all(_cross(np.roll(corners, -1, axis=0) - corners, others - corners) >= 0, axis=1)
    return not np.any(within & ~(others == corners).all(axis=2).any(axis=1))


def _crosses_itself(ring: np.ndarray) -> bool:
    edges = np.roll(ring, -1, axis=0) - ring
    sides = _cross(edges[:, None], ring - ring[:, None])
    sides = np.sign(sides) * (np.abs(sides) > STRAIGHT * np.abs(ring).max() ** 2)
    straddled = sides * np.roll(sides, -1, axis=1) < 0
    return bool(np.any(straddled & straddled.T))
