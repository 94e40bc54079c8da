"""Starts that a measurement gives, queries that training did not see, and what is said when there is no plan."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import sbto_dist as sbto
from tests import tight_loop

pytestmark = pytest.mark.xdist_group("closed loops")
TINY = {"sampler": {"chunk_size": 8}, "family": {"width": 32, "depth": 1, "updates": 20, "expansions": 1}}
STEP, STEPS = 0.1, 40


def cart(start):
    """It pushes with at most 1, keeps to the right of a wall at 0, and is to stop at 1."""
    return sbto.Problem(
        x0=start,
        horizon=STEPS,
        control_dim=1,
        dynamics=lambda x, u, t: x + STEP * jnp.array([x[1], u[0]]),
        running_cost=lambda x, u, t: STEP * u @ u,
        control_bounds=(-1, 1),
        state_bounds=(-np.inf, [np.inf, 0.4]),
        constraints=[
            sbto.TerminalEquality(lambda x: x - np.array([1.0, 0]), "goal"),
            sbto.Inequality(lambda x, u, t: -x[0], name="wall"),
        ],
    )


def played(start, pushes):
    speeds = start[1] + STEP * np.cumsum([0, *pushes])
    return start[0] + STEP * np.cumsum([0, *speeds[:-1]]), speeds


def least_cost(start, first):
    """SLSQP's, where the limits hold from that step on."""
    rows = [
        {"type": "eq", "fun": lambda u: np.array(played(start, u))[:, -1] - [1, 0]},
        {
            "type": "ineq",
            "fun": lambda u: (np.array(played(start, u)) * [[1], [-1]] + [[0], [0.4]])[:, first:].ravel(),
        },
    ]
    return minimize(
        lambda u: STEP * u @ u, np.zeros(STEPS), bounds=[(-1, 1)] * STEPS, constraints=rows, tol=1e-10
    ).fun


@pytest.fixture(scope="module")
def planner():
    family = sbto.Family(cart, lambda rng: {"start": rng.uniform([0.02, -0.15], [0.5, 0.4])})
    return sbto.learn(family, epochs=2, config=TINY)


@pytest.mark.parametrize("asked", ["planner", "solve", "polish"])
@pytest.mark.parametrize(("start", "name"), [([0.1, 0.401], "state_bounds"), ([-0.011, -0.04], "wall")])
def test_a_start_a_little_past_a_limit_is_back_as_soon_as_full_force_allows(planner, asked, start, name):
    first = 1 if name != "wall" else int(np.flatnonzero(played(start, np.ones(10))[0] < 0)[-1]) + 1
    with pytest.warns(UserWarning, match=f"the start is past constraint '{name}'.* from step {first} on"):
        if asked == "polish":
            result = sbto.polish(cart(start), planner.plan({"start": [0.1, 0.1]}))
        else:
            result = (
                planner.plan({"start": start}) if asked == "planner" else sbto.solve(cart(start), samples=4)
            )
    states = result.states[result.best]
    np.testing.assert_allclose(states.T, played(start, result.controls[result.best, :, 0]), atol=1e-8)
    assert states[first:, 0].min() > -1e-8 and states[first:, 1].max() < 0.4 + 1e-8
    assert result.costs[result.best] == pytest.approx(least_cost(start, first), 1e-3)
    assert result.diagnostics["recovery"] == {"steps": first, "constraints": [name]}
    assert np.isfinite(result.gains(result.best)).all()


def test_a_start_too_near_the_wall_to_stop_is_planned_from(planner):
    braking = played([0.01, -0.17], np.ones(10))[0]
    with pytest.warns(UserWarning, match="'wall', or too near it to stop"):
        result = planner.plan({"start": [0.01, -0.17]}, fallback=False)
    places = result.states[result.best, :, 0]
    assert places.min() > 1.2 * braking.min() and np.sum(places < -1e-8) == np.sum(braking < 0)


def test_a_start_that_is_deep_in_is_refused_by_name(planner):
    with pytest.raises(
        sbto.ProblemError, match=r"query is impossible: its start breaks constraint 'wall' by 0.3"
    ):
        planner.plan({"start": [-0.3, 0]})
    with pytest.raises(sbto.ProblemError, match=r"x0\[1\] = 0.6 is outside state_bounds"):
        sbto.solve(cart([0.1, 0.6]))
    with pytest.raises(sbto.ProblemError, match=r"only the interior-point polish.*'wall' by 0.001"):
        sbto.solve(cart([-0.001, 0]), finish="none")


