"""A controller's report: the learning curve, its trials, the worst cases by parameter, and a film."""

import base64
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbto_dist.control.closing import ClosedLoop
from sbto_dist.control.trial import Trial, summary_of
from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.report.page import document, table
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.trial_files import read_trial

POINTS, SHOWN_EPISODES = 200, 12
WORST, PARAMETERS = 5, 8
"""The episodes, and the entries of the query, that the tables list."""
FILMED, FRAMES = 150, 6
"""The most steps in the film, and the frames under the curve."""
FRAME_STEPS = 3
"""Between those frames, so that they show a stride."""


def write_controller_report(folder: RunFolder, closed: ClosedLoop | None) -> list[str]:
    """Returns the names of the files that it wrote."""
    if (summary := folder.summary()) is None:
        raise InputError(f"{folder.path} has no trial yet; finish the run with `sbto resume`")
    trial, metrics, diagnostics = read_trial(folder), folder.metrics(), summary["diagnostics"]
    figure = Figure((13, 7), layout="constrained")
    grid = figure.add_gridspec(2, FRAMES, height_ratios=[1.6, 1])
    _draw_curve(figure.add_subplot(grid[0, : FRAMES // 2]), metrics)
    _draw_trials(figure.add_subplot(grid[0, FRAMES // 2 :]), metrics, diagnostics["kept"])
    files, panels = ["trajectories.png"], [figure.add_subplot(grid[1, place]) for place in range(FRAMES)]
    if closed and isinstance(closed.problem.dynamics, MujocoDynamics):
        files += _filmed(folder, closed.problem.dynamics, trial, panels)
    else:
        _draw_states(panels, trial)
    with replacing(folder.path / files[0]) as draft:
        figure.savefig(draft, format="png", dpi=110)
    pictures = {"trajectories.png": "the learning curve", "gait.gif": "a typical episode"}
    config = (folder.path / "config.yaml").read_text(encoding="utf-8")
    parts = [
        f"<h1>{escape(folder.path.name)}</h1><p>A controller, after {diagnostics['epochs']} epochs. It keeps its "
        "controls within their bounds, and guarantees no other constraint.</p>",
        *(f'<p class="warning">{escape(warning)}</p>' for warning in diagnostics["warnings"]),
        table(
            f"{len(trial.costs)} new episodes on the true plant",
            ("", "", "interval of 95%"),
            summary_of(trial),
        ),
        *(_image(folder, name, text) for name, text in pictures.items() if name in files),
        *_worst_cases(trial),
        table(
            "Trials in training",
            ("epoch", "mean cost", "failed", "missed or nearly missed a constraint", ""),
            _trials(metrics, diagnostics["kept"]),
        ),
        f"<details><summary>Config</summary><pre>{escape(config)}</pre></details>",
    ]
    folder.write_text("report.html", document(folder.path.name, parts))
    return [*files, "report.html"]


def _image(folder: RunFolder, name: str, text: str) -> str:
    data = base64.b64encode((folder.path / name).read_bytes()).decode()
    return f'<p><img alt="{text}" src="data:image/{name.rpartition(".")[2]};base64,{data}"></p>'


def _trials(metrics: list[dict[str, Any]], kept: int | None) -> Iterator[tuple[Any, ...]]:
    for line in metrics:
        if "trial_cost" in line:
            shares = (f"{line[name]:.0%}" for name in ("trial_failed", "trial_missed"))
            yield line["epoch"], line["trial_cost"], *shares, "kept" * (line["epoch"] == kept)


def _worst_cases(trial: Trial) -> Iterator[str]:
    """An episode is worse if it failed, and sooner; and else if it cost more. A changing value is as it was last."""
    order = np.lexsort((-trial.costs, trial.lengths, ~trial.failed))
    badness, columns = np.argsort(order[::-1]), {}
    for name, values in trial.queries.items():
        last = values[np.arange(len(order)), trial.lengths - 1]
        for at in np.ndindex(last.shape[1:]):
            if np.ptp(column := last[:, *at]) > 0:
                columns["_".join([name, *map(str, at)])] = column
    parts = {
        name: np.array_split(np.argsort(column), 3) for name, column in columns.items() if len(order) >= 3
    }
    worst = {name: max(thirds, key=lambda rows: badness[rows].mean()) for name, thirds in parts.items()}
    names = sorted(worst, key=lambda name: -badness[worst[name]].mean())[:PARAMETERS]

    def third(name: str) -> tuple[Any, ...]:
        rows, whole = worst[name], worst[name][~trial.failed[worst[name]]]
        span = f"{columns[name][rows].min():.3g} to {columns[name][rows].max():.3g}"
        return (
            name,
            span,
            f"{trial.failed[rows].sum()} of {len(rows)}",
            trial.costs[whole].mean() if len(whole) else "",
        )

    def episode(row: int) -> tuple[Any, ...]:
        end = f"failed at step {trial.lengths[row]}" if trial.failed[row] else ""
        return row, end, trial.costs[row], *(columns[name][row] for name in names)

    header = "value", "in its worst third", "failed", "mean cost of the rest"
    yield table("The worst cases, by parameter", header, map(third, names))
    yield table("The worst episodes", ("episode", "", "cost", *names), map(episode, order[:WORST]))


def _draw_curve(axes: Axes, metrics: list[dict[str, Any]]) -> None:
    seconds = np.cumsum([line["seconds"] for line in metrics])
    costs = np.array([line.get("mean_cost", np.nan) for line in metrics])
    pools = [pool[np.isfinite(costs[pool])] for pool in np.array_split(np.arange(len(metrics)), POINTS)]
    x, y = np.reshape([(seconds[pool[-1]], costs[pool].mean()) for pool in pools if len(pool)], (-1, 2)).T
    axes.plot(x, y)
    axes.set(
        xlabel="seconds of training", title="the cost of a step, with noise and prices", yscale=_scale(y)
    )


def _draw_trials(axes: Axes, metrics: list[dict[str, Any]], kept: int | None) -> None:
    seconds = np.cumsum([line["seconds"] for line in metrics])
    tried = [(when, line) for when, line in zip(seconds, metrics, strict=True) if "trial_cost" in line]
    kinds = {
        "none failed": ({"marker": "o"}, lambda line: not line["trial_failed"]),
        "some failed": ({"marker": "x", "color": "#cf222e"}, lambda line: line["trial_failed"]),
        "kept": (
            {"marker": "o", "s": 200, "facecolors": "none", "edgecolors": "#1a7f37"},
            lambda line: line["epoch"] == kept,
        ),
    }
    for name, (look, chosen) in kinds.items():
        if points := [(when, line["trial_cost"]) for when, line in tried if chosen(line)]:
            axes.scatter(*zip(*points, strict=True), label=name, **look)  # type: ignore[arg-type]
    if tried:
        axes.legend(frameon=False)
    scale = _scale(np.array([line["trial_cost"] for _, line in tried]))
    axes.set(
        xlabel="seconds of training",
        title="the cost of an episode, in trials on the true plant",
        yscale=scale,
    )


def _scale(values: np.ndarray) -> Any:
    return "log" if len(values) and 0 < 30 * values.min() < values.max() else "linear"


def _draw_states(panels: list[Axes], trial: Trial) -> None:
    for entry, axes in enumerate(panels):
        if entry < trial.states.shape[2]:
            axes.plot(trial.states[:SHOWN_EPISODES, :, entry].T, linewidth=0.7)
            axes.set(title=f"x[{entry}]", xlabel="step")
        else:
            axes.remove()


def _filmed(folder: RunFolder, dynamics: MujocoDynamics, trial: Trial, panels: list[Axes]) -> list[str]:
    """The episode of median cost, among those that lasted longest."""
    from sbto_dist.report.film import Film
    from sbto_dist.report.motion import MOTION, write_keyframes

    model, whole = dynamics.step.model, np.flatnonzero(trial.lengths == trial.lengths.max())
    qpos = trial.states[whole[np.argsort(trial.costs[whole])[len(whole) // 2]], :, : model.nq]
    if len(qpos := qpos[np.isfinite(qpos).all(axis=1)]) < 2:
        return []
    times = np.arange(len(qpos)) * dynamics.count * model.opt.timestep
    film = Film(model, qpos[:FILMED], times[:FILMED])
    for place, axes in enumerate(panels):
        film.draw(axes, max(len(film.times) - 1 - FRAME_STEPS * (FRAMES - 1 - place), 0))
    with replacing(folder.path / "gait.gif") as draft:
        film.write_gif(draft)
    with replacing(folder.path / MOTION) as draft:
        write_keyframes(draft, model, qpos, times)
    return ["gait.gif", MOTION]
