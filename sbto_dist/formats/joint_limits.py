"""A joint's limits, and MoveIt's `joint_limits.yaml`, whose keys are also those of ros2_control."""

from pathlib import Path
from typing import NamedTuple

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
    **read("has_jerk_limits", "max_jerk"),
    **harmless("an Arm knows nothing of torques", "has_effort_limits", "max_effort"),
    **harmless("they are a controller's gains", "k_position", "k_velocity"),
    "angle_wraparound": Harmless("the joint's type says so"),
}


class JointLimits(NamedTuple):
    """What one file says of one joint. None where it says nothing."""

    low: float | None = None
    high: float | None = None
    speed: float | None = None
    acceleration: float | None = None
    jerk: float | None = None
    """Infinite if the file turns it off."""
    stops: tuple[float, float] | None = None
    """If `low` and `high` are soft limits: the hard ones."""

    def over(self, other: "JointLimits") -> "JointLimits":
        both = JointLimits._make(
            theirs if own is None else own for own, theirs in zip(self, other, strict=True)
        )
        return both if self.low is None and self.high is None else both._replace(stops=None)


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
    """Of those that are given. An arm brakes no harder than it speeds up, and is as fast both ways."""
    return min((abs(limit) for limit in limits if limit), default=None)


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
        if (values := given(kind, f"max_{kind}", *more))[0] == 0 and entry.get(
            f"has_{kind}_limits", 0
        ).flag():
            raise entry[f"max_{kind}"].wrong(f"is 0, but has_{kind}_limits is true")
        return least(*values)

    lows, highs = zip(
        given("position", "min_position", "max_position"),
        given("soft", "soft_lower_limit", "soft_upper_limit"),
        strict=True,
    )
    return JointLimits(
        max((each for each in lows if each is not None), default=None),
        min((each for each in highs if each is not None), default=None),
        rate("velocity", "min_velocity"),
        least(rate("acceleration"), rate("deceleration")),
        rate("jerk") if entry.get("has_jerk_limits", True).flag() else np.inf,
    )