def test_a_start_a_little_off_an_equality_is_back_on_it_in_a_step():
    problem = sbto.Problem(
        [1.001, 0],
        10,
        2,
        lambda x, u, t: x + u,
        lambda x, u, t: u @ u,
        constraints=[
            sbto.Equality(lambda x, u, t: x @ x - 1, name="rail"),
            sbto.TerminalEquality(lambda x: x - np.array([0, 1.0])),
        ],
    )
    with pytest.warns(UserWarning, match=r"'rail'.* from step 1 on"):
        result = sbto.solve(problem, samples=4, epochs=0)
    assert result.costs[result.best] == pytest.approx(10 * (2 * np.sin(np.pi / 40)) ** 2, 2e-3)


def test_a_query_outside_the_training_range_is_named_and_searched(planner):
    with pytest.warns(UserWarning, match=r"start_0 is 1.9, but the planner was trained on 0.02\d* to 0.49"):
        result = planner.plan({"start": [1.9, 0]})
    assert result.diagnostics["fallback"] and result.costs[result.best] == pytest.approx(
        least_cost([1.9, 0], 0), 1e-4
    )


def test_only_the_constraints_that_conflict_are_blamed(planner):
    with pytest.raises(sbto.ProblemError) as caught:
        sbto.solve(replace(cart([0.1, 0]), horizon=22), samples=4, config={"search": {"rounds": 0}})
    message = str(caught.value)
    assert (
        "a plan without constraint 'state_bounds', or without constraint 'goal'" in message
        and "wall" not in message
    )
    with pytest.raises(sbto.ProblemError, match=r"start_0 is 9.* a plan without constraint 'goal'$"):
        planner.plan({"start": [9, 0]})


@pytest.mark.filterwarnings("error")
def test_whole_turns_are_taken_off_angles_alone():
    def build(yaw, goal, weight):
        return sbto.Problem(
            jnp.array([yaw]),
            4,
            1,
            lambda x, u, t: x + u,
            lambda x, u, t: weight * u @ u,
            constraints=[sbto.TerminalEquality(lambda x: sbto.angle_difference(x[0], goal))],
        )

    def draw(rng):
        return {"yaw": rng.uniform(-0.5, 0.5), "goal": rng.uniform(-0.5, 0.5), "weight": rng.uniform(1, 2)}

    planner = sbto.learn(sbto.Family(build, draw), epochs=1, config=TINY)
    for yaw, goal in ((0.3 + 4 * np.pi, 0.1), (0.3, 0.1 - 2 * np.pi), (0.3 - 200 * np.pi, 0.1 + 6 * np.pi)):
        result = planner.plan({"yaw": yaw, "goal": goal, "weight": 1.5}, fallback=False)
        np.testing.assert_allclose(result.states[result.best, :, 0], yaw - np.linspace(0, 0.2, 5), atol=1e-5)
    with pytest.raises(UserWarning, match=r"weight is 7.78"):
        planner.plan({"yaw": 0.3, "goal": 0.1, "weight": 1.5 + 2 * np.pi}, fallback=False)


@pytest.mark.parametrize(
    ("goal", "ends"),
    [
        (sbto.TerminalEquality(lambda x: jnp.cos(x[0])), np.pi / 2),
        (sbto.TerminalInequality(lambda x: 1 - x[0] ** 2), 1.0),
    ],
)
def test_plans_that_end_at_different_solutions_of_the_goal_are_different_routes(goal, ends):
    problem = sbto.Problem([0], 4, 1, lambda x, u, t: x + u, lambda x, u, t: u @ u, constraints=[goal])
    result = sbto.solve(problem, samples=32, epochs=0)
    assert sorted(result.states[result.leaders[:2], -1, 0]) == pytest.approx([-ends, ends], 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the start is past")
@pytest.mark.parametrize("free", [False, True])
def test_a_noisy_loop_along_its_limits_is_never_refused(free):
    planner = sbto.learn(tight_loop.family(free), epochs=10)
    for seed in range(5):
        ticks = list(
            tight_loop.drive(lambda x, last: planner.plan({"start": x}, warm_start=last), seed, 0.02)
        )
        assert np.abs(ticks[-1][0] - tight_loop.GOAL).max() < 0.8
        assert any("recovery" in result.diagnostics for _, result in ticks)
