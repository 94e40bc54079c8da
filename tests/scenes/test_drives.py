"""Jerk, torque, loads, waypoints and straight ends, judged by MuJoCo and by Ruckig; and the files that a drive runs."""

import json
import runpy
from dataclasses import replace

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
import trimesh
import yaml
from ruckig import InputParameter, Ruckig, Trajectory
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist.arms.rig import Rig
from sbto_dist.problem.space import ConfigurationSpace
from tests.support import ROOT

pytestmark = pytest.mark.xdist_group("drives")
FREE = sbto.World([])
# A turret, a shoulder, an elbow and a wrist, whose hand points down where the last three add up to zero.
JOINTS = [
    ("turret", "0 0 0.1", "0 0 1", 6),
    ("shoulder", "0 0 0.3", "0 1 0", 32),
    ("elbow", "0.4 0 0", "0 1 0", 20),
]
JOINTS += [("wrist", "0.4 0 0", "0 1 0", 5)]
INERTIAL = """<inertial><origin xyz="{} 0.01 0" rpy="0.1 0.2 0.3"/><mass value="1"/>
  <inertia ixx="0.004" iyy="0.006" izz="0.005" ixy="0.001" ixz="0" iyz="0.0005"/></inertial>"""
URDF = (
    '<robot name="four"><mujoco><compiler fusestatic="false"/></mujoco><link name="l0"/><link name="hand"/>'
)
for i, (name, place, axis, effort) in enumerate(JOINTS, 1):
    middle = 0.2 * (i in (2, 3))
    URDF += f"""<link name="l{i}">{INERTIAL.format(middle)}
      <collision><origin xyz="{middle} 0 0"/><geometry><sphere radius="0.04"/></geometry></collision></link>
    <joint name="{name}" type="revolute"><parent link="l{i - 1}"/><child link="l{i}"/><origin xyz="{place}"/>
      <axis xyz="{axis}"/><limit lower="-2.8" upper="2.8" velocity="2" effort="{effort}"/></joint>"""
URDF += """<joint name="flange" type="fixed"><parent link="l4"/><child link="hand"/>
  <origin xyz="0 0 -0.05" rpy="3.141592653589793 0 0"/></joint></robot>"""
CARTON = sbto.Box([-0.03, -0.03, 0], [0.03, 0.03, 0.1])
HERE, THERE = np.array([-0.8, -0.5, 1.2, -0.7]), np.array([0.9, -0.3, 0.6, -0.3])


@pytest.fixture(scope="module")
def urdf(tmp_path_factory):
    (path := tmp_path_factory.mktemp("robots") / "four.urdf").write_text(URDF)
    return path


@pytest.fixture(scope="module")
def smooth(urdf):
    return sbto.Arm(urdf, acceleration=8, jerk=100)


@pytest.fixture(scope="module")
def strong(urdf):
    return sbto.Arm(urdf, acceleration=8, jerk=100, torque="model")


def sampled(result):
    """(instants, from the angles to the controls, joints), every millisecond."""
    times = np.append(np.arange(0, result.times[result.best, -1], 0.001), result.times[result.best, -1])
    return np.hstack(result.at(times)).reshape(len(times), -1, result.controls.shape[2])


def with_a_load(urdf, mass, centre=(0, 0, 0.05)):
    spec = mujoco.MjSpec.from_file(str(urdf))
    spec.body("hand").add_body(mass=mass, ipos=centre, inertia=[1e-12] * 3, explicitinertial=True)
    return spec.compile()


def torques(model, motion):
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    data, found = mujoco.MjData(model), []
    for data.qpos[:], data.qvel[:], data.qacc[:] in motion[:, :3]:
        mujoco.mj_inverse(model, data)
        found.append(data.qfrc_inverse.copy())
    return np.array(found)


def hand(urdf, angles):
    """Its places and its rotations."""
    data, found = mujoco.MjData(model := mujoco.MjModel.from_xml_path(str(urdf))), []
    for data.qpos[:] in np.atleast_2d(angles):
        mujoco.mj_kinematics(model, data)
        found.append((data.body("hand").xpos.copy(), data.body("hand").xmat.reshape(3, 3).copy()))
    return [*map(np.array, zip(*found, strict=True))]


def pose_at(urdf, angles):
    return sbto.Pose("hand", *(each[0] for each in hand(urdf, angles)))


