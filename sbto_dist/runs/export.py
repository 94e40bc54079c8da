"""Results as files, each written whole or not at all."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.plan.result import Result

ADDED_FIELDS = ("times", "converged", "parameters", "status", "draws", "integration_errors")
"""Earlier formats lack some of these, and a run that trained nothing has no draws."""
FIELDS = ("states", "controls", "costs", "residuals", "feasible", "modes", "best", *ADDED_FIELDS)


def check_destination(path: Path, suffixes: tuple[str, ...] = (".npz", ".csv")) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def plan_steps(result: Result, index: int) -> Iterator[tuple[list[Any], float]]:
    """At each step: the cells of its number, state and control, and its time. The last has no control."""
    controls = [*result.controls[index].tolist(), [""] * result.controls.shape[2]]
    for step, (x, u) in enumerate(zip(result.states[index].tolist(), controls, strict=True)):
        yield [step, *x, *u], result.times[index, step].item()


def export(result: Result, path: Path) -> None:
    """A CSV has a line for each sample and step."""
    with replacing(path) as draft:
        if path.suffix.lower() == ".npz":
            with draft.open("wb") as binary:
                arrays = {name: getattr(result, name) for name in FIELDS}
                np.savez(binary, **{name: part for name, part in arrays.items() if part is not None})
            return
        n, m = result.states.shape[2], result.controls.shape[2]
        with draft.open("w", newline="") as file:
            writer = csv.writer(file)
            names = [f"x{i}" for i in range(n)] + [f"u{i}" for i in range(m)]
            last = ["cost", "residual", "feasible", "mode", "converged", "elapsed", "status"]
            writer.writerow(["sample", "time", *names, *last])
            for index, status in enumerate(result.status):
                about = [getattr(result, name)[index].item() for name in (*FIELDS[2:6], "converged")]
                writer.writerows(
                    [index, *step, *about, time, status] for step, time in plan_steps(result, index)
                )
