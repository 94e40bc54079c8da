"""A scene's shapes in an interactive figure."""

from html import escape

import numpy as np
import plotly.graph_objects as go

from sbto_dist.problem.scene import SQUARE, Box, Capsule, Ground, Marker, Shape, Sphere, Tube, TurnedBox
from sbto_dist.report.shapes import MARKS, silhouette

OPACITY = {"obstacle": 0.4, "limit": 0.08, "hazard": 0.2}
TURN = np.linspace(0, 2 * np.pi, 25)
CUBE = np.stack(
    [
        np.column_stack([0.5 + size * (SQUARE - 0.5), np.full(5, z)])
        for size, z in ((0, 0), (1, 0), (1, 1), (0, 1))
    ]
)


def add_shape(figure: go.Figure, shape: Shape, order: list[int]) -> None:
    """`order` lists the scene's coordinates as the figure's axes take them."""
    if isinstance(shape, Marker):
        _add_marker(figure, shape, order)
    elif len(order) == 3:
        _add_surface(figure, shape)
    else:
        _add_patch(figure, shape, order)


def _add_marker(figure: go.Figure, marker: Marker, order: list[int]) -> None:
    place = dict(zip("xyz", np.asarray(marker.point, float)[order].tolist(), strict=False))
    kind = go.Scatter3d if len(order) == 3 else go.Scatter
    style = {
        "size": 20 - 4 * len(order),
        "color": MARKS[marker.kind][2],
        "line": {"color": "black", "width": 1},
    }
    points = {axis: [value] for axis, value in place.items()}
    figure.add_trace(
        kind(**points, mode="markers", marker=style, name=escape(marker.label), showlegend=False)
    )
    if not marker.label:
        return
    # On a white tag, so that it can be read over a wall or a bundle of plans.
    tag = place | {"text": escape(marker.label), "bgcolor": "white", "bordercolor": "#57606a", "borderpad": 2}
    tag |= {"showarrow": False, "yshift": 22, "font": {"size": 14, "color": "#1f2328"}}
    if len(order) == 3:
        figure.layout.scene.annotations += (tag,)
    else:
        figure.add_annotation(tag)


def _add_patch(figure: go.Figure, shape: Shape, order: list[int]) -> None:
    if isinstance(shape, TurnedBox | Capsule):
        edge = "L".join(f"{x},{y}" for x, y in silhouette(shape, order))
        figure.add_shape(type="path", path=f"M{edge}Z", fillcolor="#32383f", line_width=0, layer="below")
        return
    if isinstance(shape, Box):
        kind, corners, opacity = "rect", np.array([shape.low, shape.high]), 1.0
    elif isinstance(shape, Sphere):
        kind, corners, opacity = (
            "circle",
            np.add.outer([-shape.radius, shape.radius], shape.centre),
            OPACITY[shape.role],
        )
    else:
        return
    (x0, y0), (x1, y1) = corners[:, order]
    figure.add_shape(
        type=kind,
        x0=x0,
        y0=y0,
        x1=x1,
        y1=y1,
        fillcolor="#32383f",
        opacity=opacity,
        # An edge of the same colour closes the seams between the cells of a wall.
        line={"color": "#32383f", "width": 1},
        layer="below",
    )


def _add_surface(figure: go.Figure, shape: Shape) -> None:
    colour, opacity = "#57606a", OPACITY[getattr(shape, "role", "obstacle")]
    ring = np.stack([np.cos(TURN), np.sin(TURN), 0 * TURN], axis=1)
    match shape:
        case Sphere(centre, radius):
            points = np.add(
                centre, radius * np.stack([np.sin(a) * ring + [0, 0, np.cos(a)] for a in TURN[:13]])
            )
        case Tube(start, end, radius):
            across = np.linalg.svd(np.subtract(end, start)[None])[2][1:]
            points = np.array([start, end])[:, None] + radius * ring[:, :2] @ across
        case Capsule(start, end, radius):
            along = np.subtract(end, start)
            axes = np.linalg.svd(along[None])[2]
            axes[0] *= np.copysign(1, axes[0] @ along)
            rings = [(end, a) for a in TURN[:7]] + [(start, a) for a in TURN[6:13]]
            points = np.stack(
                [at + radius * (np.cos(a) * axes[0] + np.sin(a) * ring[:, :2] @ axes[1:]) for at, a in rings]
            )
        case Box(low, high):
            points = np.add(low, np.subtract(high, low) * CUBE)
        case TurnedBox():
            points = shape.place(CUBE)
        case Ground(x, y, height):
            points, colour = np.stack([*np.meshgrid(x, y, indexing="ij"), height], axis=2), "#b08d57"
    x, y, z = np.moveaxis(points, 2, 0)
    figure.add_surface(
        x=x, y=y, z=z, colorscale=[colour, colour], showscale=False, opacity=opacity, hoverinfo="skip"
    )
