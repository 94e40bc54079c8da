"""The examples, with default settings."""

import runpy
from dataclasses import replace

import numpy as np
import pytest

import sbto_dist as sbto
from tests.support import ROOT, assert_replays


def solve(name):
    problem = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["problem"]()
    result = sbto.solve(problem)
    assert_replays(problem, result)
    return problem, result


@pytest.mark.slow
def test_pillar_has_a_route_on_each_side_and_warm_starts():
    problem, result = solve("pillar")
    left = result.states[:, 20, 1] > 0
    assert 0.25 <= left.mean() <= 0.75
    assert len(result.routes) == 2
    assert result.diagnostics["epochs"] == 0
    assert len(set(zip(left, result.modes, strict=True))) == 2
    # The shortest way round is two tangents and an arc; steps may cut the arc a little.
    length = 2 * np.sqrt(2) + np.arcsin(1 / 3)
    assert result.costs[result.best] == pytest.approx(length**2 / 4, rel=1e-3)

    moved = replace(problem, x0=[0.0, 0.05])
    trained = sbto.solve(problem, epochs=60, samples=32)
    warm, cold = (sbto.solve(moved, epochs=2, samples=64, warm_start=start) for start in (trained, None))
    assert_replays(moved, warm)
    assert warm.diagnostics["median_cost"]["draws"] < 0.75 * cold.diagnostics["median_cost"]["draws"]


@pytest.mark.slow
def test_pendulum_swings_up_both_ways_and_its_gains_track_the_plan():
    problem, result = solve("pendulum")
    assert set(np.round(result.states[:, -1, 0] / np.pi)) >= {-1, 1}

    states, controls, gains = (
        result.states[result.best],
        result.controls[result.best],
        result.gains(result.best),
    )

    def miss(x, gains):
        for t in range(problem.horizon):
            u = np.clip(controls[t] + gains[t] @ (x - states[t]), *problem.control_bounds)
            x = np.asarray(problem.dynamics(x, u, t))
        return np.abs(x - states[-1]).max()

    # The two ways up are mirror images of one cost, so the starts are taken relative to the way that won.
    side = np.sign(states[-1, 0])
    for start in 0.05 * side * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1], [1, 0], [0, -1]]):
        assert miss(start, gains) < 0.02 < miss(start, 0 * gains)


@pytest.mark.slow
def test_parking():
    _, result = solve("parking")
    assert result.controls[result.best, :, 0].mean() < 0


@pytest.mark.slow
def test_landing_is_bang_bang():
    _, result = solve("landing")
    thrust = result.controls[result.best, :, 0]
    assert (thrust.min(), thrust.max()) == pytest.approx((0.5, 4.0), abs=1e-3)
    assert np.mean((thrust < 0.52) | (thrust > 3.98)) > 0.75


@pytest.mark.slow
def test_replanning_reaches_the_goal_and_never_touches_the_obstacle(tmp_path):
    example = runpy.run_path(str(ROOT / "examples/replanning.py"))
    ticks = list(example["drive"](sbto.learn(example["family"](), epochs=10)))
    assert min(np.linalg.norm(state[:2] - obstacle) for state, obstacle, _ in ticks) > example["RADIUS"]
    assert np.abs(ticks[-1][0] - example["GOAL"]).max() < 0.5
    example["film"](ticks[:3], tmp_path / "film.gif")
    assert (tmp_path / "film.gif").read_bytes().startswith(b"GIF")
