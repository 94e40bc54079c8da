"""What a picture of a problem shows, as plain data. Its solids also serve `signed_distance`.

Points have two coordinates in a planar scene and three in a spatial one, where z is up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Point = Any
"""A sequence or an array of coordinates."""
Role = Literal["obstacle", "limit", "hazard"]
"""A solid to keep out of, a boundary to stay within, or a region that is merely costly."""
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
class Ground:
    """A height field: `height[i, j]` is z at `(x[i], y[j])`."""

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    label: str = ""


@dataclass(frozen=True)
class Marker:
    point: Point
    label: str
    kind: Literal["start", "goal", "waypoint"] = "waypoint"


Shape = Box | TurnedBox | Capsule | Sphere | Polygon | Cylinder | Tube | Ground | Marker


@dataclass(frozen=True)
class Scene:
    """
    Attributes:
        position: States (..., n) -> the points (..., 2 or 3) that trace a trajectory.
        shapes: The surroundings. A `World` among them stands for its solids.
        axes: The name of each coordinate.
        outline: (state, control) -> polylines, each (k, 2 or 3), that draw the robot in that pose.
            A polyline of one point is a dot; a closed one may be filled.
        rows_down: The first coordinate runs down the page and the second across, as in a map file.
        clear: States (M, T + 1, n) -> (M,), whether each plan keeps out of obstacles that may be only a cost.
            The count of such plans is then stated wherever that of the feasible ones is, and a plan that
            is not clear is on no route.
    """

    position: Callable[[np.ndarray], np.ndarray]
    shapes: Sequence[Any] = ()
    axes: Sequence[str] = ("x", "y", "z")
    outline: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]] | None = None
    rows_down: bool = False
    clear: Callable[[np.ndarray], np.ndarray] | None = None
