"""What a picture of a problem shows, as plain data. It has no effect on the solution.

Points have two coordinates in a planar scene and three in a spatial one, where z is up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Point = Sequence[float] | np.ndarray
Role = Literal["obstacle", "limit", "hazard"]
"""A solid to keep out of, a boundary to stay within, or a region that is merely costly."""


@dataclass(frozen=True)
class Box:
    """A solid with its sides along the axes."""

    low: Point
    high: Point


@dataclass(frozen=True)
class Sphere:
    """A ball, or a disc in the plane. One that moves has a `track`: its centre at each of T + 1 states."""

    centre: Point
    radius: float
    label: str = ""
    role: Role = "obstacle"
    track: np.ndarray | None = None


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


Shape = Box | Sphere | Tube | Ground | Marker


@dataclass(frozen=True)
class Scene:
    """
    Attributes:
        position: States (..., n) -> the points (..., 2 or 3) that trace a trajectory.
        shapes: The surroundings.
        axes: The name of each coordinate.
        outline: (state, control) -> polylines, each (k, 2 or 3), that draw the robot in that pose.
            A polyline of one point is a dot; a closed one may be filled.
        rows_down: The first coordinate runs down the page and the second across, as in a map file.
    """

    position: Callable[[np.ndarray], np.ndarray]
    shapes: Sequence[Shape] = ()
    axes: Sequence[str] = ("x", "y", "z")
    outline: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]] | None = None
    rows_down: bool = False
