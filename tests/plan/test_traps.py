"""Traps whose answers follow from geometry."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.config import Config
from sbto_dist.plan import executor
from sbto_dist.plan.kinds import ladder_for
from tests.support import assert_replays
from tests.trap_problem import CENTRES, HALVES, TAUT_STRING, problem

TINY = {"sampler": {"starts": 32, "steps": 2, "width": 8, "updates": 1, "batch_size": 16}}


def sides(result):
    y = result.states[result.feasible, :, 1]
    return np.sum(y.max(axis=1) > 1.1), np.sum(y.min(axis=1) < -1.1)


def depth_between_steps(result):
    points = np.linspace(result.states[result.best, :-1, :2], result.states[result.best, 1:, :2], 50)
    return -np.max(np.abs(points[..., None, :] - CENTRES) - HALVES, axis=-1).min()


@pytest.mark.filterwarnings("error")
def test_a_deep_trap_gives_both_mirror_routes_and_repeats_exactly(tmp_path):
    result = sbto.solve(problem(), samples=64, out=tmp_path / "run")
    assert_replays(problem(), result)
    assert min(sides(result)) >= 24 and 0.95 * TAUT_STRING < result.costs[result.best] < TAUT_STRING
    np.testing.assert_array_equal(sbto.solve(problem(), samples=64).controls, result.controls)
    run = sbto.load(tmp_path / "run", problem())
    assert run.state["archive"]["plans"]["states"][:2, :, 1].sum(axis=1).prod() < 0
    assert sides(run.sample(samples=2, seed=5)) == (1, 1)
    warm = sbto.solve(replace(problem(), x0=[1.6, 0.3]), samples=8, warm_start=run)
    assert warm.diagnostics["sweeps"] == 0 and min(sides(warm)) > 0


def test_on_plan_hears_of_each_cheaper_plan_changes_nothing_and_may_end_the_solve(tmp_path):
    heard = []
    result = sbto.solve(problem(), samples=64, on_plan=lambda plan: heard.append((plan, jnp.ones(1).dtype)))
    np.testing.assert_array_equal(sbto.solve(problem(), samples=64).controls, result.controls)
    costs = [plan.costs[plan.best] for plan, _ in heard]
    assert np.all(np.diff(costs) < 0) and costs[-1] == pytest.approx(result.costs[result.best], 2e-5)
    for plan, precision in heard:
        assert_replays(problem(), plan)
        assert precision == np.float32
    first = sbto.solve(problem(), samples=64, on_plan=lambda _: True, out=tmp_path / "run")
    assert first.costs.tolist() == costs[:1] and first.diagnostics["tried"][-1] == "on_plan ended the solve"
    run = sbto.load(tmp_path / "run", problem())
    assert run.result.costs == first.costs and run.sample(samples=2).feasible.all()
    with pytest.raises(sbto.InputError, match="on_plan must be a function"):
        sbto.solve(problem(), on_plan=True)


@pytest.mark.slow
def test_a_trained_sampler_starts_on_both_routes_and_loses_neither():
    result = sbto.solve(problem(), samples=32, epochs=2, config=TINY)
    assert result.diagnostics["epochs"] == 2 and min(sides(result)) >= 4


@pytest.mark.slow
def test_a_jump_is_announced_and_between_forbids_it():
    """A step may be 3 long and the wall is 0.4 thick, so it takes seven points between to leave no gap."""
    with pytest.warns(UserWarning, match="jumps through constraint 'U' between steps"):
        jumped = sbto.solve(problem(speed=10.0, horizon=20), samples=32)
    assert depth_between_steps(jumped) > 0.19
    kept = sbto.solve(problem(speed=10.0, horizon=20, between=7), samples=32)
    assert depth_between_steps(kept) < 0.06 and not kept.diagnostics["warnings"]
    points = np.linspace(kept.states[:, :-1], kept.states[:, 1:], 9)
    assert np.max(np.abs(points[..., None, :] - CENTRES) - HALVES, axis=-1).min() > -1e-8


def test_a_closed_box_says_what_blocked_the_search(monkeypatch):
    closed = problem(closed=True)
    account = r"stopped by constraint 'U' \(100%\); the nearest one missed constraint 'goal' by 1\.[5-7]"
    # On a clock that gains a second each time that it is read.
    monkeypatch.setattr(executor, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    with pytest.raises(sbto.ProblemError, match=f"no feasible start was found in 8 s.*{account}"):
        sbto.solve(closed, seconds=8, config={"search": {"rounds": 1, "expansions": 1}})


@pytest.mark.slow
def test_a_car_turned_by_whole_turns_leaves_a_trap_through_from_ode():
    """It only drives forward, and faces the closed end. Its shortest way is longer than a point's."""
    walls = [sbto.Box(centre - half, centre + half) for centre, half in zip(CENTRES, HALVES, strict=True)]
    car = sbto.from_ode(
        lambda x, u, time: jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), u[0]]),
        x0=[1.0, 0.0, 4 * np.pi],
        control_dim=1,
        steps=50,
        duration=(1, 30),
        method="euler",
        terminal_cost=lambda x, duration: duration,
        control_bounds=(-4, 4),
        constraints=[
            sbto.TerminalEquality(
                lambda x: jnp.append(x[:2] - np.array([3.5, 0]), sbto.angle_difference(x[2], 0))
            ),
            sbto.Inequality(
                lambda x, u, time: -sbto.signed_distance(sbto.Sphere(x[:2], 0.05), walls), between=1
            ),
        ],
    )
    result = sbto.solve(car, samples=32, config={"search": {"rounds": 2}})
    assert result.feasible.all() and min(sides(result)) > 0 and depth_between_steps(result) < 0
    assert np.hypot(0.8, 0.8) + 2.4 + np.hypot(1.3, 1.2) < result.times[result.best, -1] < 7.5
    probe = ladder_for(car, Config()).survey.probe
    assert probe.obstacles and not probe.timed


def test_a_convex_problem_is_not_searched():
    goal, _ = problem().constraints
    bounded = replace(problem(), constraints=[goal, sbto.Inequality(lambda x, u, t: x @ x - 25)])
    assert sbto.solve(bounded).diagnostics["sweeps"] == 0


@pytest.mark.parametrize("between", [-1, 1.5, "two", 1000])
def test_a_wrong_between_is_refused(between):
    with pytest.raises(sbto.ProblemError, match="between must be"):
        sbto.Inequality(lambda x, u, t: x, between=between)


def test_polish_carries_plans_to_other_steps():
    coarse = sbto.solve(problem(), samples=8)
    fine = sbto.polish(problem(horizon=120), coarse)
    assert fine.states.shape[1] == 121 and sides(fine) == (1, 1)
    assert coarse.costs[coarse.best] < fine.costs[fine.best] < TAUT_STRING
    with pytest.raises(sbto.InputError, match="indices of the result's 8 plans"):
        sbto.polish(problem(), coarse, [8])


@pytest.mark.slow
def test_a_run_that_polishes_nothing_searches_if_its_sampler_finds_no_start():
    """Its guesses are too timid to leave the trap."""
    timid = replace(problem(), prior_std=0.05)
    config = TINY | {"search": {"always": True, "rounds": 1}, "sampler.particles": 0}
    result = sbto.solve(timid, samples=32, epochs=1, finish="none", config=config)
    assert (
        result.diagnostics["sweeps"] > 0
        and result.feasible.mean() > 0.9
        and sum(sides(result)) == result.feasible.sum()
    )
