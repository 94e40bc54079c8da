"""`Arm`, judged by closed forms and by MuJoCo; its files; and `sbto motion`."""

import csv
import runpy

import jax
import mujoco
import numpy as np
import pytest
import yaml

import sbto_dist as sbto
from jobs.cli import main
from sbto_dist.physics.models import load_model
from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.journeys import Journey
from sbto_dist.propose.settings import PathSettings
from sbto_dist.propose.tree import Cloud
from tests.support import ROOT

pytestmark = pytest.mark.xdist_group("arms")
TETRAHEDRON = np.array([[0, 0, 0], [0.08, 0, 0], [0, 0.08, 0], [0, 0, 0.08]])
URDF = """<?xml version="1.0" encoding="ISO-8859-1"?>
<robot name="planar">
  <link name="base"><collision><geometry><sphere radius="0.1"/></geometry></collision>
    <visual><geometry><mesh filename="package://planar/meshes/missing.dae"/></geometry></visual></link>
  <link name="upper"><collision><origin xyz="0.25 0 0"/>
    <geometry><box size="0.5 0.04 0.04"/></geometry></collision></link>
  <link name="fore"><collision><origin xyz="0.2 0 0" rpy="0 1.5707963 0"/>
    <geometry><cylinder radius="0.02" length="0.4"/></geometry></collision></link>
  <link name="thumb"><collision><geometry><mesh filename="package://planar/meshes/thumb.STL"/></geometry></collision></link>
  <link name="tool0"/>
  <joint name="pan" type="continuous"><parent link="base"/><child link="upper"/><axis xyz="0 0 1"/></joint>
  <joint name="=elbow" type="revolute"><parent link="upper"/><child link="fore"/><origin xyz="0.5 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.6" upper="2.6" velocity="2" effort="1"/></joint>
  <joint name="pinch" type="revolute"><parent link="fore"/><child link="thumb"/><origin xyz="0.4 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-3" upper="3" velocity="0" effort="1"/>
    <mimic joint="=elbow" multiplier="-0.5" offset="0.1"/></joint>
  <joint name="flange" type="fixed"><parent link="fore"/><child link="tool0"/><origin xyz="0.4 0 0"/></joint>
</robot>"""
POST = sbto.World([sbto.Cylinder([0.8, 0, 0], 0.03, 1.0)], ["post"])


@pytest.fixture(scope="module")
def urdf(tmp_path_factory):
    package = tmp_path_factory.mktemp("robots") / "planar-main"
    for folder in ("meshes", "urdf"):
        (package / folder).mkdir(parents=True)
    faces = TETRAHEDRON[[0, 2, 1, 0, 1, 3, 0, 3, 2, 1, 2, 3]]
    (package / "meshes/thumb.STL").write_text(
        "solid\n" + "".join(f"vertex {x} {y} {z}\n" for x, y, z in faces)
    )
    (package / "urdf/planar.urdf").write_text("\n" + URDF, encoding="utf-8-sig", newline="\r\n")
    return package / "urdf/planar.urdf"


@pytest.fixture(scope="module")
def arm(urdf):
    return sbto.Arm(urdf, acceleration=4)


def distance_to_the_post(urdf, angles):
    """The least, by MuJoCo's own shapes. The base's ball is put in the post's place, as a cylinder."""
    model = load_model(urdf, kinematic=True)
    model.geom_type[0] = mujoco.mjtGeom.mjGEOM_CYLINDER
    model.geom_size[0] = [0.03, 0.5, 0]
    model.geom_pos[0] = [0.8, 0, 0]
    model.geom_sameframe[0], data, least = 0, mujoco.MjData(model), np.inf
    for pan, elbow in angles:
        data.qpos[:] = pan, elbow, 0.1 - elbow / 2
        mujoco.mj_kinematics(model, data)
        least = min(least, *(mujoco.mj_geomDistance(model, data, 0, geom, 1, None) for geom in (1, 2, 3)))
    return least


