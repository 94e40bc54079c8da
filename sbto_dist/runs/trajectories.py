"""An arm's motion as a file that a drive can run."""

import csv
import io
import json
import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from sbto_dist.arms.arm import Arm
from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.plan.result import Result
from sbto_dist.runs.export import check_destination

SUFFIXES = (".csv", ".yaml", ".yml", ".json")
MOST_LINES = 1_000_000
NANO = 10**9
SHORTEST_PERIOD = 1e-6
"""A message counts nanoseconds, and a drive refuses two points at one time."""


def write_trajectory(path: str | os.PathLike[str], arm: Arm, result: Result, period: float) -> None:
    """Write an arm's best motion, at each multiple of `period` and at its end.

    A `.yaml` or a `.json` is ROS 2's `trajectory_msgs/JointTrajectory`, with positions, velocities and accelerations.
    A `.csv` has the time and the positions.
    """
    check_destination(path := Path(path).expanduser(), SUFFIXES)
    if not isinstance(arm, Arm):
        raise InputError(f"write_trajectory takes an Arm, not a {type(arm).__name__}")
    sizes = [(2 if arm.jerk is None else 3) * len(arm.joints), len(arm.joints)]
    if not isinstance(result, Result) or [result.states.shape[2], result.controls.shape[2]] != sizes:
        raise InputError(
            f"write_trajectory takes a Result of that Arm, with {sizes[0]} states and {sizes[1]} controls"
        )
    write_text(path, trajectory(path.suffix, arm.joints, result, period))


def trajectory(suffix: str, joints: Sequence[str], result: Result, period: Any) -> bytes:
    if not (isinstance(period, Real) and SHORTEST_PERIOD <= float(period) < np.inf):
        raise InputError(f"period must be a number of seconds, from {SHORTEST_PERIOD:g}, not {period!r}")
    if (duration := result.times[result.best, -1]) > MOST_LINES * period:
        raise InputError(f"a period of {period:g} s gives more than {MOST_LINES:,} lines")
    times = np.append(np.arange(0, duration - SHORTEST_PERIOD / 2, float(period)), duration)
    states, controls = result.at(times)
    motion = np.hstack([states, controls]).reshape(len(times), -1, len(joints))[:, :3]
    if suffix.lower() == ".csv":
        return table([["time", *joints], *np.column_stack([times, motion[:, 0]]).tolist()])
    # It ends at rest, and a controller refuses a last point that is off by the solver's rounding.
    motion[-1, 1:] = 0.0
    points = [
        dict(zip(("positions", "velocities", "accelerations"), own, strict=True))
        | {
            "effort": [],
            "time_from_start": dict(zip(("sec", "nanosec"), divmod(round(time * NANO), NANO), strict=True)),
        }
        for time, own in zip(times.tolist(), motion.tolist(), strict=True)
    ]
    message = {
        "header": {"stamp": {"sec": 0, "nanosec": 0}, "frame_id": ""},
        "joint_names": [*joints],
        "points": points,
    }
    if suffix.lower() == ".json":
        return json.dumps(message).encode() + b"\n"
    return yaml.safe_dump(message, default_flow_style=None, sort_keys=False, width=10**6).encode()


def write_text(path: Path, text: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(text)


def table(lines: Iterable[list[Any]]) -> bytes:
    def inert(cell: Any) -> Any:
        """A spreadsheet would run text that begins as a formula does."""
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell

    csv.writer(text := io.StringIO()).writerows(map(inert, line) for line in lines)
    return text.getvalue().encode(errors="replace")
