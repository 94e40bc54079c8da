"""A MoveIt request for a motion, and that motion as a table."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.plan.result import Result
from sbto_dist.text import Entry

MOST_LINES = 1_000_000


def read_request(path: Path, joints: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The start and the goal. Other joints are passed over, and one that the goal leaves out ends where it starts."""
    request = Entry.of(path)
    state = request["start_state"]["joint_state"]
    names = [each.text() for each in state["name"].items()]
    start = dict(zip(names, state["position"].numbers(len(names)), strict=True))
    if missing := [joint for joint in joints if joint not in start]:
        raise state["name"].wrong(f"lacks the joint {missing[0]!r}")
    if not (goals := request["goal_constraints"].items()):
        raise request["goal_constraints"].wrong("is empty")
    unread = [goals[0].get(f"{kind}_constraints", []) for kind in ("position", "orientation", "visibility")]
    along = request.get("path_constraints", {})
    unread += [
        along.get(f"{kind}_constraints", []) for kind in ("joint", "position", "orientation", "visibility")
    ]
    for entry in [*unread, request["start_state"].get("attached_collision_objects", [])]:
        if entry.value:
            raise entry.wrong("is not supported: the goal is to be joint_constraints alone")
    listed = goals[0]["joint_constraints"]
    goal = {each["joint_name"].text(): each["position"].number() for each in listed.items()}
    if unknown := [name for name in goal if name not in start]:
        raise listed.wrong(f"names the joint {unknown[0]!r}, which the start lacks")
    if not goal.keys() & {*joints}:
        raise listed.wrong("names none of the arm's joints")
    return np.array([start[joint] for joint in joints]), np.array([(start | goal)[joint] for joint in joints])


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
