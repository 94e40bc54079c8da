"""trajectories.png: the sampler's draws, the samples by route, the best plan and the surroundings."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sbto_dist.plan.distinct import draws_note, headline
from sbto_dist.plan.result import Result
from sbto_dist.problem.scene import Scene
from sbto_dist.report.shapes import View, draw_shape

ROUTE_COLOURS = ("#0969da", "#e16f24", "#2da44e", "#a475f9", "#12a5b5", "#bf3989")
OTHER_COLOUR, BEST_COLOUR = "#8c959f", "#cf222e"
DRAW_COLOUR = "#6e9fd6"
MOST_LINES = 500
MOST_PANELS = 8
POSES = 8


def draw_result(result: Result, scene: Scene | None) -> Figure:
    # A label with two dollar signs is a user's text, not a formula.
    with matplotlib.rc_context({"text.parse_math": False}):
        if scene is None:
            figure = _against_time(result)
        elif scene.position(result.states[:1]).shape[-1] == 3:
            figure = _three_views(result, scene)
        else:
            figure = _plan_view(result, scene)
        figure.suptitle(f"{headline(result)}\n{draws_note(result, scene)}".strip(), wrap=True)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=4, frameon=False, fontsize=9
        )
    return figure


def route_colour(label: int) -> str:
    return ROUTE_COLOURS[label] if 0 <= label < len(ROUTE_COLOURS) else OTHER_COLOUR


def shown_samples(result: Result, most: int) -> np.ndarray:
    """The first feasible samples, and the best of each route however rare it is."""
    return np.union1d(np.flatnonzero(result.feasible)[:most], result.leaders)


def cloud(result: Result, most: int) -> np.ndarray | None:
    """The states of the first draws; None if there are none, or if they are the samples themselves."""
    return None if result.draws is None or result.diagnostics["finish"] == "none" else result.draws[:most]


def outline_at(result: Result, scene: Scene, step: int) -> list[np.ndarray]:
    """The lines of the robot at a step of the best plan."""
    assert scene.outline is not None
    control = result.controls[result.best, min(step, result.controls.shape[1] - 1)]
    return list(scene.outline(result.states[result.best, step], control))


def phase_changes(result: Result) -> list[int]:
    """The steps at which one phase gives way to the next."""
    return result.diagnostics.get("phases", [])[1:-1]


def _samples(axes: Axes, result: Result, curves: np.ndarray, draws: np.ndarray | None) -> None:
    """Curves (M, points, 2), coloured by route, over a cloud of `draws`."""
    if draws is not None:
        axes.add_collection(LineCollection(list(draws), colors=DRAW_COLOUR, lw=0.6, alpha=0.15, zorder=2))
        axes.plot([], [], color=DRAW_COLOUR, linewidth=5, alpha=0.5, label="the sampler's draws")
    shown = shown_samples(result, MOST_LINES)
    colours = [route_colour(label) for label in result.modes[shown]]
    axes.add_collection(LineCollection(list(curves[shown]), colors=colours, lw=1, alpha=0.25, zorder=3))
    axes.plot(*curves[result.best].T, color=BEST_COLOUR, linewidth=2, label="best plan", zorder=5)
    if changes := phase_changes(result):
        style: Any = {"color": "white", "markeredgecolor": BEST_COLOUR, "markersize": 5, "zorder": 7}
        axes.plot(*curves[result.best, changes].T, "D", label="a new phase", **style)
    for route in result.routes[: len(ROUTE_COLOURS)]:
        label = f"route {route.label}: {route.share:.0%}, cost {route.cost:.3g}"
        label += "" if route.mass is None else f", mass {route.mass:.0%}"
        axes.plot(*curves[route.best].T, color=route_colour(route.label), lw=1.5, label=label, zorder=4)
    if others := result.routes[len(ROUTE_COLOURS) :]:
        share = sum(route.share for route in others)
        axes.plot([], [], color=OTHER_COLOUR, label=f"other routes: {share:.0%}")
    if stray := np.sum(result.feasible & (result.modes < 0)):
        axes.plot([], [], color=OTHER_COLOUR, label=f"not clear, so on no route: {stray}")


def _view(axes: Axes, result: Result, scene: Scene, view: View) -> None:
    for shape in scene.shapes:
        draw_shape(axes, shape, view)
    draws = cloud(result, MOST_LINES)
    draws = None if draws is None else scene.position(draws)[..., list(view)]
    _samples(axes, result, scene.position(result.states)[..., list(view)], draws)
    if "source_mean" in result.diagnostics:
        source = scene.position(np.array(result.diagnostics["source_mean"]))[:, list(view)]
        axes.plot(*source.T, "--", color="#57606a", linewidth=1.2, label="source mean", zorder=4)
    axes.set(xlabel=scene.axes[view[0]], ylabel=scene.axes[view[1]], aspect="equal")
    axes.autoscale_view()


def _pose(axes: Axes, result: Result, scene: Scene, view: View, step: int, alpha: float = 1.0) -> None:
    for line in outline_at(result, scene, step):
        points = line[:, list(view)].T
        if len(line) > 2 and np.allclose(line[0], line[-1]):
            axes.fill(*points, facecolor="#80ccff", edgecolor="#0a3069", alpha=alpha, zorder=4)
        else:
            axes.plot(*points, "o" if len(line) == 1 else "-", color="#0a3069", markersize=4, lw=1, zorder=6)


def pose_steps(result: Result) -> list[int]:
    return np.linspace(0, result.controls.shape[1], POSES).round().astype(int).tolist()


def _plan_view(result: Result, scene: Scene) -> Figure:
    view = (1, 0) if scene.rows_down else (0, 1)
    figure = Figure((9, 9.5 if scene.outline else 8), layout="constrained")
    rows = [["plan"] * 4] * 3 + ([list("0123"), list("4567")] if scene.outline else [])
    panels = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    plan = panels.pop("plan")
    _view(plan, result, scene, view)
    plan.yaxis.set_inverted(scene.rows_down)
    steps = pose_steps(result) if scene.outline else []
    for step in steps:
        _pose(plan, result, scene, view, step, alpha=0.3)
    for axes, step in zip(panels.values(), steps, strict=True):
        for shape in scene.shapes:
            draw_shape(axes, shape, view, step)
        _pose(axes, result, scene, view, step)
        axes.set(xlim=plan.get_xlim(), ylim=plan.get_ylim(), aspect="equal")
        axes.set(xticks=[], yticks=[], title=f"step {step}")
    return figure


def _three_views(result: Result, scene: Scene) -> Figure:
    figure = Figure((13, 8), layout="constrained")
    panels = figure.subplot_mosaic([["top", "front"], ["side", "front"]], width_ratios=[2.4, 1])
    for name, view in (("side", (0, 2)), ("top", (0, 1)), ("front", (1, 2))):
        _view(panels[name], result, scene, view)
        for step in pose_steps(result) if scene.outline else ():
            _pose(panels[name], result, scene, view, step)
        panels[name].set_title(name)
    return figure


def by_step(values: np.ndarray) -> np.ndarray:
    """Curves (M, steps, 2) of one variable's values."""
    return np.stack(np.broadcast_arrays(np.arange(values.shape[1]), values), axis=2)


def _against_time(result: Result) -> Figure:
    columns = [values[:, :, :MOST_PANELS] for values in (result.states, result.controls)]
    count = max(values.shape[2] for values in columns)
    figure = Figure((11, 1.8 * count + 1.5), layout="constrained")
    grid = figure.subplots(count, 2, squeeze=False, sharex=True)
    for letter, values, column in zip("xu", columns, grid.T, strict=True):
        draws = cloud(result, MOST_LINES) if letter == "x" else None
        for index, axes in enumerate(column):
            if index >= values.shape[2]:
                axes.remove()
                continue
            own = None if draws is None else by_step(draws[:, :, index])
            _samples(axes, result, by_step(values[:, :, index]), own)
            axes.set_ylabel(f"{letter}[{index}]")
        column[values.shape[2] - 1].set_xlabel("step")
        column[values.shape[2] - 1].tick_params(labelbottom=True)
    return figure
