"""A MoveIt request and its scene, as an `Arm` and what to ask it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.arms.arm import Arm
from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.keep import ANY_ANGLE, Confined, JointRange, Oriented, ToolSpeed
from sbto_dist.arms.limits import PAST_A_LIMIT
from sbto_dist.arms.move import Aim
from sbto_dist.arms.poses import Pose, Poses
from sbto_dist.collision.geoms import Placing
from sbto_dist.collision.world import World, world_of_scene
from sbto_dist.formats.fields import caution, nearest
from sbto_dist.formats.motion_request import Conditions, MotionRequest, read_request
from sbto_dist.formats.planning_scene import PlanningScene, read_planning_scene
from sbto_dist.plan.result import Result
from sbto_dist.text import Entry


class Errand(NamedTuple):
    arm: Arm
    start: np.ndarray
    goals: list[Aim]
    world: World
    asked: dict[str, Any]
    """The other keywords of `Arm.plan`."""

    def plan(self, **more: Any) -> Result:
        return self.arm.plan(self.start, self.goals, self.world, **self.asked, **more)


class Errands:
    """Reads them for one robot. The `options` are those of `Arm`."""

    def __init__(self, description: ArmDescription, **options: Any) -> None:
        self.description, self._options = description, options
        self._arms: dict[str, Arm] = {}

    def read(self, scene_file: Path, request_file: Path) -> Errand:
        description, scene = self.description, read_planning_scene(scene_file)
        request = read_request(request_file)
        state, group = request.start.over(scene.state), request.group if request.group.text() else None
        joints = description.group(group) if group and description.srdf else description.joints
        given = state.positions if request.partial else request.start.positions
        if missing := [joint for joint in joints if joint not in given]:
            raise request.joint_names.wrong(f"lacks the joint {missing[0]!r}")
        start = {name: state.positions.get(name, description.at_rest(name)) for name in description.joints}
        locked = _unnamed(description, request, start) if group and not description.srdf else {}
        state.require_rest({*description.joints} - {*joints} | {*locked})
        arm = self._arm(group if description.srdf else None, locked, request.scaling)
        reader = _Interpreter(arm, scene := scene.started(state), start)
        speeds = [state.moving[name].number() if name in state.moving else 0.0 for name in joints]
        asked = {"start_speeds": np.array(speeds), "keep": [*reader.kept(request)]}
        world = world_of_scene(scene, arm.stager.roots(scene))
        return Errand(
            arm, np.array([start[name] for name in joints]), [*map(reader.goal, request.goals)], world, asked
        )

    def _arm(self, group: Entry | None, locked: dict[str, float], scaling: Any) -> Arm:
        """Its covers take longer than a plan does, so the latest is kept."""
        if (key := repr((group and group.text(), locked, scaling))) not in self._arms:
            self._arms = {
                key: Arm(self.description, **self._options, group=group, locked=locked, scaling=scaling)
            }
        return self._arms[key]


class _Interpreter(NamedTuple):
    """A request's, in the terms of `Arm.plan`."""

    arm: Arm
    scene: PlanningScene
    start: dict[str, float]

    def goal(self, goal: Conditions) -> Aim:
        """A pose is met exactly, at the middle of its region. Only a rotation with no bound about any axis is free."""
        if not (goal.positions or goal.orientations):
            return _angles(self.arm.stager.description, goal.joints, self.start, self.arm.joints)
        for entry in goal.joints.values():
            raise entry.wrong(
                "is not supported beside a position or an orientation: give a goal as one or the other"
            )
        positions, turns = _by_link(goal.positions), _by_link(goal.orientations)
        for link in sorted(turns.keys() - positions.keys()):
            raise turns[link].link.wrong("has an orientation but no position, which a goal needs")
        poses = []
        for link, own in positions.items():
            free = link not in turns or turns[link].tolerances.min() >= ANY_ANGLE
            rotation = None if free else self._frame(turns[link].frame)[:3, :3] @ turns[link].rotation
            if rotation is None and own.point.any():
                raise own.link.wrong("has a target_point_offset, which needs an orientation too")
            position = (self._frame(own.frame) @ own.placing)[:3, 3] - (
                0 if rotation is None else rotation @ own.point
            )
            poses.append(Pose(self.arm.stager.link(own.link), position, rotation))
        return Poses(tuple(poses))

    def kept(self, request: MotionRequest) -> Iterator[Any]:
        link, joints = self.arm.stager.link, self.arm.joints
        for name, entry in request.path.joints.items():
            if name not in joints:
                raise entry["joint_name"].wrong(
                    f"names {name!r}, which the motion does not drive{nearest(name, joints)}"
                )
            middle = entry["position"].number()
            (below, above) = (entry.get(f"tolerance_{each}", 0) for each in ("below", "above"))
            if below.number() + above.number() <= 0:
                raise above.wrong("and tolerance_below leave the joint no room")
            yield JointRange(
                f"the range of {name!r}", joints.index(name), middle - below.number(), middle + above.number()
            )
        for own in request.path.positions:
            if not own.dimensions.all():
                raise own.link.wrong("is given a region with no room in it")
            region = self._frame(own.frame, fixed=True) @ own.placing
            yield Confined(
                link(own.link), own.kind, own.point, Placing(region[:3, 3], region[:3, :3]), own.dimensions
            )
        for turn in request.path.orientations:
            if not turn.tolerances.all():
                raise turn.link.wrong("is given a tolerance of 0, which no motion can keep")
            rotation = self._frame(turn.frame, fixed=True)[:3, :3] @ turn.rotation
            yield Oriented(link(turn.link), turn.by_vector, rotation, turn.tolerances)
        if request.tool_speed:
            yield ToolSpeed(link(request.tool_speed[0]), request.tool_speed[1])

    def _frame(self, frame: Entry, fixed: bool = False) -> np.ndarray:
        """A link is taken where it starts. For the whole of a path it must stay there."""
        robot, body = self.arm.robot, self.arm.stager.description.links.get(self.scene.frame(frame).root, 0)
        if fixed and robot.gears[robot.shapes.chain(body)].any():
            raise frame.wrong("is not supported: a path's constraint must be in a frame that stands still")
        return self.arm.stager.placing(self.scene, frame)


