"""An arm's motion as a table."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.plan.result import Result

MOST_LINES = 1_000_000


def write_positions(path: Path, joints: Sequence[str], result: Result, period: float) -> None:
    """The best plan's, at each multiple of the period and at its end."""
    duration = result.times[result.best, -1]
    if duration > MOST_LINES * period:
        raise InputError(f"a period of {period:g} s gives more than {MOST_LINES:,} lines")
    times = np.append(np.arange(0, duration - 1e-6 * period, period), duration)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        # A spreadsheet would run a name that begins as a formula does.
        writer.writerow(["time", *("'" * name.lstrip().startswith(tuple("=+-@")) + name for name in joints)])
        writer.writerows(np.column_stack([times, result.at(times)[0][:, : len(joints)]]).tolist())