def test_a_free_motion_takes_the_slowest_joints_time_and_the_short_way_round(arm):
    result = arm.plan([3.0, 0.5], [-1.5, 0.0], sbto.World([]))
    turn = 2 * np.pi - 4.5
    assert arm.joints == ("pan", "=elbow") and arm.speed.tolist() == [1, 2]
    assert result.costs[result.best] == pytest.approx(turn / 1 + 1 / 4, rel=0.006)
    assert result.states[result.best, -1] == pytest.approx([3 + turn, 0, 0, 0], abs=1e-8)


def test_an_arm_at_its_goal_stays_there(arm):
    result = arm.plan([1.0, 2.6], [1.0, 2.6], POST)
    assert (
        result.costs[result.best] < 0.021
        and np.abs(result.states[result.best, :, :2] - [1, 2.6]).max() < 1e-3
    )


def test_a_joint_that_need_not_move_stays_at_its_limit(arm):
    result = arm.plan([1.0, 2.6], [2.5, 2.6], POST)
    assert np.abs(result.states[:, :, [1, 3]] - [2.6, 0]).max() < 1e-9


def test_it_folds_to_pass_a_post_within_all_limits(arm, urdf):
    result = arm.plan([-0.6, 0.0], [0.6, 0.0], POST)
    for plan in np.flatnonzero(result.feasible).tolist():
        states, controls = result.at(np.arange(0, result.times[plan, -1], 0.002), plan)
        assert 0 < distance_to_the_post(urdf, states[:, :2]) < 0.04
        assert np.all(np.abs(states[:, 1:]) <= np.array([2.6, 1, 2]) + 1e-8) and np.abs(controls).max() <= 4
    assert distance_to_the_post(urdf, [[0, 0]]) < 0


def test_a_joint_with_no_limits_goes_the_other_way_round_a_post(arm, monkeypatch):
    monkeypatch.setattr("sbto_dist.arms.rig.PATHS", PathSettings(most_nodes=1000))
    result = arm.plan([-0.8, 0.0], [0.8, 0.0], sbto.World([sbto.Cylinder([0.3, 0, 0], 0.03, 1.0)]))
    assert result.costs[result.best] == pytest.approx(2 * np.pi - 1.6 + 1 / 4, rel=0.01)


def test_a_start_a_little_past_a_stop_is_planned_from_and_goes_no_further(arm):
    with pytest.warns(UserWarning, match="start has '=elbow' at 2.65"):
        result = arm.plan([1.0, 2.65], [2.0, 2.0], POST)
    assert (
        result.costs[result.best] == pytest.approx(1.25, rel=0.01)
        and result.states[:, :, 1].max() <= 2.65 + 1e-9
    )


def test_the_quickest_of_the_goals_that_are_clear_is_taken(arm):
    result = arm.plan([1.0, 0.0], [[3.0, 0.1], [0.0, 0.0], [2.2, 0.1], [2.6, 0.1]], POST)
    assert result.states[result.best, -1, :2] == pytest.approx([2.2, 0.1])
    assert "goal 1 is in contact" in result.diagnostics["tried"][0]


def test_a_moving_start_brakes_and_comes_back_in_the_least_time(arm):
    result = arm.plan([1.0, 0.0], [0.5, 0.1], sbto.World([]), start_speeds=[1.0, 0.0])
    assert result.states[result.best, 0] == pytest.approx([1, 0, 1, 0])
    assert result.costs[result.best] == pytest.approx(1 / 4 + (0.5 + 1 / 8) + 1 / 4, rel=0.01)


@pytest.mark.parametrize("gap", [0.001, 0.003])
def test_a_link_stops_a_millimetre_from_a_part_and_is_refused_a_millimetre_within_it(arm, urdf, gap):
    def part(gap):
        return sbto.World([sbto.Box([0.2, 0.02 + gap, -1], [0.4, 0.3, 1])])

    result = arm.plan([-1.0, -0.5], [0.0, -0.4], part(gap))
    pans = result.at(np.linspace(0, result.costs[result.best], 2000))[0][:, 0]
    assert (
        result.costs[result.best] < 1.1 * 1.25
        and np.max(0.4 * np.sin(pans) + 0.02 * np.cos(pans)) < 0.02 + gap
    )
    with pytest.raises(
        sbto.ProblemError, match=r"goal is in contact: link 'upper'.* by 0.00\d+, as the balls"
    ):
        arm.plan([-1.0, -0.5], [0.0, -0.4], part(-gap))


