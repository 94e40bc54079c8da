"""A scene's shapes in an interactive figure."""

from html import escape

import numpy as np
import plotly.graph_objects as go

from sbto_dist.collision.solids import SQUARE, Box, Capsule, Polygon, Sphere, Triangles, Tube, TurnedBox
from sbto_dist.problem.scene import Ground, Marker, Shape
from sbto_dist.report.shapes import MARKS, SOIL, WALL, silhouette

OPACITY = {"obstacle": 0.4, "limit": 0.08, "hazard": 0.2}
TURN = np.linspace(0, 2 * np.pi, 25)
_RINGS = ((0, 0), (1, 0), (1, 1), (0, 1))
"""The size and height of each square in a cube's surface, from the middle of its floor to that of its lid."""
CUBE = np.stack([np.column_stack([0.5 + size * (SQUARE - 0.5), np.full(5, z)]) for size, z in _RINGS])


def add_shape(figure: go.Figure, shape: Shape, order: list[int]) -> None:
    """`order` lists the scene's coordinates as the figure's axes take them."""
    if isinstance(shape, Marker):
        _add_marker(figure, shape, order)
    elif isinstance(shape, Triangles) and len(order) == 3:
        (x, y, z) = shape.corners.reshape(-1, 3).T
        (i, j, k) = np.arange(3 * len(shape.corners)).reshape(-1, 3).T
        figure.add_mesh3d(
            x=x, y=y, z=z, i=i, j=j, k=k, color="#57606a", opacity=OPACITY["obstacle"], hoverinfo="skip"
        )
    elif len(order) == 3:
        _add_surface(figure, shape)
    else:
        _add_patch(figure, shape, order)


def _add_marker(figure: go.Figure, marker: Marker, order: list[int]) -> None:
    place = dict(zip("xyz", np.asarray(marker.point, float)[order].tolist(), strict=False))
    kind = go.Scatter3d if len(order) == 3 else go.Scatter
    colour, label = MARKS[marker.kind][2], escape(marker.label)
    style = {"size": 20 - 4 * len(order), "color": colour, "line": {"color": "black", "width": 1}}
    points = {axis: [value] for axis, value in place.items()}
    figure.add_trace(kind(**points, mode="markers", marker=style, name=label, showlegend=False))
    if not label:
        return
    # On a white tag, so that it can be read over a wall or a bundle of plans.
    tag = place | {"text": label, "bgcolor": "white", "bordercolor": "#57606a", "borderpad": 2}
    tag |= {"showarrow": False, "yshift": 22, "font": {"size": 14, "color": "#1f2328"}}
    if len(order) == 3:
        figure.layout.scene.annotations += (tag,)
    else:
        figure.add_annotation(tag)


def _add_patch(figure: go.Figure, shape: Shape, order: list[int]) -> None:
    if isinstance(shape, TurnedBox | Capsule | Polygon):
        edge = "L".join(f"{x},{y}" for x, y in silhouette(shape, order))
        figure.add_shape(type="path", path=f"M{edge}Z", fillcolor=WALL, line_width=0, layer="below")
        return
    if isinstance(shape, Box):
        kind, corners, opacity = "rect", np.array([shape.low, shape.high]), 1.0
    elif isinstance(shape, Sphere):
        kind, opacity = "circle", OPACITY[shape.role]
        corners = np.add.outer([-shape.radius, shape.radius], shape.centre)
    else:
        return
    (x0, y0), (x1, y1) = corners[:, order]
    # An edge of the same colour closes the seams between the cells of a wall.
    style = {"fillcolor": WALL, "line": {"color": WALL, "width": 1}, "opacity": opacity}
    figure.add_shape(type=kind, x0=x0, y0=y0, x1=x1, y1=y1, layer="below", **style)


def _add_surface(figure: go.Figure, shape: Shape) -> None:
    colour, opacity = "#57606a", OPACITY[getattr(shape, "role", "obstacle")]
    ring = np.stack([np.cos(TURN), np.sin(TURN), 0 * TURN], axis=1)
    match shape:
        case Sphere(centre, radius):
            ball = np.stack([np.sin(a) * ring + [0, 0, np.cos(a)] for a in TURN[:13]])
            points = np.add(centre, radius * ball)
        case Tube(start, end, radius):
            across = np.linalg.svd(np.subtract(end, start)[None])[2][1:]
            points = np.array([start, end])[:, None] + radius * ring[:, :2] @ across
        case Capsule(start, end, radius):
            along = np.subtract(end, start)
            axes = np.linalg.svd(along[None])[2]
            axes[0] *= np.copysign(1, axes[0] @ along)
            angles = [*TURN[:7], *TURN[6:13]]
            normals = [np.cos(a) * axes[0] + np.sin(a) * ring[:, :2] @ axes[1:] for a in angles]
            points = np.array([end] * 7 + [start] * 7)[:, None] + radius * np.stack(normals)
        case Box(low, high):
            points = np.add(low, np.subtract(high, low) * CUBE)
        case TurnedBox():
            points = shape.place(CUBE)
        case Ground(x, y, height):
            points, colour = np.stack([*np.meshgrid(x, y, indexing="ij"), height], axis=2), SOIL
    x, y, z = np.moveaxis(points, 2, 0)
    style = {"colorscale": [colour, colour], "showscale": False, "opacity": opacity}
    figure.add_surface(x=x, y=y, z=z, hoverinfo="skip", **style)
