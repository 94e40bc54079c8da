"""report.html: one page that needs no network."""

from collections.abc import Iterable, Iterator
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sbto_dist.plan.distinct import draws_note, headline
from sbto_dist.plan.result import Result
from sbto_dist.problem.scene import Scene
from sbto_dist.report import picture
from sbto_dist.report.solids import add_shape

MOST_LINES = 200
STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:1100px;margin:2em auto;padding:0 1em;color:#1f2328}"
    "td,th{padding:.2em 1.5em .2em 0;text-align:left;border-bottom:1px solid #d0d7de}table{border-collapse:collapse}"
    "pre{background:#f6f8fa;padding:1em;overflow:auto}.warning{background:#fff8c5;padding:.5em 1em}img{max-width:100%}"
    "summary{font-size:1.5em;font-weight:bold;margin:.83em 0;cursor:pointer}"
)


def render_page(
    title: str,
    result: Result,
    scene: Scene | None,
    metrics: list[dict[str, Any]],
    seconds: dict[str, float],
    config: str,
    film: str = "",
) -> str:
    """`film` is a GIF in base64, if there is one."""
    figures = [_against_time(result) if scene is None else _in_space(result, scene), _curves(metrics)]
    plots = [
        figure.update_layout(template="plotly_white", margin={"t": 40, "b": 40}).to_html(
            full_html=False,
            include_plotlyjs=index == 0,
            config={"displaylogo": False, "showSendToCloud": False},
        )
        for index, figure in enumerate(figures)
    ]
    diagnostics = result.diagnostics
    learning = sum(line["learner_seconds"] for line in metrics)
    times = [
        ("all epochs, compiling included", sum(line["seconds"] for line in metrics)),
        ("of which in the learner", learning),
        ("sampling and finishing", seconds["sampling"]),
    ]
    parts = [
        f"<h1>{escape(title)}</h1><p>{headline(result)}.</p><p>{draws_note(result, scene).capitalize()}</p>",
        table("What was tried", ("in this order",), zip(diagnostics.get("tried", ()), strict=True)),
        table("These plans are for one new query", ("name", "value"), diagnostics.get("query", {}).items()),
        *(f'<p class="warning">{escape(warning)}</p>' for warning in diagnostics["warnings"]),
        f'<img alt="the best plan in motion" src="data:image/gif;base64,{film}">' if film else "",
        plots[0],
        table(
            "Routes",
            ("route", "share", "mass", "best cost", "best sample"),
            (
                (
                    r.label,
                    f"{r.share:.1%}",
                    "not estimated" if r.mass is None else f"{r.mass:.1%}",
                    r.cost,
                    r.best,
                )
                for r in result.routes
            ),
        ),
        table("Phases of the best plan", ("phase", "first step", "from", "to"), _phases(result)),
        table(
            "Constraints", ("name", "largest residual of a feasible sample"), diagnostics["residuals"].items()
        ),
        table("Median cost", ("of", "cost"), diagnostics["median_cost"].items()),
        f"<h2>Training</h2>{plots[1] if metrics else '<p>None was needed or asked for.</p>'}",
        table("Time", ("spent on", "seconds"), times),
        f"<details><summary>Config</summary><pre>{escape(config)}</pre></details>",
    ]
    return document(title, parts)


def document(title: str, parts: Iterable[str]) -> str:
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{STYLE}</style>'
    return "\n".join([f'<!doctype html><html lang="en">{head}', *parts]) + "</html>"