def test_no_motion_through_a_wall(arm, monkeypatch):
    monkeypatch.setattr("sbto_dist.arms.rig.PATHS", PathSettings(most_nodes=1000))
    posts = sbto.World([sbto.Cylinder([x, 0, 0], 0.03, 1.0) for x in (-0.3, 0.3)])
    with pytest.raises(sbto.ProblemError, match="no path was found"):
        arm.plan([-1.0, 0.0], [1.0, 0.0], posts)


@pytest.mark.parametrize(
    ("start", "goal", "message"),
    [
        ([0, 0], [1, 0], "the start is in contact: link 'fore' and the World's solid 'post'"),
        ([1, 0], [0, 0], "the goal is in contact"),
        ([1, 2.9], [1, 0], "start has '=elbow' at 2.9, outside its range"),
        ([1, 0], [1, 2.61], "goal has '=elbow' at 2.61, outside its range"),
        ([1, 0, 0], [1, 0], "an angle for each of pan, =elbow"),
        ([1, 0], sbto.Pose("tool", [0, 0, 0]), "no link 'tool'.*tool0"),
        ([1, 0], sbto.Pose("tool0", [2, 0, 0]), "out of reach"),
        ([1, 0], sbto.Pose("tool0", [0.8, 0, 0]), "goal.* is in contact"),
    ],
)
def test_a_wrong_end_is_refused_by_name(arm, start, goal, message):
    with pytest.raises(sbto.ProblemError, match=message):
        arm.plan(start, goal, POST)


def test_the_rows_slopes_are_those_of_differences(arm, float64):
    rows = next(each.fn for each in arm.problem([1, 0], [2, 0], POST).constraints if each.name == "clear")
    at = jax.jit(lambda z, way: jax.jvp(lambda z: rows(z[:5], z[5:], 1), (z,), (way,)))
    for z in ([0.1, 0.1, -1, 0.5, 2, 1, -2], [0.35, -0.6, 1, 1, 1, 3, 0]):
        z, way = np.array(z, float), np.random.default_rng(0).normal(size=7)
        slope = (at(z + 1e-6 * way, way)[0] - at(z - 1e-6 * way, way)[0]) / 2e-6
        assert (
            np.asarray(at(z, way)[1]) == pytest.approx(np.asarray(slope), abs=1e-6)
            and np.abs(slope).max() > 0.01
        )


@pytest.mark.slow
def test_links_keep_clear_of_each_other_unless_the_srdf_spares_them(urdf, tmp_path):
    (folded := urdf.with_name("folded.urdf")).write_text(URDF.replace("2.6", "3.1"))
    with pytest.raises(sbto.ProblemError, match=r"start is in contact: link .*('base'|'upper')"):
        sbto.Arm(folded).problem([1, 3.1], [1, 0], POST)
    pairs = [("base", "fore"), ("thumb", "base"), ("upper", "thumb")]
    listed = "".join(f'<disable_collisions link1="{a}" link2="{b}"/>' for a, b in pairs)
    (tmp_path / "planar.srdf").write_text(f"<robot>{listed}</robot>")
    result = sbto.Arm(folded, tmp_path / "planar.srdf").plan([1, 3.1], [1, 0], POST)
    assert result.states[result.best, [0, -1], :2] == pytest.approx(np.array([[1, 3.1], [1, 0]]), abs=1e-8)


