"""The page of `sbto paper`: each experiment's picture and figures, beside what the paper reports."""

import base64
from html import escape
from typing import Any

from sbto_dist.plan.distinct import counted, distinct_plans
from sbto_dist.plan.result import Result
from sbto_dist.report.page import document, table
from sbto_dist.runs.folder import RunFolder
from sbto_dist.tasks.paper import EXPERIMENTS

INTRODUCTION = (
    "Each task of <i>Trajectory Optimization via Schrödinger Bridge Sampling</i> is trained by the paper's own "
    "algorithm, corrector included. There is no search, no balancing of routes, no annealing and no polish: the answer "
    "is the cheapest draw. The paper gives few constants and no table of costs, so the constants are ours, and only "
    "the pictures can be compared. On every task the source is made of repaired guesses, the controls are whitened by "
    "the prior, and each buffer gets several Adam updates; docs/method.md has the reasons."
)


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
        rows.append({"task": name} | _figures(result, run.metrics()))
        image = base64.b64encode(picture.read_bytes()).decode()
        sections.append(f'<img alt="{title}" src="data:image/png;base64,{image}">')
        sections.append(f'<p><a href="{name}/report.html">The report of this run</a></p>')
    results = table("Results", rows[0] if rows else (), [tuple(row.values()) for row in rows])
    parts = [f"<h1>The paper's six tasks</h1><p>{INTRODUCTION}</p>", results, *sections]
    folder.write_text("index.html", document("The paper", parts))


def _figures(result: Result, metrics: list[dict[str, Any]]) -> dict[str, Any]:
    found = result.diagnostics
    return {
        "draws": len(result.costs),
        "differ": counted(distinct_plans(result), found["feasible"]),
        "feasible": found["feasible"],
        "clear": found.get("clear", ""),
        "routes": len(result.routes),
        "largest residual": result.residuals[result.feasible].max(),
        "median cost of the source": found["median_cost"]["source"],
        "of the draws": found["median_cost"]["draws"],
        "best": result.costs[result.best],
        "epochs": len(metrics),
        "of the corrector": sum("corrector_loss" in line for line in metrics),
        "seconds of training": round(sum(line["seconds"] for line in metrics)),
    }
