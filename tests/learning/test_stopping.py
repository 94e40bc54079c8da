"""Training only while it helps, and a budget of seconds."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from benchmarks.teams import untrained
from sbto_dist.learning.early_stopping import reviewed
from sbto_dist.plan import executor
from sbto_dist.plan.archive import archived, with_routes
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.recipe import build_problem
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.plans import Plans
from tests.small_problem import problem as small_problem

POST = sbto.Problem(
    x0=[0.0],
    horizon=2,
    control_dim=1,
    dynamics=lambda x, u, t: x + u,
    constraints=[sbto.Inequality(lambda x, u, t: 0.36 - x @ x, at=1)],
)


def plans(costs, side=1.0):
    costs = np.array(costs, float)
    states = np.broadcast_to(np.array([0.0, side, 0.0])[:, None], (len(costs), 3, 1))
    yes = np.isfinite(costs)
    return Solved(
        Plans(states, np.diff(states, axis=1), states[:, 0, :0]),
        Outcome.of(np.where(yes, Status.CONVERGED, Status.INFEASIBLE), costs),
    )


@pytest.mark.parametrize(
    ("later", "gain"),
    [
        (plans([1, 9, 9, 9]), False),
        (plans([np.inf] * 4), False),
        (plans([0.9, 9, 9, 9]), True),
        (plans([1, 1, 9, 9]), True),
        (plans([1.1, 9, 9, 9], side=-1.0), True),
        (plans([9, 9, 9, 9], side=-1.0), False),
    ],
    ids=["same", "none feasible", "better plan", "more good plans", "new route", "new but poor route"],
)
def test_what_counts_as_a_gain(later, gain, float64):
    def reviews(*batches):
        review = archive = None
        for solved in batches:
            archive = archived(POST, archive, solved, 0.1)
            review = reviewed(review, solved.outcome, archive)
        return review

    usual = plans([1, 9, 9, 9])
    assert (
        not reviews(usual).stop and not reviews(usual, later).stop and reviews(usual, later).trained == gain
    )
    assert reviews(usual, later, usual).stop != gain
    assert reviews(plans([1, 1, 9, 9])).stop


def test_a_route_once_archived_gives_way_only_to_a_cheaper_plan_on_it(float64):
    archive = None
    for costs, side, expected in (
        ([5, 4], -1, [4]),
        ([1], 1, [1, 4]),
        ([6], -1.1, [1, 4]),
        ([3], -1.2, [1, 3]),
    ):
        archive = archived(POST, archive, plans(costs, side), 0.1)
        assert archive.costs.tolist() == expected
    samples = with_routes(plans([1, np.inf, 1, 1]), archive, 1e-6)
    assert samples.outcome.cost.tolist() == [1, 3, 1, 1] and samples.plans.states[1, 1] == -1.2
    assert sorted(with_routes(plans([1, 1]), archive, 1e-6).outcome.cost) == [1, 3]


def test_stated_epochs_are_all_run_though_they_do_not_help():
    config = {"sampler": {"starts": 32, "steps": 2, "width": 8, "updates": 1}, "search": {"rounds": 0}}
    stated, stopped = (
        sbto.solve(small_problem(), samples=8, epochs=12, config=config | more).diagnostics["epochs"]
        for more in ({}, {"early_stopping": True})
    )
    assert stopped < stated == 12
    assert resolve("maze", {}, quick=True).config.early_stopping
    assert not resolve("maze", {"epochs": 3}, quick=True).config.early_stopping


@pytest.mark.parametrize(
    "name",
    [
        "maze",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("drones", "push_t", "auv", "cheetah", "quadruped")
        ),
    ],
)
def test_train_fits_both_networks_on_every_task_of_the_paper(name, float64):
    """One epoch of the task's own schedule, on a small buffer."""
    config, recipe, subject = resolve(name, {"sampler.starts": 32, "sampler.chunks": 1, "sampler.updates": 1})
    learner, state = untrained(build_problem(recipe, subject), config)
    assert not (config.early_stopping or learner.finished(state))
    weights, tasks = learner.tasks(state, stale=False)
    after, _ = learner.update(
        state, executor.Executor().map(learner.diffuse, (0, weights), tasks, learner.label)
    )
    for before, fitted in zip(state.learned.sampler[:2], after.learned.sampler[:2], strict=True):
        changes = jax.tree.map(lambda a, b: np.abs(a - b).max(), before.parameters, fitted.parameters)
        assert 0 < max(jax.tree.leaves(changes)) < np.inf


def test_a_way_that_is_not_clear_is_kept_only_while_nothing_else_is_known(float64):
    walled = replace(POST, scene=sbto.Scene(lambda x: x, clear=lambda states: states[:, 1, 0] > 0))
    archive = archived(walled, None, plans([1], side=-1), 0.1)
    assert archive.costs.tolist() == [1]
    archive = archived(walled, archive, plans([5]), 0.1)
    assert (
        archive.costs.tolist() == archived(walled, archive, plans([0.5], side=-1), 0.1).costs.tolist() == [5]
    )


@pytest.mark.slow
def test_training_stops_by_itself_and_repeats_exactly():
    """The cost's ripples give many local optima, so chance decides when no new route turns up."""
    problem = replace(
        small_problem(), running_cost=lambda x, u, t: 1 + jnp.sin(9 * x[1] + 5 * t) * jnp.cos(7 * x[0])
    )
    config = {
        "sampler": {"starts": 32, "steps": 2, "width": 8, "updates": 1, "learning_rate": 1e-9, "balance": 0},
        "search": {"rounds": 0},
        "early_stopping": True,
        "schedule_epochs": 60,
    }
    first, second = (sbto.solve(problem, samples=32, epochs=600, config=config) for _ in range(2))
    assert 20 <= first.diagnostics["epochs"] < 300 and first.draws.shape == first.states.shape
    np.testing.assert_array_equal(first.controls, second.controls)


@pytest.mark.slow
def test_a_budget_returns_the_best_so_far(monkeypatch):
    """On a clock that gains a second each time that it is read."""
    monkeypatch.setattr(executor, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    config = {"sampler": {"starts": 32, "steps": 2, "width": 8, "updates": 1}, "search": {"rounds": 0}}
    with pytest.warns(UserWarning, match=r"the time ran out after \d+ of 100000 samples"):
        result = sbto.solve(small_problem(), samples=100_000, epochs=1000, seconds=400, config=config)
    assert result.diagnostics["epochs"] in (238, 239, 240) and 32 < len(result.costs) < 100_000
    assert result.feasible.all()
