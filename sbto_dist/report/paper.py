"""The page of `sbto paper`: each experiment's picture and figures, beside what the paper reports."""

import base64
from html import escape

from sbto_dist.plan.distinct import counted, distinct
from sbto_dist.report.page import STYLE, table
from sbto_dist.runs.folder import RunFolder
from sbto_dist.tasks.paper import EXPERIMENTS

INTRODUCTION = (
    "Each task of <i>Trajectory Optimization via Schrödinger Bridge Sampling</i> is trained by the paper's own "
    "algorithm, corrector included. There is no search, no balancing of routes, no annealing and no polish: the answer "
    "is the cheapest draw. The paper gives few constants and no table of costs, so the constants are ours, and only "
    "the pictures can be compared. On every task the source is made of repaired guesses, the controls are whitened by "
    "the prior, and each buffer gets several Adam updates; docs/method.md has the reasons."
)
HEADER = [
    "task",
    "draws",
    "differ",
    "feasible",
    "clear",
    "routes",
    "largest residual",
    "median cost of the source",
]
HEADER += ["of the draws", "best", "epochs", "of the corrector", "seconds of training"]


def write_paper(folder: RunFolder, failures: dict[str, str]) -> None:
    """Of the experiments in these folders that have finished."""
    rows, sections = [], []
    for name, (title, algorithm, _, reported, departures) in EXPERIMENTS.items():
        run = RunFolder(folder.path / name)
        sections.append(f"<h2>{title}</h2><p>{algorithm}.</p><p><b>The paper reports:</b> {reported}</p>")
        sections.append(f"<p><b>Departures that this task needs:</b> {' '.join(departures) or 'none.'}</p>")
        if not (picture := run.path / "trajectories.png").is_file() or not (result := run.result()):
            sections.append(f'<p class="warning">{escape(failures.get(name, "It has not finished."))}</p>')
            continue
        found, metrics, count = result.diagnostics, run.metrics(), distinct(result.states[result.feasible])
        counts = len(result.costs), counted(count, found["feasible"]), found["feasible"]
        row = (
            name,
            *counts,
            found.get("clear", ""),
            len(result.routes),
            result.residuals[result.feasible].max(),
        )
        costs = found["median_cost"]["source"], found["median_cost"]["draws"], result.costs[result.best]
        training = (
            len(metrics),
            sum("corrector_loss" in m for m in metrics),
            round(sum(m["seconds"] for m in metrics)),
        )
        rows.append((*row, *costs, *training))
        image = base64.b64encode(picture.read_bytes()).decode()
        sections.append(f'<img alt="{title}" src="data:image/png;base64,{image}">')
        sections.append(f'<p><a href="{name}/report.html">The report of this run</a></p>')
    head = (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>The paper</title><style>{STYLE}</style>'
    )
    parts = [
        head,
        f"<h1>The paper's six tasks</h1><p>{INTRODUCTION}</p>",
        table("Results", HEADER, rows),
        *sections,
    ]
    folder.write_text("index.html", "\n".join(parts) + "</html>")
