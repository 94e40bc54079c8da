"""A MoveIt request and its scene, as an `Arm` and what to ask it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.arms.arm import Arm
from sbto_dist.arms.description import ArmDescription
from sbto_dist.arms.limits import PAST_A_LIMIT
from sbto_dist.collision.world import World, world_of_scene
from sbto_dist.errors import ProblemError
from sbto_dist.formats.fields import caution, nearest
from sbto_dist.formats.motion_request import MotionRequest, read_request
from sbto_dist.formats.planning_scene import read_planning_scene
from sbto_dist.plan.result import Result
from sbto_dist.text import Entry


class Errand(NamedTuple):
    arm: Arm
    start: np.ndarray
    goals: list[np.ndarray]
    world: World

    def plan(self, seed: int) -> Result:
        """To the first of the goals that can be reached. If none can, the first one's error is raised."""
        errors: list[ProblemError] = []
        for goal in self.goals:
            try:
                return self.arm.plan(self.start, goal, self.world, seed=seed)
            except ProblemError as error:
                errors.append(error)
        raise errors[0]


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
        state.require_rest({*description.names})
        start = {name: state.positions.get(name, description.at_rest(name)) for name in description.joints}
        locked = _unnamed(description, request, start) if group and not description.srdf else {}
        arm = self._arm(group if description.srdf else None, locked, request.scaling)
        scene = scene._replace(start=state)
        goals = [_goal(description, constraints, start, joints) for constraints in request.goals]
        world = world_of_scene(scene, arm.stager.roots(scene))
        return Errand(arm, np.array([start[name] for name in joints]), goals, world)

    def _arm(self, group: Entry | None, locked: dict[str, float], scaling: Any) -> Arm:
        """Its covers take longer than a plan does, so the latest is kept."""
        if (key := repr((group and group.text(), locked, scaling))) not in self._arms:
            self._arms = {
                key: Arm(self.description, **self._options, group=group, locked=locked, scaling=scaling)
            }
        return self._arms[key]


def _unnamed(
    description: ArmDescription, request: MotionRequest, start: dict[str, float]
) -> dict[str, float]:
    """With no SRDF, only the joints that the goals name are known to be in the group."""
    ranges = zip(description.joints, description.limits.lowest, description.limits.highest, strict=True)
    locked = {
        name: float(np.clip(start[name], low, high))
        for name, low, high in ranges
        if not any(name in goal for goal in request.goals)
    }
    if locked:
        caution(request.group, f"is defined by no SRDF, so these joints are held still: {', '.join(locked)}")
    return locked


def _goal(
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