def by_ruckig(x0, goal, limits):
    given, found = InputParameter(len(goal)), Trajectory(len(goal))
    given.current_position, given.current_velocity, given.current_acceleration = np.asarray(x0).tolist()
    given.max_velocity, given.max_acceleration, given.max_jerk = np.outer(limits, np.ones(len(goal))).tolist()
    given.target_position = list(goal)
    Ruckig(len(goal)).calculate(given, found)
    return found.duration


def test_the_least_time_is_ruckigs_from_rest_and_no_more_from_a_moving_start():
    rng = np.random.default_rng(0)
    for limits, way, speed in zip(
        10 ** rng.uniform(-1, 2, (200, 3)),
        10 ** rng.uniform(-3, 1, 200),
        rng.uniform(-1, 1, 200),
        strict=True,
    ):
        space = ConfigurationSpace(*np.zeros((2, 1)), *limits[:2, None], np.zeros(1), limits[2:])
        assert space.least_time(np.array([way])) == pytest.approx(by_ruckig(np.zeros((3, 1)), [way], limits))
        moving = [[0], [speed * limits[0]], [0]]
        assert space.least_time(np.array([way]), moving[1] * np.ones(1)) <= by_ruckig(moving, [way], limits)
        sudden = space._replace(jerk=None).least_time(np.array([way]), moving[1] * np.ones(1))
        assert sudden == pytest.approx(by_ruckig(moving, [way], [*limits[:2], 1e7]), rel=2e-3)


