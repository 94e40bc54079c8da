"""Progress as bars on a terminal, and as plain lines anywhere else, such as in a job's log."""

import sys
import threading
import time
from typing import Any

from tqdm import tqdm

from sbto_dist.learning.loop import Progress
from sbto_dist.plan.distinct import draws_note
from sbto_dist.plan.result import Result
from sbto_dist.problem import Problem

LINE_SECONDS = 5.0
RECENT_EPOCHS = 10
COUNTED = (
    "{desc:<10}{percentage:3.0f}% |{bar}| {n_fmt}/{total_fmt}, {elapsed} gone, {remaining} left{postfix}"
)


class Terminal(Progress):
    """A context manager."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._closed = threading.Event()
        self._name, self._total, self._first, self._done, self._began, self._printed = "", 0, 0, 0, 0.0, 0.0

    def __enter__(self) -> "Terminal":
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
        if not sys.stderr.isatty():
            print(f"{name}{f' from epoch {done}' if done else ''}", file=sys.stderr, flush=True)
            return
        if self._bar is not None:
            self._bar.close()
        form = COUNTED if total else "{desc:<10}{elapsed}"
        self._bar = tqdm(desc=name, total=total, initial=done, bar_format=form)

    def advance(self, metrics: dict[str, Any] | None = None) -> None:
        self._done += 1
        note = f"median cost {metrics['median_cost']:.4g}" if metrics and "median_cost" in metrics else ""
        note = f"{metrics['good']:.0%} of new queries good" if metrics and "good" in metrics else note
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update()
        elif now - self._printed >= LINE_SECONDS or self._done == self._total:
            left = (now - self._began) / (self._done - self._first) * (self._total - self._done)
            line = f"{self._name} {self._done}/{self._total}, {left:.0f} s left"
            print(line, note, file=sys.stderr, flush=True)
            self._printed = now

    def warn(self, message: str) -> None:
        tqdm.write(f"warning: {message}", file=sys.stderr)

    def _keep_time(self) -> None:
        """The clock runs on while nothing is counted, as in compiling."""
        while not self._closed.wait(1):
            if self._bar is not None:
                self._bar.refresh()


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


def summarise_family(metrics: list[dict[str, Any]]) -> None:
    if recent := [line for line in metrics[-RECENT_EPOCHS:] if "good" in line]:
        solved, good = (sum(line[name] for line in recent) / len(recent) for name in ("solved", "good"))
        print(
            f"lately, three draws solved {solved:.0%} of new queries, {good:.0%} within 5% of the best found"
        )
    print("for one new query:")
