"""A sweep's table and plot."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from sbto_dist.control.trial import Trial
from sbto_dist.files import replacing
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.trial_files import read_trial

PANELS = {
    "epoch_seconds": "seconds an epoch",
    "memory_mb": "peak memory in training, MB",
    "best_cost": "best cost",
    "residual": "largest residual of a feasible sample",
}


class SweepRow(NamedTuple):
    horizon: int
    seed: int
    status: str
    """Either "done" or "failed: " and the reason, so a spreadsheet never takes it for a formula."""
    epoch_seconds: float | None = None
    memory_mb: float | None = None
    best_cost: float | None = None
    residual: float | None = None
    feasible_share: float | None = None

    @classmethod
    def of(cls, folder: RunFolder) -> "SweepRow":
        config, metrics = folder.config(), folder.metrics()
        seconds = float(np.median([line["seconds"] for line in metrics[1:] or metrics])) if metrics else None
        memory = max((line["memory_mb"] for line in metrics), default=None)
        found = (
            _of_a_trial(read_trial(folder)) if folder.kind() == "controller" else _of_plans(folder.result())
        )
        return cls(config.task["horizon"], config.seed, "done", seconds, memory, *found)


def _of_plans(result: Any) -> tuple[float, float, float]:
    return (
        float(result.costs[result.best]),
        float(result.residuals[result.feasible].max()),
        float(result.feasible.mean()),
    )


def _of_a_trial(trial: Trial) -> tuple[float | None, float | None, float]:
    """An episode that did not fail stands for a feasible sample, and their mean cost for the best."""
    if not (whole := ~trial.failed).any():
        return None, None, 0.0
    worst = max((float(each[whole].max()) for each in trial.violations.values()), default=0.0)
    return float(trial.costs[whole].mean()), worst, float(whole.mean())


def time_exponent(rows: Sequence[SweepRow]) -> float | None:
    """p in the least-squares fit of seconds an epoch to horizon ** p."""
    points = np.array([(row.horizon, row.epoch_seconds) for row in rows if row.epoch_seconds]).reshape(-1, 2)
    x, y = np.log(points.T)
    return float(np.polyfit(x, y, 1)[0]) if len(set(x)) > 1 else None


def write_sweep(folder: Path, rows: Sequence[SweepRow]) -> None:
    with replacing(folder / "sweep.csv") as draft, draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([SweepRow._fields, *rows])
    figure = Figure((10, 7), layout="constrained")
    horizons = sorted({row.horizon for row in rows})
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, PANELS.items(), strict=True):
        done = [row for row in rows if getattr(row, name) is not None]
        axes.plot([row.horizon for row in done], [getattr(row, name) for row in done], "o")
        scale = "log" if done and name == "epoch_seconds" else "linear"
        axes.set(title=title, xlabel="horizon", xscale="log", yscale=scale)
        axes.set_xticks(horizons, list(map(str, horizons)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    if (exponent := time_exponent(rows)) is not None:
        figure.suptitle(f"the time of an epoch grows as the horizon to the power {exponent:.2f}")
    with replacing(folder / "sweep.png") as draft:
        figure.savefig(draft, format="png", dpi=110)
