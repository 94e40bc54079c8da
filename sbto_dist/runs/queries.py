"""A CSV of queries, and the file of their answers."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.plan.result import Result
from sbto_dist.runs import tables
from sbto_dist.runs.export import plan_steps, replacing
from sbto_dist.runs.text import read_text

LARGEST_FILE = 500_000_000
MOST_TITLE_ROWS = 50


class Row(NamedTuple):
    line: int
    values: np.ndarray | str
    """Or what is wrong with them."""


def read_queries(path: Path, columns: Sequence[str]) -> list[Row]:
    """The header may have other columns too, in any order and letter case, and may follow a title."""
    declared, text = tables.declared_separator(read_text(path, LARGEST_FILE))
    # Two values whose names differ only in case can be told apart by nothing else.
    exact = len({*map(_key, columns)}) < len(columns)
    key = str if exact else _key
    keys = [*map(key, columns)]
    candidates = [
        (len({*keys} & {*map(key, cells)}), -line, separator, cells)
        for separator in ([declared] if declared else tables.SEPARATORS)
        for line, cells in itertools.islice(tables.rows(text, separator, str(path)), MOST_TITLE_ROWS)
    ]
    found, first, separator, header = max(candidates, key=lambda each: each[:2], default=(0, 0, ",", []))
    if not found:
        raise InputError(f"{path} has no header that names the columns {', '.join(columns)}")
    names = [*map(key, header)]
    for column, name in zip(columns, keys, strict=True):
        if names.count(name) != 1:
            raise InputError(
                f"{path}, line {-first}: the header has {names.count(name) or 'no'} columns named {column}"
            )
    places = [*map(names.index, keys)]
    body = [
        (line, cells + [""] * (len(header) - len(cells)))
        for line, cells in tables.rows(text, separator, str(path))
        if line > -first
        and [*map(key, cells)] != names
        and not (cells[0].startswith("#") and not any(cells[1:]))
    ]
    if not body:
        raise InputError(f"{path} has a header, but no query")
    marks = tables.decimal_marks(cells[place] for _, cells in body for place in places)
    width = max(place for place, name in enumerate(header) if name) + 1

    def values(cells: list[str]) -> np.ndarray | str:
        if any(cells[width:]):
            hint = "; a decimal comma needs quotation marks here" * (separator == ",")
            return f"it has more cells than the header's {width}{hint}"
        numbers = []
        for column, place in zip(columns, places, strict=True):
            try:
                numbers.append(tables.number(cells[place], marks))
            except ValueError as error:
                return f"{column} {error}"
        return np.array(numbers)

    return [Row(line, values(cells)) for line, cells in body]


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def write_answers(
    path: Path, lines: Sequence[int], answers: Sequence[Result | str], shape: tuple[int, int, int]
) -> None:
    """A plan for each query, or why it has none. `shape` is the horizon, and the state's and control's sizes."""
    horizon, n, m = shape
    plans = [answer if isinstance(answer, Result) else None for answer in answers]
    errors = ["" if plan else f"failed: {answer}" for plan, answer in zip(plans, answers, strict=True)]
    fallbacks = [bool(plan and plan.diagnostics["fallback"]) for plan in plans]
    with replacing(path) as draft:
        if path.suffix.lower() == ".npz":
            shapes = {"states": (horizon + 1, n), "controls": (horizon, m), "times": (horizon + 1,)}
            arrays = {
                name: np.array([getattr(plan, name)[0] if plan else np.full(size, np.nan) for plan in plans])
                for name, size in (shapes | {"costs": (), "residuals": ()}).items()
            }
            arrays["feasible"] = np.array([plan is not None for plan in plans])
            arrays["fallback"] = np.array(fallbacks)
            with draft.open("wb") as binary:
                np.savez(binary, **arrays, lines=np.array(lines), errors=np.array(errors))  # type: ignore[arg-type]
            return
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer, names = csv.writer(file), [f"x{i}" for i in range(n)] + [f"u{i}" for i in range(m)]
            last = ["cost", "residual", "feasible", "fallback", "elapsed", "error"]
            writer.writerow(["query", "time", *names, *last])
            for index, plan in enumerate(plans):
                if plan is None:
                    writer.writerow([index, *[""] * (n + m + 3), False, False, "", errors[index]])
                    continue
                about = [plan.costs[0].item(), plan.residuals[0].item(), True, fallbacks[index]]
                writer.writerows([index, *step, *about, time, ""] for step, time in plan_steps(plan, 0))
