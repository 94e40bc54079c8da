"""The task against the `dynobench` package's own dynamics and collision checker."""

import jax
import numpy as np
import pytest
import yaml

import sbto_dist as sbto
from jobs.cli import main
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.recipe import build_problem
from sbto_dist.tasks import dynobench
from sbto_dist.tasks.dynobench_vehicles import VEHICLES

oracle = pytest.importorskip("tests.dynobench_oracle", reason="the dynobench package has no wheel here")
SCENES = ["unicycle1_v0/kink_0", "unicycle1_v1/kink_0", "unicycle1_v2/wall_0", "unicycle2_v0/bugtrap_0"]
SCENES += ["car1_v0/kink_0", "quad2d_v0/quad_bugtrap", "acrobot_v0/swing_up_obs_hard"]


@pytest.mark.parametrize("name", SCENES)
def test_each_vehicle_moves_and_collides_as_the_package_says(float64, name):
    world, robot = dynobench.read_scene(oracle.scene_file(name).read_text()), oracle.robot_in(name)
    vehicle, rng = world.vehicle, np.random.default_rng(0)
    assert vehicle is VEHICLES[name.split("/")[0]]
    np.testing.assert_array_equal(vehicle.controls, [robot.get_u_lb(), robot.get_u_ub()])
    np.testing.assert_array_equal(np.minimum(vehicle.limits, 1e9), np.minimum(robot.get_x_ub(), 1e9))
    states = rng.uniform(-3, 3, (200, len(world.start))) + 3 * (np.arange(len(world.start)) < 2) * (
        not vehicle.tip
    )
    controls = rng.uniform(*vehicle.controls, (200, len(vehicle.controls[0])))
    following = states + vehicle.step * np.asarray(jax.jit(jax.vmap(vehicle.rate))(states, controls))
    for x, u, ours in zip(states, controls, following, strict=True):
        assert robot.distance(robot.stepOut(x, u, vehicle.step), ours) < 1e-9
    ours = np.asarray(jax.jit(jax.vmap(lambda x: dynobench.clearances(world, x).min()))(states))
    apart = ours > 0.01
    np.testing.assert_allclose(ours[apart], [oracle.clearance(robot, x) for x in states[apart]], atol=2e-3)
    assert ours.min() < 0 < ours.max()


@pytest.mark.slow
def test_the_bug_trap_beats_the_published_duration(tmp_path):
    name = "unicycle1_v0/bugtrap_0"
    keys = [f"task.scene={oracle.scene_file(name)}", "search.rounds=2"]
    assert main(["solve", "dynobench", "--workers", "0", "--out", str(tmp_path / "run"), "--set", *keys]) == 0
    checked = oracle.check(name, (tmp_path / "run/dynobench.yaml").read_text())
    assert checked.passed and checked.clearance > 0.029 and checked.duration < 20.9
    assert "unicycle1_v0" in sbto.load(tmp_path / "run").config.task["scene"]


@pytest.mark.slow
def test_a_plan_is_written_at_the_benchmarks_step():
    name = "unicycle1_v2/wall_0"
    options = dynobench.Options(oracle.scene_file(name).read_text(), horizon=40)
    result = sbto.solve(dynobench.build(options), samples=8, config={"search": {"rounds": 1}})
    checked = oracle.check(name, dynobench.write_plan(options, result, sbto.polish)["dynobench.yaml"])
    assert checked.passed and checked.clearance > 0.029
    assert checked.duration == pytest.approx(result.times[result.best, -1], abs=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda scene: scene.pop("robots"), "has no robots"),
        (lambda scene: scene["robots"][0].update(type="unicycle_v0"), "did you mean"),
        (
            lambda scene: scene["robots"][0].update(goal=[1, 2]),
            r"robots\[0\].goal must be a list of 3 numbers",
        ),
        (
            lambda scene: scene["robots"][0].update(goal=[3, 2, 0]),
            "goal of task.scene breaks constraint 'obstacles'",
        ),
        (
            lambda scene: scene["environment"]["obstacles"][1].update(type="mesh"),
            r"obstacles\[1\].type must be",
        ),
        (lambda scene: scene["robots"].append({}), "exactly one robot"),
    ],
)
def test_a_wrong_scene_is_named(tmp_path, change, message):
    scene = yaml.safe_load(oracle.scene_file(SCENES[0]).read_text())
    change(scene)
    (tmp_path / "scene.yaml").write_text(yaml.safe_dump(scene).replace("\n", "\r\n"), encoding="utf-16")
    with pytest.raises(sbto.ProblemError, match=message):
        build_problem(resolve("dynobench", {"task.scene": str(tmp_path / "scene.yaml")}).recipe)
