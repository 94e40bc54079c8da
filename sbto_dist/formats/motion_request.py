"""A MoveIt request for a motion, with the fields of moveit_msgs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbto_dist.formats.collision_objects import ATTACHED, PRIMITIVE, shape_of
from sbto_dist.formats.fields import READ, Harmless, Refused, Table, account, harmless, read
from sbto_dist.formats.joint_limits import scaling
from sbto_dist.formats.messages import (
    HEADER,
    POSE,
    STATE,
    XYZ,
    XYZW,
    RobotState,
    frame_of,
    placing_of,
    state_of,
    unique,
)
from sbto_dist.text import Entry

SCALINGS = ("max_velocity_scaling_factor", "max_acceleration_scaling_factor")
TOLERANCES = tuple(f"absolute_{axis}_axis_tolerance" for axis in "xyz")
LIMITED_LINK = ("cartesian_speed_limited_link", "cartesian_speed_end_effector_link")
WEIGHT = {"weight": Harmless("every constraint is met")}
CONSTRAINTS = {
    "name": Harmless("it is a label"),
    "joint_constraints": read("joint_name", "position", "tolerance_above", "tolerance_below") | WEIGHT,
    "position_constraints": {
        "header": HEADER,
        "link_name": READ,
        "target_point_offset": XYZ,
        "constraint_region": {
            "primitives": PRIMITIVE,
            "primitive_poses": POSE,
            **dict.fromkeys(("meshes", "mesh_poses"), Refused("give a box, a sphere or a cylinder")),
        },
        **WEIGHT,
    },
    "orientation_constraints": {
        "header": HEADER,
        "orientation": XYZW,
        **read("link_name", "parameterization", *TOLERANCES),
        **WEIGHT,
    },
    "visibility_constraints": Refused("give constraints on joints, positions and orientations"),
}
REQUEST: Table = {
    "start_state": STATE | {"attached_collision_objects": ATTACHED},
    "goal_constraints": CONSTRAINTS,
    "path_constraints": CONSTRAINTS,
    "trajectory_constraints": {"constraints": Refused("give path_constraints, or `via` to Arm.plan")},
    **read("group_name", "max_cartesian_speed", *SCALINGS, *LIMITED_LINK),
    "workspace_parameters": Harmless(
        "it bounds only a base that moves", {"header": HEADER, "min_corner": XYZ, "max_corner": XYZ}
    ),
    **harmless(
        "it is for MoveIt's own planners",
        *("pipeline_id", "planner_id", "num_planning_attempts", "allowed_planning_time"),
        *("reference_trajectories", "smoothness_level"),
    ),
}


class Position(NamedTuple):
    """A point of a link, in a solid."""

    link: Entry
    point: np.ndarray
    frame: Entry
    placing: np.ndarray
    """(4, 4): of the solid, in that."""
    kind: str
    dimensions: np.ndarray


class Orientation(NamedTuple):
    link: Entry
    frame: Entry
    rotation: np.ndarray
    tolerances: np.ndarray
    by_vector: bool


class Conditions(NamedTuple):
    """All are to hold."""

    joints: dict[str, Entry]
    positions: list[Position]
    orientations: list[Orientation]


class MotionRequest(NamedTuple):
    start: RobotState
    partial: bool
    """Whether the start leaves the other joints to the scene's state."""
    goals: list[Conditions]
    """Any of them will do."""
    path: Conditions
    tool_speed: tuple[Entry, float] | None
    """A link, and its limit."""
    group: Entry
    scaling: tuple[float | None, ...]
    """Of the speeds and of the accelerations."""
    joint_names: Entry
    """Of the start."""


def read_request(path: Path) -> MotionRequest:
    account(request := Entry.of(path), REQUEST)
    start = request["start_state"]
    if not (goals := request["goal_constraints"].items()):
        raise request["goal_constraints"].wrong("is empty")
    for goal in goals:
        if not any(_conditions(goal)):
            raise goal.get("joint_constraints", []).wrong("is empty")
    return MotionRequest(
        state_of(start),
        start.get("is_diff", False).flag(),
        [*map(_conditions, goals)],
        _conditions(request.get("path_constraints", {})),
        _tool_speed(request),
        request.get("group_name", ""),
        tuple(scaling(request.get(name, 0)) for name in SCALINGS),
        start.get("joint_state", {}).get("name", []),
    )


def _conditions(entry: Entry) -> Conditions:
    return Conditions(
        unique(entry.get("joint_constraints", []), "joint_name"),
        [*map(_position, entry.get("position_constraints", []).items())],
        [*map(_orientation, entry.get("orientation_constraints", []).items())],
    )


def _position(entry: Entry) -> Position:
    shapes, poses = (entry["constraint_region"][name] for name in ("primitives", "primitive_poses"))
    for listed in (shapes, poses):
        if len(listed.items()) != 1:
            raise listed.wrong(f"must list one, not {len(listed.items())}")
    point, placing = entry.get("target_point_offset", [0] * 3).numbers(3, "xyz"), placing_of(poses.items()[0])
    if (shape := shape_of(shapes.items()[0]))[0] == "cone":
        raise shapes.items()[0]["type"].wrong("must be a box, a sphere or a cylinder")
    return Position(entry["link_name"], point, frame_of(entry), placing, *shape)


def _orientation(entry: Entry) -> Orientation:
    if (kind := entry.get("parameterization", 0)).number() not in (0, 1):
        raise kind.wrong("must be 0 for Euler's angles, or 1 for a rotation vector")
    tolerances = np.abs([entry.get(name, 0).number() for name in TOLERANCES])
    return Orientation(
        entry["link_name"], frame_of(entry), placing_of(entry)[:3, :3], tolerances, kind.number() == 1
    )


def _tool_speed(request: Entry) -> tuple[Entry, float] | None:
    if (limit := request.get("max_cartesian_speed", 0)).number() <= 0:
        return None
    links = {own.text(): own for name in LIMITED_LINK if (own := request.get(name, "")).text()}
    if len(links) != 1:
        raise limit.wrong(f"needs one link, as {' or '.join(LIMITED_LINK)}")
    return links.popitem()[1], limit.number()
