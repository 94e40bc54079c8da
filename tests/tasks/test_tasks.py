"""Each constrained task at its full horizon, briefly trained, replayed from its controls alone."""

from dataclasses import asdict, replace

import jax
import numpy as np
import pytest

import sbto_dist as sbto
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.report.page import render_page
from sbto_dist.report.picture import draw_result
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.tasks import get_task, maze, maze_walls, push_t
from sbto_dist.tasks.maze_map import read_map
from tests.support import PILLARS, assert_replays, pillar_shares


def solve(name, epochs, samples=32, starts=64, **keywords):
    config = resolve(
        name,
        {"sampler.starts": starts, "search.rounds": 1} | ({"epochs": epochs} if epochs else {}),
        quick=True,
    ).config
    problem = build_problem(Recipe(config.task))
    result = sbto.solve(problem, samples=samples, config=asdict(config), **keywords)
    assert_replays(problem, result)
    medians = result.diagnostics["median_cost"]
    assert medians["final"] < medians["draws"]
    return problem, result


def wall_distances(points):
    """Signed, from each point to each wall of the medium maze."""
    beyond = np.abs(points[..., None, :] - np.argwhere(read_map("medium"))) - 0.5
    return np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(axis=-1), 0)


@pytest.mark.usefixtures("float64")
def test_the_wall_cost_is_the_sum_over_every_wall():
    points = np.random.default_rng(0).uniform(-3, 10, (2000, 2))
    ours = jax.jit(jax.vmap(lambda x: maze.wall_cost(read_map("medium"), x)))(points)
    np.testing.assert_allclose(
        ours, np.sum(np.maximum(0.2 - wall_distances(points), 0) ** 2, axis=1), atol=1e-12
    )


def test_maze():
    problem, result = solve("maze", epochs=None, samples=128, starts=256)
    # Along each step too, so that a plan that slips between two corners does not count.
    points = np.linspace(result.states[:, :-1], result.states[:, 1:], 6, axis=1)
    clear = wall_distances(points).min(axis=(1, 2, 3)) > 0.02
    assert clear.mean() >= 0.9 and result.diagnostics["clear"] == clear.sum()
    assert (
        f"128 of 128 samples are feasible, and {clear.sum()} clear"
        in draw_result(result, problem.scene).get_suptitle()
    )
    assert np.array_equal(clear, result.modes >= 0) and result.draws is None
    assert result.costs[result.best] <= 0.44


def test_the_distance_to_the_union_of_the_walls_has_no_seams(float64):
    walls, points = read_map("medium"), np.random.default_rng(0).uniform(-2, 9, (2000, 2))
    floor = np.argwhere(~np.pad(walls, 3)) - 3
    inside = np.linalg.norm(np.maximum(np.abs(points[:, None] - floor) - 0.5, 0), axis=-1).min(axis=1)
    expected = np.clip(np.maximum(wall_distances(points).min(axis=1), 0) - inside, -1, 1)
    ours = jax.jit(jax.vmap(lambda x: maze_walls.wall_distance(walls, x)))(points)
    np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("walls", ["soft", "hard"])
@pytest.mark.slow
def test_a_goal_just_behind_a_wall_is_reached_the_long_way(walls):
    rows = "#######\n#.....#\n#####.#\n#.....#\n#.#####\n#.....#\n#######\n"
    keys = {"map": rows, "start": [1, 3], "goal": [5, 3], "walls": walls}
    config = resolve("maze", {"task": keys, "samples": 64, "search.rounds": 1}, quick=True).config
    result = sbto.solve(replace(build_problem(Recipe(config.task)), scene=None), config=asdict(config))
    clear = clear_of_obstacles(config.task, result.states)
    assert config.task["length"] == 12 and result.feasible.all() and clear[result.best]
    assert clear.mean() >= (1 if walls == "hard" else 0.9)


@pytest.mark.slow
def test_every_route_past_four_pillars_survives_with_the_share_of_its_mirror_image():
    config = resolve("maze", {"task.map": PILLARS, "samples": 256}, quick=True).config
    result = sbto.solve(build_problem(Recipe(config.task)), config=asdict(config))
    shares = pillar_shares(result.states)
    assert shares.min() > 0.05
    assert np.abs(shares - shares[::-1]).max() <= 0.1
    np.testing.assert_allclose(sorted(route.share for route in result.routes)[-6:], sorted(shares), atol=0.02)


@pytest.mark.slow
def test_auv():
    problem, result = solve("auv", epochs=8)
    assert len(result.routes) > 1
    assert [axes.get_title() for axes in draw_result(result, problem.scene).axes] == ["top", "front", "side"]
    assert '"type":"scatter3d"' in render_page("auv", result, problem.scene, [], {"sampling": 1.0}, "")


@pytest.mark.slow
def test_drones():
    solve("drones", epochs=4)


@pytest.mark.slow
def test_push_t_uses_one_real_segment_a_step():
    _, result = solve("push_t", epochs=8)
    pose = np.zeros(3)
    for selector, place, speed, ratio in result.controls[result.best]:
        segment = round(selector) % 8
        contact = push_t.CORNERS[segment] + place * push_t.EDGES[segment]
        vx, vy = speed * (push_t.NORMALS[segment] + ratio * push_t.TANGENTS[segment])
        cos, sin = np.cos(pose[2]), np.sin(pose[2])
        spin = (contact[0] * vy - contact[1] * vx) / push_t.TORQUE_RADIUS**2
        pose += 0.1 * np.array([cos * vx - sin * vy, sin * vx + cos * vy, spin])
    np.testing.assert_allclose(pose, push_t.GOAL, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["maze_any", "doors", "parking"])
def test_a_built_in_family_gives_plans_that_replay(name):
    task = get_task(name)
    family, rng = task.build(task.options()), np.random.default_rng(1)
    planner = sbto.learn(family, epochs=3)
    for query in (family.draw(rng) for _ in range(3)):
        result, problem = planner.plan(query), family.build(**query)
        seen, controls = result.plans.seen[result.best], result.controls[result.best]
        with jax.enable_x64(True):
            following = jax.vmap(problem.dynamics)(seen[:-1], controls, np.arange(problem.horizon))
        np.testing.assert_allclose(following, result.states[result.best, 1:], atol=1e-8)
        np.testing.assert_array_equal(result.states[result.best, 0], query["start"])
        if name != "parking":
            path = result.states[result.best]
            points = np.linspace(path[:-1], path[1:], 10).reshape(-1, 2)
            for box in (shape for shape in problem.scene.shapes if isinstance(shape, sbto.Box)):
                assert not np.all((points > np.array(box.low)) & (points < np.array(box.high)), axis=1).any()
            assert result.costs[result.best] == pytest.approx(
                np.linalg.norm(np.diff(path, axis=0), axis=1).sum(), 0.03
            )


@pytest.mark.parametrize("given", ["my.txt", "1 1\n1 0\n", "# #\n# .\n", "##\n#\n", ""])
def test_a_map_that_is_not_in_plain_form_is_not_taken_for_floor(given):
    with pytest.raises(sbto.ProblemError, match="equal rows"):
        read_map(given)