def table(title: str, header: Iterable[str], rows: Iterable[tuple[Any, ...]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else escape(str(cell)) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<h2>{title}</h2><table>{line('th', header)}{body}</table>" if body else ""


def _phases(result: Result) -> list[tuple[Any, ...]]:
    steps, times = result.diagnostics.get("phases", []), result.times[result.best].tolist()
    rows = [
        (number, first, times[first], times[last]) for number, (first, last) in enumerate(pairwise(steps))
    ]
    return rows if len(rows) > 1 else []


def _lines(curves: np.ndarray, name: str, colour: str, width: float, **more: Any) -> Any:
    """Curves (M, points, 2 or 3) as one trace."""
    gaps = np.full_like(curves[:, :1], np.nan)
    points = np.concatenate([curves, gaps], axis=1).reshape(-1, curves.shape[2]).astype(np.float32)
    kind = go.Scatter3d if curves.shape[2] == 3 else go.Scatter
    line = {"color": colour, "width": width * (curves.shape[2] - 1), "dash": more.pop("dash", "solid")}
    axes = dict(zip("xyz", points.T, strict=False))
    return kind(**axes, mode="lines", name=name, legendgroup=name, line=line, **more)


def _by_route(result: Result, curves: np.ndarray, draws: np.ndarray | None, **more: Any) -> Iterator[Any]:
    if draws is not None:
        yield _lines(draws, "the sampler's draws", picture.DRAW_COLOUR, 0.6, opacity=0.3, **more)
    shown = picture.shown_samples(result, MOST_LINES)
    groups = np.minimum(result.modes[shown], len(picture.ROUTE_COLOURS))
    for label in np.unique(groups):
        name = {-1: "not clear", len(picture.ROUTE_COLOURS): "other routes"}.get(label, f"route {label}")
        own = curves[shown[groups == label]]
        yield _lines(own, name, picture.route_colour(label), 1, opacity=0.5, **more)
    yield _lines(curves[result.best][None], "best plan", picture.BEST_COLOUR, 3, **more)
    if changes := picture.phase_changes(result):
        marks = _lines(curves[result.best, changes][None], "a new phase", picture.BEST_COLOUR, 1, **more)
        yield marks.update(mode="markers", marker={"symbol": "diamond", "size": 20 - 5 * curves.shape[2]})


def _in_space(result: Result, scene: Scene) -> go.Figure:
    size = scene.position(result.states[:1]).shape[-1]
    order = [1, 0] if scene.rows_down else list(range(size))
    draws = picture.cloud(result, MOST_LINES)
    draws = None if draws is None else scene.position(draws)[..., order]
    figure = go.Figure(list(_by_route(result, scene.position(result.states)[..., order], draws)))
    if "source_mean" in result.diagnostics:
        source = scene.position(np.array(result.diagnostics["source_mean"]))[None][..., order]
        figure.add_trace(_lines(source, "source mean", "#57606a", 1.5, dash="dash"))
    steps = picture.pose_steps(result) if scene.outline else []
    for index, line in enumerate(line for step in steps for line in picture.outline_at(result, scene, step)):
        trace = _lines(line[None][..., order], "poses", "#0a3069", 1.2, showlegend=not index)
        figure.add_trace(trace.update(mode="markers", marker_size=9 - 2 * size) if len(line) == 1 else trace)
    for shape in scene.shapes:
        add_shape(figure, shape, order)
    titles = {f"{'xyz'[i]}axis_title": escape(scene.axes[axis]) for i, axis in enumerate(order)}
    if size == 3:
        return figure.update_layout(
            height=650, scene={"aspectmode": "data", "camera_eye": {"x": 0.6, "y": -2.3, "z": 1.1}, **titles}
        )
    figure.update_yaxes(scaleanchor="x", autorange="reversed" if scene.rows_down else True)
    # Grid lines would be drawn over the walls.
    bare = {"showgrid": False, "zeroline": False, "ticks": "outside"}
    return figure.update_xaxes(**bare).update_yaxes(**bare).update_layout(height=650, **titles)


def _against_time(result: Result) -> go.Figure:
    columns = [values[:, :, : picture.MOST_PANELS] for values in (result.states, result.controls)]
    count = max(values.shape[2] for values in columns)
    figure = make_subplots(count, 2, shared_xaxes=True, column_titles=["states by step", "controls by step"])
    for column, (letter, values) in enumerate(zip("xu", columns, strict=True), 1):
        draws = picture.cloud(result, MOST_LINES) if letter == "x" else None
        for row in range(values.shape[2]):
            own, first = None if draws is None else picture.by_step(draws[:, :, row]), (row, column) == (0, 1)
            for trace in _by_route(result, picture.by_step(values[:, :, row]), own, showlegend=first):
                figure.add_trace(trace, row + 1, column)
            figure.update_yaxes(title=f"{letter}[{row}]", row=row + 1, col=column)
    return figure.update_layout(height=120 + 150 * count)


def _success(metrics: list[dict[str, Any]]) -> go.Figure:
    """Of a family. Each point pools the new queries of some epochs, before they were learned from."""
    figure, pooled = go.Figure(), max(len(metrics) // 40, 1)
    seconds = np.cumsum([line["seconds"] for line in metrics])
    pools = [slice(first, first + pooled) for first in range(0, len(metrics), pooled)]
    for key, name, width in (("solved", "a feasible plan", 5), ("good", "within 5% of the best found", 2)):
        shares = [np.mean([line.get(key, np.nan) for line in metrics[pool]]) for pool in pools]
        figure.add_scatter(x=[seconds[pool][-1] for pool in pools], y=shares, name=name, line_width=width)
    figure.update_yaxes(range=(0, 1.02), tickformat=".0%", title="of unseen queries, with three draws")
    return figure.update_layout(height=380, xaxis_title="seconds of training")


def _curves(metrics: list[dict[str, Any]]) -> go.Figure:
    if any("solved" in line for line in metrics):
        return _success(metrics)
    figure = make_subplots(1, 2, column_titles=["cost by epoch", "loss by epoch"])
    for column, names in enumerate((("mean_cost", "best_cost"), ("control_loss", "corrector_loss")), 1):
        for name in names:
            x, y = np.reshape([(line["epoch"], line[name]) for line in metrics if name in line], (-1, 2)).T
            figure.add_scatter(x=x, y=y, name=name.replace("_", " "), row=1, col=column)
    return figure.update_yaxes(type="log", row=1, col=2).update_layout(height=380)