def test_kinematics_names_a_fixed_frame(urdf):
    assert sbto.Kinematics(urdf).position([0.5, -0.5, 0], "tool0") == pytest.approx(
        [0.5 * np.cos(0.5) + 0.4, 0.5 * np.sin(0.5), 0]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<robot ", '<!DOCTYPE r [<!ENTITY a "b">]><robot ', "line 2: entities are not supported"),
        ('<link name="tool0"/>', "<a>" * 100, "nests deeper"),
        ('<link name="tool0"/>', "<xacro:tool/>", "run xacro"),
        ("</robot>", "", "no element found"),
        ("thumb.STL", "other.stl", "mesh .*other.stl' of link 'thumb' was not found"),
        ('mimic joint="=elbow"', 'mimic joint="pinch"', "'pinch' is repeated"),
        ('velocity="2"', 'velocity="two"', "velocity"),
        ('<child link="fore"/>', '<child link="for"/>', "child"),
        ("continuous", "prismatic", "'pan' is neither"),
    ],
)
def test_a_wrong_urdf_is_refused_by_its_file_and_field(urdf, old, new, message):
    (wrong := urdf.with_name("wrong.urdf")).write_text(URDF.replace(old, new))
    with pytest.raises(sbto.ProblemError, match=f"wrong.urdf.*{message}"):
        sbto.Arm(wrong)


@pytest.mark.slow
def test_the_command_writes_timed_positions(urdf, tmp_path, capsys):
    post = {
        "id": "post",
        "primitives": [{"type": "cylinder", "dimensions": [1, 0.03]}],
        "pose": {"position": [0.8, 0, 0]},
    }
    request = {
        "start_state": {"joint_state": {"name": ["=elbow", "pinch", "pan"], "position": [0, 0.1, -0.6]}},
        "goal_constraints": [{"joint_constraints": [{"joint_name": "pan", "position": 0.6}]}],
    }
    for name, content in (
        ("scene", {"world": {"collision_objects": [post]}}),
        ("request", request),
        ("out", {}),
    ):
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(content))
    files = {"scene": "scene.yaml", "request": "request.yaml", "out": "motion.csv", "gif": "motion.gif"}

    def command(**changes):
        return main(
            [
                "motion",
                str(urdf),
                "--acceleration",
                "4",
                *(f"--{k}={tmp_path / v}" for k, v in (files | changes).items()),
            ]
        )

    assert command() == 0 and (tmp_path / "motion.gif").read_bytes().startswith(b"GIF")
    header, *lines = csv.reader((tmp_path / "motion.csv").read_text().splitlines())
    table = np.array(lines, float)
    assert header == ["time", "pan", "'=elbow"] and np.diff(table[:-1, 0]) == pytest.approx(0.01)
    assert table[[0, -1], 1:] == pytest.approx(np.array([[-0.6, 0], [0.6, 0]]), abs=1e-8)
    assert distance_to_the_post(urdf, table[:, 1:]) > 0
    assert command(request="out.yaml") == 2 and "out.yaml: start_state is missing" in capsys.readouterr().err


