"""A joint's limits, and MoveIt's `joint_limits.yaml`, whose keys are also those of ros2_control."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.formats.fields import Harmless, account, harmless, read
from sbto_dist.text import Entry

SCALINGS = ("default_velocity_scaling_factor", "default_acceleration_scaling_factor")
FILE = read("joint_limits", *SCALINGS) | {
    "cartesian_limits": Harmless("they are for Pilz's lines and circles, and not for a free motion")
}
JOINT = {
    **read("has_position_limits", "min_position", "max_position"),
    **read("has_soft_limits", "soft_lower_limit", "soft_upper_limit"),
    **read("has_velocity_limits", "max_velocity", "min_velocity"),
    **read("has_acceleration_limits", "max_acceleration", "has_deceleration_limits", "max_deceleration"),
    **read("has_jerk_limits", "max_jerk", "has_effort_limits", "max_effort"),
    **harmless("they are a controller's gains", "k_position", "k_velocity"),
    "angle_wraparound": Harmless("the joint's type says so"),
}


class JointLimits(NamedTuple):
    """What one file says of one joint. None where it says nothing."""

    lowest: float | None = None
    highest: float | None = None
    soft_low: float | None = None
    soft_high: float | None = None
    speed: float | None = None
    acceleration: float | None = None
    deceleration: float | None = None
    jerk: float | None = None
    """Infinite if the file turns it off."""
    effort: float | None = None

    @property
    def stops(self) -> tuple[float, float]:
        return _or(self.lowest, -np.inf), _or(self.highest, np.inf)

    @property
    def range(self) -> tuple[float, float]:
        """Soft limits narrow it, as in MoveIt."""
        return max(self.stops[0], _or(self.soft_low, -np.inf)), min(
            self.stops[1], _or(self.soft_high, np.inf)
        )

    def over(self, other: "JointLimits") -> "JointLimits":
        """An end of the range takes the place of the other's soft limit too."""
        other = other if self.lowest is None else other._replace(soft_low=None)
        other = other if self.highest is None else other._replace(soft_high=None)
        return JointLimits._make(map(_or, self, other))


class LimitsFile(NamedTuple):
    joints: dict[str, tuple[JointLimits, Entry]]
    scaling: tuple[float | None, ...]
    """Of the speeds and of the accelerations."""


def read_limits(path: Path) -> LimitsFile:
    account(file := Entry.of(path), FILE)
    if not isinstance((listed := file["joint_limits"]).value, dict):
        raise listed.wrong("must have an entry for each joint, by its name")
    joints = {name: (_limits(entry), entry) for name, entry in listed.fields()}
    return LimitsFile(joints, tuple(scaling(file.get(name, 0)) for name in SCALINGS))


def scaling(entry: Entry) -> float | None:
    """MoveIt writes 0 for none."""
    if not 0 <= entry.number() <= 1:
        raise entry.wrong(f"must be from 0 to 1, not {entry.value}")
    return entry.number() or None


def least(*limits: float | None) -> float | None:
    """The size of the smallest. Zero is none."""
    return min((abs(limit) for limit in limits if limit), default=None)


def _or(value: Any, otherwise: Any) -> Any:
    return otherwise if value is None else value


def _limits(entry: Entry) -> JointLimits:
    account(entry, JOINT)

    def given(kind: str, *names: str) -> list[float | None]:
        """A number counts unless its flag is false."""
        values, flag = [entry.get(name, None) for name in names], entry.get(f"has_{kind}_limits", None)
        if flag.value is not None and not flag.flag():
            return [None] * len(names)
        if flag.value is not None and all(each.value is None for each in values):
            raise flag.wrong(f"is true, but there is no {names[0]}")
        return [None if each.value is None else each.number() for each in values]

    def rate(kind: str, *more: str) -> float | None:
        """An arm is as fast both ways."""
        values, flagged = given(kind, f"max_{kind}", *more), entry.get(f"has_{kind}_limits", False).flag()
        if not values[0] and (flagged or any(values)):
            raise entry.get(f"max_{kind}", None).wrong("must be given, and not be 0")
        return least(*values)

    return JointLimits._make(
        [
            *given("position", "min_position", "max_position"),
            *given("soft", "soft_lower_limit", "soft_upper_limit"),
            rate("velocity", "min_velocity"),
            rate("acceleration"),
            rate("deceleration"),
            rate("jerk") if entry.get("has_jerk_limits", True).flag() else np.inf,
            rate("effort"),
        ]
    )
