"""A scene's shapes, projected onto two of its axes."""

from typing import Any

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.spatial import ConvexHull

from sbto_dist.collision.solids import Box, Capsule, Polygon, Sphere, Triangles, Tube, TurnedBox
from sbto_dist.problem.scene import Ground, Marker, Shape

View = tuple[int, int]
"""The coordinates that run across and up."""

WALL, SOIL = "#32383f", "#b08d57"
STYLES: dict[str, dict[str, Any]] = {
    "obstacle": {"facecolor": "#7d8590", "edgecolor": "#424a53", "alpha": 0.4},
    "limit": {"fill": False, "edgecolor": "#424a53", "linestyle": ":"},
    "hazard": {"facecolor": "#d4a72c", "alpha": 0.2},
}
MARKS = {"start": ("o", 9, "#1a7f37"), "goal": ("*", 17, "#f2cc0c"), "waypoint": ("D", 8, "#ffffff")}


def silhouette(shape: TurnedBox | Capsule | Polygon, view: Any) -> np.ndarray:
    """Its edge (K, 2), seen along the axis that the view leaves out."""
    if isinstance(shape, Polygon):
        return np.asarray(shape.points, float)[:, list(view)]
    if isinstance(shape, TurnedBox):
        points = shape.place(np.array([*np.ndindex((2,) * len(shape.centre))]))[:, list(view)]
    else:
        turn = np.linspace(0, 2 * np.pi, 48)
        ends = np.array([shape.start, shape.end], float)[:, None, list(view)]
        points = (ends + shape.radius * np.column_stack([np.cos(turn), np.sin(turn)])).reshape(-1, 2)
    # Joggling lets a flat shape through.
    return points[ConvexHull(points, qhull_options="QJ").vertices]


def draw_shape(axes: Axes, shape: Shape, view: View, step: int | None = None) -> None:
    """With no `step`, a moving sphere is drawn at its centre, with its track."""

    def flat(point: object) -> np.ndarray:
        return np.asarray(point, float)[..., list(view)]

    match shape:
        case Box(low, high):
            axes.add_patch(
                patches.Rectangle(tuple(flat(low)), *(flat(high) - flat(low)), color=WALL, linewidth=0.3)
            )
        case TurnedBox() | Capsule() | Polygon():
            axes.add_patch(patches.Polygon(silhouette(shape, view), color=WALL, linewidth=0.3))
        case Triangles(corners):
            axes.add_collection(PolyCollection([*flat(corners)], **STYLES["obstacle"], linewidths=0.2))
        case Sphere(centre, radius, label, role, track):
            at = centre if track is None or step is None else track[step]
            axes.add_patch(patches.Circle(tuple(flat(at)), radius, label=label, **STYLES[role]))
            if track is not None and step is None:
                axes.plot(*flat(track).T, color="#424a53", linewidth=1)
        case Tube(start, end, radius, label, role):
            (a, b), style = flat([start, end]), STYLES[role] | ({"alpha": 0.2} if role == "obstacle" else {})
            if np.allclose(a, b):
                axes.add_patch(patches.Circle(tuple(a), radius, label=label, **style))
            else:
                side = radius * (b - a)[::-1] * [1, -1] / np.linalg.norm(b - a)
                axes.add_patch(
                    patches.Polygon([a + side, b + side, b - side, a - side], label=label, **style)
                )
        case Ground(x, y, height, label) if view[1] == 2:
            along, across = ((x, 1), (y, 0))[view[0]]
            for top in (height.min(axis=across), height.max(axis=across)):
                axes.fill_between(along, height.min() - 0.1, top, color=SOIL, alpha=0.3, lw=0, label=label)
        case Marker(point, label, kind):
            mark, size, colour = MARKS[kind]
            axes.plot(*flat(point), mark, ms=size, color=colour, mec="black", label=label, zorder=6)
