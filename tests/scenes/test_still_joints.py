"""A joint that need not move does not; and motions in a scene that moves the base, judged by closed forms."""

import json
import re
import runpy

import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from jobs.cli import main
from sbto_dist.transcription.freeze import freeze
from tests.formats.changes import SAMPLES
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("still joints")]
EMPTY = sbto.World([])


@pytest.fixture(scope="module")
def arm():
    return sbto.Arm(SAMPLES / "balls.urdf")


def angles(result, count=4):
    return result.at(np.linspace(0, result.times[result.best, -1], 500))[0][:, :count]


def finger(angles):
    """In the plane, as a complex number."""
    pan, elbow, _, grip = angles.T
    return 0.5 * np.exp(1j * pan) + (0.5 + grip) * np.exp(1j * (pan + elbow))


def test_only_the_joint_that_is_commanded_moves(arm):
    result = arm.plan([-1, 2.5, 0.3, 0.2], [1, 2.5, 0.3, 0.2], EMPTY)
    assert (
        np.ptp(angles(result)[:, 1:], axis=0).max() < 1e-9 and np.abs(result.controls[..., 1:]).max() < 1e-9
    )
    assert result.costs[result.best] == result.times[result.best, -1] == pytest.approx(2.2, rel=0.01)


def test_a_joint_with_time_to_spare_does_not_wander(arm):
    result = arm.plan([-1, 2.49, 0, 0.2], [1, 2.5, 0, 0.199], EMPTY)
    assert np.all(np.ptp(angles(result), axis=0)[[1, 3]] < 0.02 * np.array([5, 0.2]))


def test_of_the_joints_that_could_make_way_only_one_does(arm):
    """The finger could be drawn in, or the elbow fold."""
    result = arm.plan([-0.8, 0, 0, 0.2], [0.8, 0, 0, 0.2], sbto.World([sbto.Sphere([1.25, 0, 0], 0.1)]))
    assert np.abs(finger(angles(result)) - 1.25).min() > 0.13
    assert np.ptp(angles(result)[:, 2:], axis=0).max() < 1e-9 and np.ptp(angles(result)[:, 1]) > 0.3


def test_the_search_of_solve_can_grow_two_trees_for_its_problem(arm, float64):
    problem = freeze(arm.problem([0, 0, 0, 0], [1, 0, 0, 0], EMPTY))
    timeless = (
        problem.running_cost,
        *(each.fn for each in problem.constraints if each.name == "the joints' ranges"),
    )
    assert [function.reads(2) for function in timeless] == [False, False]


def test_a_scene_that_places_the_base_compiles_nothing_and_is_kept_clear_of(arm, tmp_path, monkeypatch):
    arm.plan([0, 0, 0, 0], [1, 0, 0, 0], EMPTY)
    monkeypatch.setattr("sbto_dist.arms.rig.lift", lambda _: pytest.fail("it was compiled again"))
    mounted = {"joint_names": ["mount"], "transforms": [{"translation": [5, 0, 0], "rotation": [0, 0, 1, 1]}]}
    ball = {"primitives": [{"type": 2, "dimensions": [0.1]}], "pose": {"position": [5, 1.25, 0]}}
    scene = {"robot_state": {"multi_dof_joint_state": mounted}, "world": {"collision_objects": [ball]}}
    (tmp_path / "scene.yaml").write_text(json.dumps(scene))
    result = arm.plan(
        [-0.8, 0, 0, 0.2], [0.8, 0, 0, 0.2], sbto.World.from_planning_scene(tmp_path / "scene.yaml")
    )
    assert 0.13 < np.abs(5 + 1j * finger(angles(result)) - (5 + 1.25j)).min() < 0.3


def test_a_pose_moves_no_joint_that_has_no_part_in_it_unless_that_is_in_the_way(arm):
    start, pose = [0.3, 0.8, 1, 0.2], sbto.Pose("hand", [0, 0.9, 0])
    assert np.ptp(angles(arm.plan(start, pose, EMPTY))[:, 2:], axis=0).max() < 1e-9
    ends = arm.plan(start, pose, sbto.World([sbto.Box([-0.1, 1.15, -1], [0.1, 2, 1])])).states[0, -1]
    assert ends[2] == pytest.approx(1, abs=1e-9) and ends[3] < 0.12