@pytest.mark.slow
def test_a_ur5e_reaches_a_pose_in_a_shelf_and_mujoco_finds_no_contact(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    cup = runpy.run_path(str(ROOT / "examples/cup.py"))
    model, turn = cup["model"](), np.eye(3)
    result = sbto.Arm(model).plan(
        cup["START"], sbto.Pose("cup", np.add(cup["GOAL"], [0, 0, 0.05]), turn), sbto.World([])
    )
    data, duration = mujoco.MjData(model), result.times[result.best, -1]
    for data.qpos[:] in result.at(np.append(np.arange(0, duration, 0.001), duration))[0][:, :6]:
        mujoco.mj_forward(model, data)
        assert not data.ncon
    assert data.body("cup").xpos == pytest.approx(cup["GOAL"] + [0, 0, 0.05]) and data.body(
        "cup"
    ).xmat == pytest.approx(turn.ravel(), abs=1e-7)


@pytest.mark.slow
def test_its_problem_is_solved_from_its_plans(arm):
    quick = arm.plan([-0.6, 0.0], [0.6, 0.0], POST)
    result = sbto.solve(arm.problem([-0.6, 0.0], [0.6, 0.0], POST), samples=8, warm_start=quick, epochs=0)
    assert result.costs[result.best] == pytest.approx(quick.costs[quick.best], rel=0.02)
    assert quick.gains(quick.best).shape == (24, 2, 4)


@pytest.mark.slow
def test_plan_and_solve_climb_the_same_rungs(arm, monkeypatch):
    asked, along, query = [], Journey.along, ([-0.6, 0.0], [0.6, 0.1], POST)
    monkeypatch.setattr(Journey, "along", lambda self, paths: asked.append(self) or along(self, paths))
    monkeypatch.setattr(Cloud, "__init__", lambda *_: pytest.fail("particles were tried"))
    monkeypatch.setattr(ConvexityProbe, "accelerated", property(lambda _: pytest.fail("it was probed")))
    quick, planned = arm.plan(*query), asked[-1]
    result = sbto.solve(arm.problem(*query), samples=4)
    assert asked[-1] is not planned and result.diagnostics["tried"][0].startswith("first trees")
    np.testing.assert_array_equal(asked[-1].space[1:5], planned.space[1:5])
    np.testing.assert_array_equal(asked[-1].stops.goals, planned.stops.goals)
    assert result.costs[result.best] == pytest.approx(quick.costs[quick.best], rel=0.02)


@pytest.mark.slow
def test_its_problem_makes_a_family_whose_queries_move_the_world():
    link = '<joint axis="0 0 1"/><geom size="0.05" pos="0.4 0 0"/>'
    bodies = f'<worldbody><body>{link}<body pos="0.45 0 0">{link}</body></body></worldbody>'
    arm = sbto.Arm(mujoco.MjModel.from_xml_string(f"<mujoco>{bodies}</mujoco>"))

    def post(place):
        return sbto.World([sbto.Cylinder([place, 0, 0], 0.03, 1.0)])

    def draw(rng):
        return {"goal": rng.uniform([0.5, -0.1], [0.7, 0.1]), "place": rng.uniform(0.8, 0.9)}

    planner = sbto.learn(
        sbto.Family(lambda goal, place: arm.problem([-0.6, 0], goal, post(place)), draw), epochs=3
    )
    learned = planner.plan({"goal": [0.6, 0], "place": 0.85})
    searched = arm.plan([-0.6, 0], [0.6, 0], post(0.85))
    assert learned.costs[learned.best] == pytest.approx(searched.costs[searched.best], rel=0.03)


@pytest.mark.slow
def test_solve_grows_two_trees_for_an_arm_in_a_workcell(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    example = runpy.run_path(str(ROOT / "examples/workcell.py"))
    arm = sbto.Arm(
        example["model_path"]("panda"), speed=example["SPEED"], acceleration=example["ACCELERATION"]
    )
    query = example["START"], *example["cell"](**example["draw"](np.random.default_rng(1)), hand="right_hand")
    quick, result = arm.plan(*query), sbto.solve(arm.problem(*query), samples=4)
    assert result.diagnostics["tried"][0].startswith("first trees") and not result.diagnostics["sweeps"]
    assert result.costs[result.best] == pytest.approx(quick.costs[quick.best], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("phased", [False, True])
def test_its_constraints_serve_a_problem_with_rate_bounds_or_phases(arm, urdf, phased):
    def rate(x, u, time):
        return jax.numpy.append(x[2:], u)

    own = arm.problem([-0.6, 0.0], [0.6, 0.0], POST)
    given = {
        "x0": own.x0,
        "control_dim": 2,
        "constraints": own.constraints,
        "control_bounds": own.control_bounds,
    }
    given |= {"state_bounds": own.state_bounds, "terminal_cost": lambda x, duration: duration}
    if phased:
        problem = sbto.from_phases([sbto.Phase(rate, 12, (0.3, 3))] * 2, **given)
    else:
        problem = sbto.from_ode(rate, steps=24, duration=(0.5, 6), control_rate_bounds=(-30, 30), **given)
    result = sbto.solve(problem, samples=8)
    angles = result.at(np.arange(0, result.times[result.best, -1], 0.002))[0][:, :2]
    assert distance_to_the_post(urdf, angles) > 0 and angles[-1] == pytest.approx([0.6, 0], abs=1e-3)
