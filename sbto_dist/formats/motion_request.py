"""A MoveIt request for a motion, with the fields of moveit_msgs."""

from pathlib import Path
from typing import NamedTuple

from sbto_dist.formats.fields import READ, Harmless, Refused, Table, account, harmless, read
from sbto_dist.formats.joint_limits import scaling
from sbto_dist.formats.messages import HEADER, STATE, XYZ, RobotState, state_of, unique
from sbto_dist.text import Entry

SCALINGS = ("max_velocity_scaling_factor", "max_acceleration_scaling_factor")
POSES = ("position_constraints", "orientation_constraints", "visibility_constraints")
ALONG = Refused("a motion keeps only its limits and its distance. Add constraints to Arm.problem")
REQUEST: Table = {
    "start_state": STATE,
    "goal_constraints": {
        "name": Harmless("it is a label"),
        "joint_constraints": {
            **read("joint_name", "position"),
            **harmless("the position is met exactly", "tolerance_above", "tolerance_below", "weight"),
        },
        **dict.fromkeys(POSES, Refused("the goal is to be joint_constraints alone")),
    },
    "path_constraints": {
        "name": Harmless("it is a label"),
        **dict.fromkeys(("joint_constraints", *POSES), ALONG),
    },
    "trajectory_constraints": {"constraints": ALONG},
    **read("group_name", *SCALINGS),
    "max_cartesian_speed": READ,
    **harmless(
        "a max_cartesian_speed is refused",
        "cartesian_speed_limited_link",
        "cartesian_speed_end_effector_link",
    ),
    "workspace_parameters": Harmless(
        "it bounds only a base that moves", {"header": HEADER, "min_corner": XYZ, "max_corner": XYZ}
    ),
    **harmless(
        "it is for MoveIt's own planners",
        *("pipeline_id", "planner_id", "num_planning_attempts", "allowed_planning_time"),
        *("reference_trajectories", "smoothness_level"),
    ),
}


class MotionRequest(NamedTuple):
    start: RobotState
    partial: bool
    """Whether the start leaves the other joints to the scene's state."""
    goals: list[dict[str, Entry]]
    """Any of them will do. Each has a constraint for some joints."""
    group: Entry
    scaling: tuple[float | None, ...]
    """Of the speeds and of the accelerations."""
    joint_names: Entry
    """Of the start."""


def read_request(path: Path) -> MotionRequest:
    account(request := Entry.of(path), REQUEST)
    start = request["start_state"]
    if request.get("max_cartesian_speed", 0).number() > 0:
        raise request["max_cartesian_speed"].wrong(f"is not supported: give a {SCALINGS[0]}")
    if not (goals := request["goal_constraints"].items()):
        raise request["goal_constraints"].wrong("is empty")
    for goal in goals:
        if not goal["joint_constraints"].items():
            raise goal["joint_constraints"].wrong("is empty")
    return MotionRequest(
        state_of(start),
        start.get("is_diff", False).flag(),
        [unique(goal["joint_constraints"], "joint_name") for goal in goals],
        request.get("group_name", ""),
        tuple(scaling(request.get(name, 0)) for name in SCALINGS),
        start.get("joint_state", {}).get("name", []),
    )
