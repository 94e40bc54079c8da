"""The answers to a file of queries: a chunk of them as a worker makes it, and the file of all."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.journal import Finished
from sbto_dist.plan.executor import Workspace
from sbto_dist.plan.result import Result
from sbto_dist.planner import Planner
from sbto_dist.runs.export import plan_steps
from sbto_dist.runs.queries import Row

Sizes = tuple[int, int, int]
"""The horizon, and the state's and the control's sizes."""


class Commission(NamedTuple):
    """What all the queries share."""

    fallback: bool
    as_text: bool
    """Whether the file is a CSV. Its lines take a twentieth of the time of their plans, so workers write them."""
    sizes: Sizes


class Answerer(Workspace[Any]):
    """Its setup is a planner's, and its parameters."""

    @cached_property
    def _planner(self) -> Planner:
        family: Any = self.ladder.subject
        return Planner(family, self.config, *self.setup)

    def answer(self, commission: Commission, task: tuple[int, Sequence[Row]]) -> Finished:
        """The task is the number of its first query, and the rows."""
        return piece_of(commission, *task, [self._best(row.values, commission.fallback) for row in task[1]])

    def _best(self, query: np.ndarray | str, fallback: bool) -> Result | str:
        if isinstance(query, str):
            return query
        try:
            result = self._planner.answer(query, self.config.samples, self.config.seed, fallback)
        except InputError as error:
            return str(error)
        return result.some([result.best])


def piece_of(
    commission: Commission, first: int, rows: Sequence[Row], answers: Sequence[Result | str]
) -> Finished:
    """Each answer is a plan, or why there is none. The piece has a "remark" on a "line" for those, and for warnings."""
    horizon, n, m = commission.sizes
    plans = [answer if isinstance(answer, Result) else None for answer in answers]
    remarks = [
        (row.line, remark, bool(plan))
        for row, plan, answer in zip(rows, plans, answers, strict=True)
        for remark in (plan.diagnostics["warnings"] if plan else [answer])
    ]
    piece = {
        "feasible": np.array([plan is not None for plan in plans]),
        "fallback": np.array([bool(plan and plan.diagnostics["fallback"]) for plan in plans]),
        "lines": np.array([row.line for row in rows]),
        "errors": np.array([f"failed: {each}" if isinstance(each, str) else "" for each in answers]),
        "remarks": np.array(remarks, str).reshape(-1, 3),
    }
    if commission.as_text:
        return piece | {"text": np.frombuffer(_text(_lines(first, plans, piece, n + m)), np.uint8)}
    shapes = {"states": (horizon + 1, n), "controls": (horizon, m), "times": (horizon + 1,)}
    return piece | {
        name: np.array([getattr(plan, name)[0] if plan else np.full(size, np.nan) for plan in plans])
        for name, size in (shapes | {"costs": (), "residuals": ()}).items()
    }


def remarks_of(pieces: Sequence[Finished], source: Path) -> Iterator[str]:
    for piece in pieces:
        for line, remark, planned in piece["remarks"]:
            yield f"{'warning: ' * (planned == 'True')}{source}, line {line}: {remark}"


def write_answers(path: Path, commission: Commission, pieces: Sequence[Finished]) -> None:
    _, n, m = commission.sizes
    with replacing(path) as draft, draft.open("wb") as file:
        if commission.as_text:
            names = [f"x{i}" for i in range(n)] + [f"u{i}" for i in range(m)]
            last = ["cost", "residual", "feasible", "fallback", "elapsed", "error", "line"]
            file.write(_text([["query", "time", *names, *last]]))
            file.writelines(piece["text"].tobytes() for piece in pieces)
        else:
            kept = (name for name in pieces[0] if name != "remarks")
            arrays = {name: np.concatenate([piece[name] for piece in pieces]) for name in kept}
            np.savez(file, allow_pickle=False, **arrays)


def _lines(first: int, plans: Sequence[Result | None], piece: Finished, width: int) -> Iterator[list[Any]]:
    columns = (piece[name].tolist() for name in ("fallback", "errors", "lines"))
    for index, (plan, fallback, error, line) in enumerate(zip(plans, *columns, strict=True), first):
        if plan is None:
            yield [index, *[""] * (width + 3), False, False, "", error, line]
            continue
        about = [plan.costs[0].item(), plan.residuals[0].item(), True, fallback]
        yield from ([index, *step, *about, time, "", line] for step, time in plan_steps(plan, 0))


def _text(lines: Iterable[list[Any]]) -> bytes:
    csv.writer(text := io.StringIO()).writerows(lines)
    return text.getvalue().encode()
