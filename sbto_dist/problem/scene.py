"""What a picture of a problem shows, as plain data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sbto_dist.collision.solids import (
    Box,
    Capsule,
    Cylinder,
    Point,
    Polygon,
    Sphere,
    Triangles,
    Tube,
    TurnedBox,
)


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


Shape = Box | TurnedBox | Capsule | Sphere | Polygon | Cylinder | Triangles | Tube | Ground | Marker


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
