"""The solids of worlds, bodies and pictures. Points have two coordinates or three, and then z is up."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sbto_dist import checks
from sbto_dist.errors import ProblemError

Point = Any
"""A sequence or an array of coordinates."""
Role = Literal["obstacle", "limit", "hazard"]
"""A solid to keep out of, a boundary to stay within, or a region that is merely costly."""
VAST = 1e5
"""The side of the box that stands for a plane."""
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])


@dataclass(frozen=True)
class Box:
    """A solid with its sides along the axes."""

    low: Point
    high: Point


@dataclass(frozen=True)
class TurnedBox:
    """A box of full side lengths `size`. `rotation` is a matrix whose columns are its axes, or in 2D an angle."""

    centre: Point
    size: Point
    rotation: Any

    def place(self, corners: np.ndarray) -> np.ndarray:
        """Where points (..., 2 or 3) of the unit cube lie, if that is stretched onto this box."""
        turn = np.asarray(self.rotation, float)
        if not turn.ndim:
            turn = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        return np.asarray(self.centre) + (np.asarray(self.size) * (corners - 0.5)) @ turn.T

    def outline(self) -> np.ndarray:
        """In 2D, its edge as a closed polyline, for `Scene.outline`."""
        return self.place(SQUARE)


@dataclass(frozen=True)
class Capsule:
    """All that is within `radius` of a segment."""

    start: Point
    end: Point
    radius: float


@dataclass(frozen=True)
class Sphere:
    """A ball, or a disc in the plane. One that moves has a `track`: its centre at each of T + 1 states."""

    centre: Point
    radius: float
    label: str = ""
    role: Role = "obstacle"
    track: np.ndarray | None = None


@dataclass(frozen=True)
class Polygon:
    """In the plane, by its corners in order, either way round. It need not be convex."""

    points: Any


@dataclass(frozen=True)
class Cylinder:
    """With flat ends, along its own z. `rotation` is a matrix whose columns are its axes."""

    centre: Point
    radius: float
    height: float
    rotation: Any = None

    def tube(self) -> "Tube":
        reach = self.height / 2 * np.asarray(np.eye(3) if self.rotation is None else self.rotation)[:, 2]
        return Tube(self.centre - reach, self.centre + reach, self.radius)


@dataclass(frozen=True)
class Tube:
    """A straight cylinder."""

    start: Point
    end: Point
    radius: float
    label: str = ""
    role: Role = "obstacle"


@dataclass(frozen=True)
class Triangles:
    """A surface in space, by its corners (N, 3, 3). It has no inside."""

    corners: Any


@dataclass(frozen=True)
class Plane:
    """All that lies behind the plane through `point`, whose `normal` points to the free side."""

    point: Point
    normal: Point

    def parts(self) -> list[TurnedBox]:
        """As a `World` holds it: one vast box."""
        point, normal = (checks.numbers(f"a Plane's {name}", value) for name, value in vars(self).items())
        if point.shape not in ((2,), (3,)) or normal.shape != point.shape or not normal.any():
            raise ProblemError(
                "a Plane's point and normal must both have 2 entries or 3, and the normal a length"
            )
        return [slab(point, normal, VAST)]


def slab(point: np.ndarray, normal: np.ndarray, depth: float) -> TurnedBox:
    """A box that stands for a plane, and reaches so far behind it."""
    axes = np.linalg.svd(normal[None])[2][::-1]
    size = np.append(np.full(len(point) - 1, VAST), depth)
    return TurnedBox(point - depth / 2 * normal / np.linalg.norm(normal), size, axes.T)
