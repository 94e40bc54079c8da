"""Progress as bars on a terminal, and as plain lines anywhere else, such as in a job's log."""

import sys
import threading
import time
from typing import Any

from tqdm import tqdm

from sbto_dist import notices
from sbto_dist.learning.loop import Progress
from sbto_dist.plan.distinct import draws_note
from sbto_dist.plan.result import Result
from sbto_dist.problem import Problem
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.trial_files import read_trial

LINE_SECONDS = 5.0
RECENT_EPOCHS = 10
NOTES = {
    "good": "{:.0%} of new queries good",
    "median_cost": "median cost {:.4g}",
    "trial_cost": "cost in trial {:.4g}",
}
"""The first of these that the metrics have is shown, until they have another."""
COUNTED = (
    "{desc:<10}{percentage:3.0f}% |{bar}| {n_fmt}/{total_fmt}, {elapsed} gone, {remaining} left{postfix}"
)


class Terminal(Progress):
    """A context manager."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._note = ""
        self._closed = threading.Event()
        self._name, self._total, self._first, self._done, self._began, self._printed = "", 0, 0, 0, 0.0, 0.0

    def __enter__(self) -> "Terminal":
        notices.silent.set()
        if sys.stderr.isatty():
            threading.Thread(target=self._keep_time, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if self._bar is not None:
            self._bar.close()

    def phase(self, name: str, total: int | None = None, done: int = 0) -> None:
        self._name, self._total, self._first, self._done = name, total or 0, done, done
        self._began = self._printed = time.monotonic()
        self._note = ""
        if not sys.stderr.isatty():
            print(f"{name}{f' from epoch {done}' if done else ''}", file=sys.stderr, flush=True)
            return
        if self._bar is not None:
            self._bar.close()
        form = COUNTED if total else "{desc:<10}{elapsed}"
        self._bar = tqdm(desc=name, total=total, initial=done, bar_format=form)

    def advance(self, metrics: dict[str, Any] | None = None) -> None:
        self._done += 1
        metrics = metrics or {}
        self._note = next(
            (form.format(metrics[key]) for key, form in NOTES.items() if key in metrics), self._note
        )
        now = time.monotonic()
        # A run that follows the clock says how far it is, and its total is then a forecast.
        if share := metrics.get("timed"):
            self._total = max(round(self._done / share), self._done + (share < 1))
        if self._bar is not None:
            self._bar.total = self._total or None
            self._bar.set_postfix_str(self._note, refresh=False)
            self._bar.update()
        elif now - self._printed >= LINE_SECONDS or self._done == self._total:
            left = (now - self._began) / (self._done - self._first) * (self._total - self._done)
            line = f"{self._name} {self._done}/{self._total}, {left:.0f} s left"
            print(line, self._note, file=sys.stderr, flush=True)
            self._printed = now

    def warn(self, message: str) -> None:
        tqdm.write(f"warning: {message}", file=sys.stderr)

    def _keep_time(self) -> None:
        """The clock runs on while nothing is counted, as in compiling."""
        while not self._closed.wait(1):
            if self._bar is not None:
                self._bar.refresh()


def summarise_run(folder: RunFolder, subject: Any, outcome: Any) -> None:
    if (kind := folder.kind()) == "controller":
        print(read_trial(folder))
        return
    if kind == "family":
        _summarise_family(folder.metrics())
    summarise(outcome, subject)


def summarise(result: Result, problem: Problem) -> None:
    for warning in result.diagnostics["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    for line in [] if problem.query_dim else result.diagnostics["tried"]:
        print(f"- {line}")
    routes, feasible = result.routes, result.feasible
    print(
        f"{feasible.sum()} of {len(feasible)} trajectories are feasible "
        f"(largest residual {result.residuals[feasible].max():.1e}), on {len(routes)} route{'s' * (len(routes) != 1)}"
    )
    if "clear" in result.diagnostics:
        print(f"{result.diagnostics['clear']} of them are clear of obstacles")
    if note := draws_note(result, problem.scene):
        print(note)
    median = result.diagnostics["median_cost"]["final"]
    print(f"best cost {result.costs[result.best]:.6g}, median {median:.6g}")


def _summarise_family(metrics: list[dict[str, Any]]) -> None:
    if recent := [line for line in metrics[-RECENT_EPOCHS:] if "good" in line]:
        solved, good = (sum(line[name] for line in recent) / len(recent) for name in ("solved", "good"))
        print(
            f"lately, three draws solved {solved:.0%} of new queries, {good:.0%} within 5% of the best found"
        )
    print("for one new query:")