def _by_link(constraints: list[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for each in constraints:
        if found.setdefault(each.link.text(), each) is not each:
            raise each.link.wrong(f"names {each.link.text()!r} a second time")
    return found


def _unnamed(
    description: ArmDescription, request: MotionRequest, start: dict[str, float]
) -> dict[str, float]:
    """With no SRDF, only the joints that the goals name are known to be in the group."""
    if any(goal.positions for goal in request.goals):
        caution(request.group, "is defined by no SRDF, so any joint may move to reach a pose")
        return {}
    ranges = zip(description.joints, description.limits.lowest, description.limits.highest, strict=True)
    locked = {
        name: float(np.clip(start[name], low, high))
        for name, low, high in ranges
        if not any(name in goal.joints for goal in request.goals)
    }
    if locked:
        caution(request.group, f"is defined by no SRDF, so these joints are held still: {', '.join(locked)}")
    return locked


def _angles(
    description: ArmDescription,
    constraints: dict[str, Entry],
    start: dict[str, float],
    joints: tuple[str, ...],
) -> np.ndarray:
    """A joint that it leaves out ends where it starts. One that cannot be driven must end where it would anyway."""
    for name, entry in constraints.items():
        if name not in description.children:
            raise entry["joint_name"].wrong(
                f"names {name!r}, which is no joint{nearest(name, description.children)}"
            )
    if not constraints.keys() & {*joints}:
        raise next(iter(constraints.values())).wrong("and the others name none of the arm's joints")
    goal = start | {name: entry["position"].number() for name, entry in constraints.items() if name in joints}
    ends = dict(zip(description.names, description.gearing.qpos(np.array([*goal.values()])), strict=True))
    for name, entry in constraints.items():
        if name in ends and abs(entry["position"].number() - ends[name]) > PAST_A_LIMIT:
            cause = "is outside the group" if name in start else "mimics another"
            raise entry["position"].wrong(f"cannot be reached: {name!r} {cause}, and ends at {ends[name]:g}")
    return np.array([goal[name] for name in joints])