def test_the_torques_are_mujocos_on_a_tree_with_slides_armatures_and_a_load(float64):
    def body(joints, inner=""):
        return f'<body pos=".1 .2 .3" euler="10 20 30">{joints}<geom size=".05 .1" type="capsule"/>{inner}</body>'

    hinge = '<joint axis="1 2 3" pos="0.1 0 0.1" ref="20" armature="0.1"/>'
    slide = '<joint type="slide" axis="0 1 1" range="-1 1"/>'
    bodies = body(
        hinge, body(slide + hinge, body("", '<site name="tip" pos="0 0.1 0" euler="40 0 0"/>')) + body(hinge)
    )
    text = f'<mujoco><option gravity="1 2 -9"/><worldbody>{bodies}</worldbody></mujoco>'
    arm = sbto.Arm(mujoco.MjModel.from_xml_string(text), torque=1).holding(
        "tip", [], 2.0, [0.1, 0, 0.2], [0.01, 0.02, 0.025]
    )
    load = '<inertial pos="0.1 0 0.2" mass="2" diaginertia="0.01 0.02 0.025"/>'
    load = f'<body pos="0 0.1 0" euler="40 0 0">{load}</body><site'
    motion = np.random.default_rng(0).normal(size=(3, 3, 4))
    dynamics = arm._staged(FREE)[0].dynamics
    ours = [dynamics(each, dynamics.burden([arm.loads[0].inertia], np.eye(4))) for each in motion]
    assert np.array(ours) == pytest.approx(
        torques(mujoco.MjModel.from_xml_string(text.replace("<site", load)), motion)
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (INERTIAL.format(0.2), "", "link 'l2' has no mass"),
        ('ixx="0.004"', 'ixx="4"', "link 'l1' has the inertia of a mass 1.4 from its centre"),
        ('effort="5"', 'effort="0"', "has no effort for 'wrist'"),
    ],
)
def test_a_model_with_no_true_inertias_or_efforts_is_refused_for_torque_alone(tmp_path, old, new, message):
    (path := tmp_path / "wrong.urdf").write_text(URDF.replace(old, new))
    assert sbto.Arm(path).torque is None
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.Arm(path, torque="model")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"start_speeds": [2.1, 0, 0, 0]}, "start_speeds has 'turret' at 2.1, but its limit is 2"),
        (
            {"start_speeds": [1.9, 0, 0, 0], "start_accelerations": [8, 0, 0, 0]},
            "'turret' must reach a speed of 2.22",
        ),
        ({"start_speeds": [0, 0]}, "start_speeds must have a number for each of"),
        ({"retreat": 0.1}, "retreat is along the z of a link"),
        ({"retreat": 0.1, "along": "hand", "start_speeds": [1, 0, 0, 0]}, "a retreat begins at rest"),
        ({"approach": -1}, "approach must be a distance"),
        ({"approach": 2, "along": "hand"}, "approach cannot be straight for 2"),
        ({"keep": [sbto.Equality(lambda x, u, t: x[0])]}, "keep.0. is a Equality"),
        ({"keep": [sbto.Upright("hnad", [0, 0, 1], 0.1)]}, "no link 'hnad'"),
        (
            {"keep": [sbto.Upright("hand", [0, 0, 1], 0.1)]},
            "start breaks a constraint of `keep`: 'hand' upright",
        ),
        ({"via": [[0, 3, 0, 0]]}, "via.0. has 'shoulder' at 3"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(smooth, asked, message):
    with pytest.raises(sbto.ProblemError, match=message):
        smooth.plan(HERE, THERE, FREE, **asked)


def test_constraints_of_an_arms_own_steps_are_refused_in_another_problem(smooth):
    constraints = smooth.problem(HERE, THERE, FREE).constraints
    with pytest.raises(
        sbto.ProblemError, match="'the joints' speeds' is made for the steps of its arm's problem"
    ):
        sbto.from_ode(
            lambda x, u, time: x, x0=np.zeros(12), control_dim=4, steps=9, duration=1, constraints=constraints
        )


def test_from_rest_and_on_the_move_it_is_as_quick_as_ruckig_within_every_limit(smooth):
    rng = np.random.default_rng(0)
    for moving in (0, 0, 1, 1, 1, 1):
        x0 = [HERE, *moving * rng.uniform(-0.7, 0.7, (2, 4)) * [[2], [8]]]
        goal = HERE + (THERE - HERE) * rng.uniform()
        result = smooth.plan(HERE, goal, FREE, start_speeds=x0[1], start_accelerations=x0[2])
        motion = sampled(result)
        assert result.costs[result.best] == pytest.approx(1.0099 * by_ruckig(x0, goal, [2, 8, 100]), rel=0.01)
        assert motion[0, :3] == pytest.approx(np.array(x0)) and motion[-1, :3] == pytest.approx(
            goal * np.eye(3, 1), abs=1e-7
        )
        assert np.all(np.abs(motion[:, 1:]).max(axis=(0, 2)) <= np.array([2, 8, 100]) + 1e-7)


def test_it_plans_again_from_any_instant_of_its_own_motion(smooth):
    first = smooth.plan(HERE, THERE, FREE)
    for time in np.linspace(0.02, 0.95, 12) ** 2 * first.costs[first.best]:
        angles, speeds, accelerations = first.at(time)[0].reshape(3, 4)
        again = smooth.plan(angles, THERE, FREE, start_speeds=speeds, start_accelerations=accelerations)
        assert again.costs[again.best] == pytest.approx(first.costs[first.best] - time, abs=0.015)


def test_a_trajectory_is_a_message_or_a_table(smooth, tmp_path):
    result = smooth.plan(HERE, THERE, FREE)
    for name in ("a.yaml", "a.json", "a.csv"):
        sbto.write_trajectory(tmp_path / name, smooth, result, period=0.004)
    message = yaml.safe_load((tmp_path / "a.yaml").read_text())
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    assert message == json.loads((tmp_path / "a.json").read_text()) and message["joint_names"] == [
        *smooth.joints
    ]
    times = np.array(
        [
            each["time_from_start"]["sec"] + each["time_from_start"]["nanosec"] / 1e9
            for each in message["points"]
        ]
    )
    q, v, a = (
        np.array([each[name] for each in message["points"]])
        for name in ("positions", "velocities", "accelerations")
    )
    assert np.diff(times[:-1]) == pytest.approx(0.004) and table == pytest.approx(
        np.column_stack([times, q]), abs=1e-8
    )
    assert q[[0, -1]] == pytest.approx(np.array([HERE, THERE])) and not np.any([v[-1], a[-1]])
    assert np.gradient(q, times, axis=0) == pytest.approx(v, abs=1e-3) and np.gradient(
        v, times, axis=0
    ) == pytest.approx(a, abs=0.21)
    for name, period, words in (("a.txt", 0.01, "must end in"), ("a.json", 0, "period must be")):
        with pytest.raises(sbto.InputError, match=words):
            sbto.write_trajectory(tmp_path / name, smooth, result, period)


@pytest.mark.slow
@pytest.mark.parametrize("jerk", [100, None])
def test_a_heavier_load_is_slower_keeps_the_torques_and_compiles_nothing(urdf, jerk, monkeypatch):
    arm = sbto.Arm(urdf, acceleration=8, jerk=jerk, torque="model")
    limits = [each[3] for each in JOINTS]
    durations = []
    for mass, size in ((0.0, 0.02), (1.0, 0.04), (2.2, 0.05)):
        result = arm.holding("hand", [sbto.Sphere([0, 0, 0.05], size)], mass).plan(
            HERE, THERE * [1, -1, -1, -1], FREE
        )
        share = np.max(np.abs(torques(with_a_load(urdf, mass + 1e-9), sampled(result))) / limits)
        assert (0.98 if mass > 2 else 0) < share <= 1
        durations.append(result.costs[result.best])
        monkeypatch.setattr(Rig, "problem", lambda *_: pytest.fail("it was traced again"))
    assert durations[0] < durations[1] < durations[2]
    with pytest.raises(
        sbto.ProblemError, match=r"start needs a torque of .* at 'shoulder', whose limit is 32"
    ):
        arm.holding("hand", [CARTON], 5.0).plan(HERE, THERE, FREE)


@pytest.mark.slow
def test_a_load_leaves_one_table_and_lands_on_another_upright_and_straight(strong, urdf):
    (start, end), pose = hand(urdf, [HERE, THERE])[0], pose_at(urdf, THERE)
    tables = [
        sbto.Box(at + np.array([-0.1, -0.1, -0.2]), at + np.array([0.1, 0.1, -0.1])) for at in (start, end)
    ]
    world = sbto.World([*tables, sbto.Cylinder([0.7, 0, 0], 0.05, 1.0)])
    loaded = strong.holding("hand", [CARTON], 1.0)
    with pytest.raises(
        sbto.ProblemError, match=r"start is in contact: the load of 'hand'.*only on a `retreat`"
    ):
        loaded.plan(HERE, pose, world)
    keep = [sbto.Upright("hand", [0, 0, -1], 0.05)]
    places, turns = hand(
        urdf, sampled(loaded.plan(HERE, pose, world, keep=keep, retreat=0.1, approach=0.1))[:, 0]
    )
    assert np.arccos(np.minimum(-turns[:, 2, 2], 1)).max() <= 0.05
    for way, at in ((1, start), (-1, end)):
        own = (places[::way] - at)[: np.argmax(places[::way, 2] > at[2] + 0.1)]
        assert len(own) > 100 and np.linalg.norm(own[:, :2], axis=1).max() < 5e-4 and own[:, 2].min() > -3e-4
    low = places[:, 2] - 0.1 < 0.5
    assert np.linalg.norm(places[low, :2] - [0.7, 0], axis=1).min() > 0.08
    with pytest.raises(sbto.ProblemError, match="start is in contact"):
        strong.holding("hand", [replace(CARTON, high=[0.03, 0.03, 0.103])]).plan(
            HERE, pose, world, retreat=0.1
        )


@pytest.mark.slow
def test_a_load_that_is_a_mesh_is_lifted_over_what_the_hand_alone_would_pass(smooth, urdf, tmp_path):
    rod = trimesh.creation.cylinder(0.02, 0.2).apply_translation([0, 0, 0.1])
    rod.export(tmp_path / "rod.stl")
    low, high = np.array([[0.3, -0.03, 0], [1.0, 0.03, 0.2]])
    world, depths = sbto.World([sbto.Box(low, high)]), []
    for arm in (smooth, smooth.holding("hand", [sbto.Mesh(tmp_path / "rod.stl")])):
        places, turns = hand(urdf, sampled(arm.plan(HERE, THERE, world))[:, 0])
        points = places[:, None] + np.linspace([0, 0, 0], [0, 0, 0.2], 21) @ turns.swapaxes(1, 2)
        depths.append(np.minimum(points - low, high - points).min(axis=2).max())
    assert depths[0] > 0.01 and depths[1] < 0


@pytest.mark.slow
def test_waypoints_are_passed_in_order_with_no_stop_and_within_a_tools_speed(smooth, urdf):
    between = [HERE + share * (THERE - HERE) + [0, 0.2, 0, 0] for share in (0.3, 0.7)]
    via = [between[0], sbto.Pose("hand", pose_at(urdf, between[1]).position)]
    keep = [sbto.ToolSpeed("hand", 0.5)]
    motion = sampled(smooth.plan(HERE, THERE, FREE, via=via, keep=keep))
    places = hand(urdf, motion[:, 0])[0]
    misses = np.linalg.norm(motion[:, 0] - via[0], axis=1), np.linalg.norm(places - via[1].position, axis=1)
    speeds, (first, second) = np.linalg.norm(np.diff(places, axis=0), axis=1) / 0.001, map(np.argmin, misses)
    assert first < second and max(map(np.min, misses)) < 1e-3 and speeds[[first, second]].min() > 0.2
    assert 0.48 < speeds.max() <= 0.5


@pytest.mark.slow
def test_a_users_own_constraint_holds_between_the_steps_and_is_read_afresh(urdf):
    arm, kinematics, near = sbto.Arm(urdf), sbto.Kinematics(urdf), [0.0]

    def away(x, u, t):
        return 1e3 * (near[0] - jnp.abs(kinematics.position(x[:4], "hand") - np.array([0.7, 0, 0.2])).sum())

    for near[0] in (0.3, 0.4):
        places = hand(urdf, sampled(arm.plan(HERE, THERE, FREE, keep=[sbto.Inequality(away)]))[:, 0])[0]
        assert np.abs(places - [0.7, 0, 0.2]).sum(axis=1).min() >= near[0]


@pytest.mark.slow
def test_solve_takes_the_same_request_and_has_the_true_times(smooth, urdf):
    goals = [pose_at(urdf, THERE * [2, 1, 1, 1]), THERE]
    asked = {"keep": [sbto.Upright("hand", [0, 0, -1], 0.05)]}
    quick = smooth.plan(HERE, goals, FREE, **asked)
    result = sbto.solve(smooth.problem(HERE, goals, FREE, **asked), samples=4)
    motion = sampled(result)
    assert result.times[result.best, -1] == pytest.approx(quick.costs[quick.best], rel=0.01)
    assert motion[-1, 0] == pytest.approx(THERE) and np.diff(motion[:-1, 0], axis=0) / 0.001 == pytest.approx(
        motion[1:-1, 1], abs=0.005
    )
    assert np.arccos(np.minimum(-hand(urdf, motion[:, 0])[1][:, 2, 2], 1)).max() <= 0.05


@pytest.mark.slow
def test_two_arms_as_one_group_reach_two_poses_and_keep_clear_of_each_other():
    def one(name, y):
        links = '<joint axis="0 0 1" range="-170 170"/><geom type="capsule" fromto="0.1 0 0 0.4 0 0" size="0.03"/>'
        return f'<body pos="0 {y} 0">{links}<body pos=".4 0 0">{links}<site name="{name}" pos=".4 0 0"/></body></body>'

    model = mujoco.MjModel.from_xml_string(
        f"<mujoco><worldbody>{one('left', 0.3)}{one('right', -0.3)}</worldbody></mujoco>"
    )
    goal = sbto.Pose("left", [0.65, -0.05, 0]) & sbto.Pose("right", [0.25, 0.0, 0])
    data = mujoco.MjData(model)
    for data.qpos[:] in sampled(sbto.Arm(model).plan([1, 0, -1, 0], goal, FREE))[:, 0]:
        mujoco.mj_forward(model, data)
        assert not data.ncon
    assert data.site_xpos == pytest.approx(np.array([pose.position for pose in goal.each]), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [[0.5, 0, 0, 0], [0.5, -np.pi / 2, 0, 0.3]])
def test_a_singular_pose_is_reached(urdf, goal):
    pose = pose_at(urdf, goal)
    result = sbto.Arm(urdf).plan(HERE, pose, FREE)
    place, turn = hand(urdf, result.states[result.best, -1, :4])
    assert place[0] == pytest.approx(pose.position, abs=1e-6) and turn[0] == pytest.approx(
        pose.rotation, abs=1e-6
    )


@pytest.mark.slow
def test_the_command_takes_a_pose_a_path_constraint_a_load_and_a_moving_start(urdf, tmp_path, command):
    pose, joints = pose_at(urdf, THERE), [each[0] for each in JOINTS]
    turned = {"link_name": "hand", "orientation": Rotation.from_matrix(pose.rotation).as_quat().tolist()}
    region = {
        "primitives": [{"type": 2, "dimensions": [1e-3]}],
        "primitive_poses": [{"position": pose.position.tolist()}],
    }
    ball = {"id": "ball", "primitives": [{"type": 2, "dimensions": [0.1]}], "pose": {"position": [0, 0, 0.1]}}
    tolerances = {f"absolute_{axis}_axis_tolerance": 3.15 if axis == "z" else 0.1 for axis in "xyz"}
    request = {
        "start_state": {
            "joint_state": {"name": joints, "position": HERE.tolist(), "velocity": [0.5, 0, 0, 0]},
            "attached_collision_objects": [
                {"link_name": "hand", "object": ball, "touch_links": ["l4", "l3"]}
            ],
        },
        "goal_constraints": [
            {
                "position_constraints": [{"link_name": "hand", "constraint_region": region}],
                "orientation_constraints": [turned],
            }
        ],
        "path_constraints": {"orientation_constraints": [turned | tolerances]},
    }
    fin = {"vertices": [[0.3, 0, 0], [1, 0, 0], [0.65, 0, 0.3]], "triangles": [{"vertex_indices": [0, 1, 2]}]}
    scene = {
        "world": {"collision_objects": [{"id": "fin", "meshes": [fin], "planes": [{"coef": [0, 0, 1, 0]}]}]}
    }
    for name, content in (("scene", scene), ("request", request)):
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(content))
    command(
        "motion",
        urdf,
        "--scene=scene.yaml",
        "--request=request.yaml",
        "--out=a.json",
        "--gif=a.gif",
        "--jerk",
        100,
    )
    points = json.loads((tmp_path / "a.json").read_text())["points"]
    places, turns = hand(urdf, [each["positions"] for each in points])
    balls = places + 0.1 * turns[:, :, 2]
    assert points[0]["velocities"] == [0.5, 0, 0, 0] and places[-1] == pytest.approx(pose.position, abs=1e-7)
    assert np.abs(Rotation.from_matrix(pose.rotation.T @ turns).as_euler("XYZ")[:, :2]).max() <= 0.1
    assert np.linalg.norm(balls - [0.65, 0, 0.3], axis=1).min() > 0.1 and balls[:, 2].min() > 0.1
    words = command(
        "motion", urdf, "--scene=scene.yaml", "--request=request.yaml", "--out=scene.yaml", status=2
    )
    assert "one of the inputs" in words