def test_a_pose_is_in_the_frame_in_which_the_scene_places_the_base(arm, tmp_path):
    mounted = {"joint_names": ["mount"], "transforms": [{"translation": [5, 0, 0], "rotation": [0, 0, 1, 1]}]}
    (tmp_path / "scene.yaml").write_text(
        json.dumps({"robot_state": {"multi_dof_joint_state": mounted}, "world": {}})
    )
    world = sbto.World.from_planning_scene(tmp_path / "scene.yaml")
    pan, elbow, *_ = angles(arm.plan([0, 0.5, 0, 0], sbto.Pose("hand", [4.7, 0.7, 0]), world))[-1]
    assert 5 + 1j * (0.5 * np.exp(1j * pan) + 0.4 * np.exp(1j * (pan + elbow))) == pytest.approx(4.7 + 0.7j)


def test_a_locked_joint_stays_even_where_it_would_help():
    arm = sbto.Arm(SAMPLES / "balls.urdf", locked={"elbow": 0})
    query = [-0.8, 0, 0.2], [0.8, 0, 0.2], sbto.World([sbto.Sphere([1.25, 0, 0], 0.1)])
    for result in (arm.plan(*query), sbto.solve(arm.problem(*query), samples=4)):
        assert (
            np.abs(angles(result)[:, 1]).max() < 1e-9 and np.abs(finger(angles(result)) - 1.25).min() > 0.13
        )


def test_the_command_moves_the_group_at_its_pace_and_keeps_the_padding(tmp_path, monkeypatch):
    ball = {"primitives": [{"type": 2, "dimensions": [0.1]}], "pose": {"position": [1.35, 0, 0]}}
    scene = {
        "link_padding": [{"link_name": "finger", "padding": 0.1}],
        "world": {"collision_objects": [ball]},
    }
    request = {
        "start_state": {
            "joint_state": {"name": ["pan", "elbow", "roll", "grip"], "position": [-0.8, 0, 0, 0.2]}
        },
        "goal_constraints": [
            {"joint_constraints": [{"joint_name": "pan", "position": end}]} for end in (0, 0.8)
        ],
        "group_name": "arm",
        "max_velocity_scaling_factor": 0.5,
    }
    monkeypatch.chdir(tmp_path)
    for name, content in (("scene", scene), ("request", request)):
        (tmp_path / f"{name}.yaml").write_text(json.dumps(content))
    files = [str(SAMPLES / "balls.urdf"), f"--srdf={SAMPLES / 'balls.srdf'}", "--scene=scene.yaml"]
    assert main(["motion", *files, "--request=request.yaml", "--out=out.csv"]) == 0
    times, *columns = np.loadtxt("out.csv", delimiter=",", skiprows=1).T
    assert np.abs(finger(np.column_stack([*columns, 0.2 + 0 * times])) - 1.35).min() > 0.23
    assert columns[0][-1] == pytest.approx(0.8) and np.max(np.diff(columns[0]) / np.diff(times)) < 0.5 + 1e-6
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "request.yaml", "scene.yaml"]


def test_the_manuals_panda_is_clear_in_mujoco_and_its_fingers_stay_still(tmp_path, monkeypatch):
    example, _ = re.findall(
        r"```py\n(.*?)```", (ROOT / "docs/arms.md").read_text(encoding="utf-8"), re.DOTALL
    )
    (tmp_path / "example.py").write_text(example)
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path("example.py")
    robot, (box,) = names["arm"].robot, names["world"].solids
    qpos, model = robot.qpos(names["angles"]), robot.model
    assert qpos.shape[1] == 9 and not np.ptp(qpos[:, 7:], axis=0).any() and (tmp_path / "motion.gif").exists()
    # The base's mesh is put in the box's place.
    model.geom_type[0], model.geom_sameframe[0], model.geom_quat[0] = (
        mujoco.mjtGeom.mjGEOM_BOX,
        0,
        [1, 0, 0, 0],
    )
    model.geom_size[0], model.geom_pos[0] = np.subtract(box.high, box.low) / 2, np.add(box.high, box.low) / 2
    data, gaps = mujoco.MjData(model), []
    for data.qpos[:] in qpos:
        mujoco.mj_kinematics(model, data)
        gaps += [mujoco.mj_geomDistance(model, data, 0, geom, 1, None) for geom in range(1, model.ngeom)]
    assert 0 < min(gaps) < 0.05
