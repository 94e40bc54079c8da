"""The ROS messages that a planning scene and a motion request share: poses, and a robot's state."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sbto_dist.formats.fields import READ, Harmless, read
from sbto_dist.text import Entry

AT_REST = 1e-3
"""In radians or metres a second. A joint that stands still is measured at up to so much."""

XYZ, XYZW = read(*"xyz"), read(*"xyzw")
POSE = {"position": XYZ, "orientation": XYZW}
TRANSFORM = {"translation": XYZ, "rotation": XYZW}
STAMPED = {
    "seq": Harmless("it counts messages"),
    "stamp": Harmless("the world stands still", read("secs", "nsecs", "sec", "nanosec")),
}
HEADER = STAMPED | {"frame_id": READ}
STATE = {
    "joint_state": {
        "header": Harmless("joints have no frame", HEADER),
        **read("name", "position", "velocity"),
        "effort": Harmless("the torques follow from the motion"),
    },
    "multi_dof_joint_state": {
        "header": HEADER,
        "joint_names": READ,
        "transforms": TRANSFORM,
        "twist": {"linear": XYZ, "angular": XYZ},
        "wrench": Harmless("the base stands still", {"force": XYZ, "torque": XYZ}),
    },
    "is_diff": READ,
}


class Base(NamedTuple):
    """Where a virtual joint puts the robot's root."""

    joint: Entry
    frame: Entry
    placing: np.ndarray


class RobotState(NamedTuple):
    positions: dict[str, float]
    names: dict[str, Entry]
    """Where each joint is named."""
    moving: dict[str, Entry]
    """The velocities of those that are not at rest."""
    base: Base | None
    attached: tuple[Entry, ...]

    def over(self, other: "RobotState") -> "RobotState":
        moving = {name: entry for name, entry in other.moving.items() if name not in self.positions}
        return RobotState(
            other.positions | self.positions,
            other.names | self.names,
            moving | self.moving,
            self.base or other.base,
            other.attached + self.attached,
        )

    def require_rest(self, joints: set[str]) -> None:
        for name in sorted(joints & self.moving.keys()):
            raise self.moving[name].wrong(
                f"is not supported: {name!r} is moving, but the motion does not drive it"
            )


def state_of(entry: Entry) -> RobotState:
    joints = entry.get("joint_state", {})
    names = unique(joints.get("name", []))
    positions = dict(zip(names, joints.get("position", []).numbers(len(names)).tolist(), strict=True))
    moving = {}
    if (speeds := joints.get("velocity", [])).value:
        fast = np.abs(speeds.numbers(len(names))) > AT_REST
        moving = {name: speed for name, speed, own in zip(names, speeds.items(), fast, strict=True) if own}
    entry.get("is_diff", False).flag()
    attached = tuple(entry.get("attached_collision_objects", []).items())
    return RobotState(positions, names, moving, _base(entry.get("multi_dof_joint_state", {})), attached)


def unique(listed: Entry, key: str | None = None) -> dict[str, Entry]:
    """The items of a list, by their text or by that of their `key`."""
    found = dict[str, Entry]()
    for item in listed.items():
        if found.setdefault(name := (item[key] if key else item).text(), item) is not item:
            raise item.wrong(f"names {name!r} a second time")
    return found


def placing_of(entry: Entry, position: str = "position", orientation: str = "orientation") -> np.ndarray:
    """(4, 4). A message that was never filled in has a quaternion of zeros."""
    placing, quaternion = np.eye(4), entry.get(orientation, [0] * 4).numbers(4, "xyzw")
    if quaternion.any():
        placing[:3, :3] = Rotation.from_quat(quaternion / np.abs(quaternion).max()).as_matrix()
    placing[:3, 3] = entry.get(position, [0] * 3).numbers(3, "xyz")
    return placing


def frame_of(message: Entry) -> Entry:
    return message.get("header", {}).get("frame_id", "")


def frame_name(frame: Entry) -> str:
    """ROS 1 may put a slash before it."""
    return frame.text().removeprefix("/")


def _base(entry: Entry) -> Base | None:
    names, transforms = entry.get("joint_names", []), entry.get("transforms", [])
    if len(names.items()) > 1:
        raise names.wrong("is not supported: only the one joint that holds the base may be here")
    if len(transforms.items()) != len(names.items()):
        raise transforms.wrong(f"must list a transform for each of {len(names.items())} joint_names")
    for twist in entry.get("twist", []).items():
        if any(
            np.abs(twist.get(part, [0] * 3).numbers(3, "xyz")).max() > AT_REST
            for part in ("linear", "angular")
        ):
            raise twist.wrong("is not supported: the base must stand still")
    if not names.value:
        return None
    return Base(
        names.items()[0], frame_of(entry), placing_of(transforms.items()[0], "translation", "rotation")
    )