@pytest.mark.slow
def test_the_example_picks_and_places(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples/pick_and_place.py"), run_name="__main__")
    points = [yaml.safe_load((tmp_path / f"{name}.yaml").read_text())["points"] for name in example["steps"]]
    ends = np.array([[own[0]["positions"], own[-1]["positions"]] for own in points])
    assert ends[:, 1] == pytest.approx(np.roll(ends[:, 0], -1, axis=0), abs=1e-7)
    assert (tmp_path / "pick_and_place.gif").read_bytes().startswith(b"GIF")


@pytest.mark.slow
def test_six_joints_reach_poses_at_full_stretch_by_their_nearest_turns():
    places = ["0 0 .15", "0 .13 0", ".42 -.12 0", ".39 0 0", "0 .1 0", "0 0 -.1"]
    bodies = '<geom size="0.01"/><site name="tool"/>'
    for place, axis in zip(
        places[::-1], ["0 1 0", "0 0 -1", "0 1 0", "0 1 0", "0 1 0", "0 0 1"], strict=True
    ):
        weight = '<inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>'
        bodies = f'<body pos="{place}"><joint axis="{axis}" range="-360 360"/>{weight}{bodies}</body>'
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody></mujoco>")
    arm, data, rng = sbto.Arm(model, speed=3), mujoco.MjData(model), np.random.default_rng(0)
    for _ in range(12):
        data.qpos[:] = rng.uniform(-4, 4, 6) * [1, 1, 0, 1, 1, 1]
        mujoco.mj_kinematics(model, data)
        pose, way = (
            sbto.Pose("tool", data.site_xpos[0], data.site_xmat[0].reshape(3, 3)),
            rng.uniform(-1.8, 1.8, 6),
        )
        result = arm.plan(data.qpos + way, pose, FREE)
        data.qpos[:] = result.states[result.best, -1, :6]
        mujoco.mj_kinematics(model, data)
        assert result.costs[result.best] < 1.02 * 2 * np.sqrt(np.abs(way).max() / 5)
        assert data.site_xpos[0] == pytest.approx(pose.position, abs=1e-7)
