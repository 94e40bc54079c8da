"""Units, kinks, instability and bounds that are touched, each against an answer found another way."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import sbto_dist as sbto

BRIEF = {
    "samples": 32,
    "epochs": 1,
    "config": {"sampler": {"starts": 32, "steps": 2, "width": 8, "particles": 0}},
}
GOAL = sbto.TerminalEquality(lambda x: x - 1, name="goal")
PLANE = sbto.Problem(
    x0=[0, 0],
    horizon=10,
    control_dim=2,
    dynamics=lambda x, u, t: x + 0.1 * u,
    running_cost=lambda x, u, t: 0.1 * u @ u,
    constraints=[GOAL],
)


def best_cost(problem, **keywords):
    result = sbto.solve(problem, **{"samples": 32} | keywords)
    assert result.feasible.all() and result.converged[result.best]
    assert not result.diagnostics["warnings"]
    return result.costs[result.best]


def cart(**changes):
    """A double integrator that moves by one, from rest to rest."""
    return sbto.Problem(
        **{
            "x0": [0, 0],
            "horizon": 30,
            "control_dim": 1,
            "dynamics": lambda x, u, t: x + 0.1 * jnp.array([x[1] + 0.05 * u[0], u[0]]),
            "running_cost": lambda x, u, t: u @ u,
            "constraints": [sbto.TerminalEquality(lambda x: x - np.array([1, 0]))],
        }
        | changes
    )


EFFECT = np.array([0.01 * (29.5 - np.arange(30)), np.full(30, 0.1)])
LEAST_EFFORT = np.sum((np.linalg.pinv(EFFECT) @ [1, 0]) ** 2)


@pytest.mark.slow
def test_equal_huge_and_infinite_bounds_and_redundant_rows_of_any_scale():
    problem = replace(
        PLANE,
        control_dim=3,
        dynamics=lambda x, u, t: x + 0.1 * u[:2],
        control_bounds=([-1e308, -np.inf, 0.3], [1e20, 7, 0.3]),
        constraints=[
            GOAL,
            sbto.Equality(lambda x, u, t: jnp.array([1e9 * u[1] - 1e9, 0.0, 1e-9 * (u[1] - 1), u[2] - 0.3])),
            sbto.Inequality(lambda x, u, t: x - np.array([np.inf, 1e12])),
        ],
    )
    assert best_cost(problem) == pytest.approx(2.09, rel=1e-6)
    draws = sbto.solve(problem, finish="none", **BRIEF)
    assert draws.feasible.all() and (draws.controls[:, :, 2] == 0.3).all()


@pytest.mark.parametrize(
    ("unit", "bounds"), [(1.0, (-1e6, 1e6)), (1.0, (-5, 1e12)), (1e-6, None), (1e7, None)]
)
def test_the_way_round_a_pillar_in_any_units_and_under_loose_bounds(unit, bounds):
    constraints = [
        sbto.TerminalEquality(lambda x: x - unit * np.array([3, 0])),
        sbto.Inequality(lambda x, u, t: unit**2 / 4 - (x[0] - 1.5 * unit) ** 2 - x[1] ** 2),
    ]
    taut = (2 * 2**0.5 + np.arcsin(1 / 3)) ** 2 / 4
    problem = replace(PLANE, horizon=40, constraints=constraints, control_bounds=bounds)
    assert best_cost(problem) / unit**2 == pytest.approx(taut, rel=1e-3)


@pytest.mark.slow
def test_a_start_a_rest_and_a_goal_on_the_bounds():
    problem = cart(state_bounds=(0, [1, np.inf]))
    assert best_cost(problem) == pytest.approx(LEAST_EFFORT, rel=1e-5)
    draws = sbto.solve(problem, finish="none", **BRIEF)
    assert draws.feasible.mean() > 0.9 and draws.controls.std(axis=0).mean() > 0.01
    assert np.abs(draws.states[draws.feasible, :, 0] - 0.5).max() <= 0.5 + 1e-8


@pytest.mark.parametrize("drift", [0.0, 1.0])
def test_a_plan_that_stays_at_zero(drift):
    problem = replace(
        PLANE,
        dynamics=lambda x, u, t: x + 0.1 * (u - drift),
        constraints=[sbto.TerminalEquality(lambda x: x)],
        control_bounds=(-2, 3),
    )
    assert best_cost(problem) == pytest.approx(2 * drift, abs=1e-6)


def test_a_state_far_from_the_origin_and_a_large_constant_in_the_cost():
    far = np.array([1e7, 0])
    problem = replace(
        PLANE,
        x0=far,
        running_cost=lambda x, u, t: 1e5 + 0.1 * u @ u,
        constraints=[sbto.TerminalEquality(lambda x: x - far - 1)],
    )
    assert best_cost(problem, epochs=0) - 1e6 == pytest.approx(2, rel=1e-5)


def test_a_floor_that_was_given_in_float32_may_be_touched():
    floor = jnp.full(2, 0.1, jnp.float32)
    assert float(floor[0]) > 0.1
    problem = replace(PLANE, x0=[0.1, 0.1], constraints=[GOAL, sbto.Inequality(lambda x, u, t: floor - x)])
    assert best_cost(problem) == pytest.approx(2 * 0.81, rel=1e-5)


def test_the_least_fuel_is_that_of_the_linear_programme():
    exact = linprog(np.ones(60), A_eq=np.hstack([EFFECT, -EFFECT]), b_eq=[1, 0], bounds=(0, 1))
    problem = cart(running_cost=lambda x, u, t: jnp.abs(u[0]), control_bounds=(-1, 1))
    result = sbto.solve(problem, samples=32)
    assert result.converged.all()
    np.testing.assert_allclose(result.costs, exact.fun, rtol=1e-5)
    np.testing.assert_allclose(result.controls[result.best, :, 0], exact.x[:30] - exact.x[30:], atol=1e-3)


def test_an_optimum_on_the_kinks_of_a_norm_and_of_a_maximum():
    """The pull to (1, 1) outweighs the effort, and the second state may not pass 0.5."""
    problem = replace(
        PLANE,
        terminal_cost=lambda x: 10 * jnp.linalg.norm(x - np.array([1, 0.5])) + jnp.maximum(x, 1).max(),
        constraints=[sbto.Inequality(lambda x, u, t: jnp.abs(u).max() - 2)],
    )
    assert best_cost(problem) == pytest.approx(1.25 + 1, rel=1e-5)


@pytest.mark.parametrize("keywords", [{}, BRIEF], ids=["untrained", "trained"])
@pytest.mark.slow
def test_an_unstable_system_over_a_long_horizon_and_its_gains_are_riccatis(keywords):
    a, b, x0 = np.array([[1, 0.05], [0.4905, 1]]), np.array([[0], [0.05]]), np.array([0.1, 0])
    value, gains = np.zeros((2, 2)), []
    for _ in range(200):
        gains.insert(0, -np.linalg.solve(0.1 + b.T @ value @ b, b.T @ value @ a))
        value = np.eye(2) + a.T @ value @ (a + b @ gains[0])
    problem = sbto.Problem(x0, 200, 1, lambda x, u, t: a @ x + b @ u, lambda x, u, t: x @ x + 0.1 * u @ u)
    result = sbto.solve(problem, **{"samples": 32} | keywords)
    np.testing.assert_allclose(result.costs, x0 @ value @ x0, rtol=1e-6)
    np.testing.assert_allclose(result.gains(result.best), gains, rtol=1e-5, atol=1e-6)


def test_a_last_state_beyond_a_wall_and_a_plan_that_has_not_converged_are_warned_about():
    wall = sbto.Inequality(lambda x, u, t: x[0] - 1, name="wall")
    problem = replace(PLANE, terminal_cost=lambda x: 10 * (x[0] - 3) ** 2, constraints=[wall])
    with pytest.warns(UserWarning, match="last state breaks constraint 'wall'"):
        assert sbto.solve(problem, samples=8).converged.all()
    with pytest.warns(UserWarning) as caught:
        hurried = sbto.solve(problem, samples=8, epochs=0, config={"finishing.iterations": 3})
    assert any("did not pass the optimality test" in str(warning.message) for warning in caught)
    assert hurried.feasible.any() and not hurried.converged.any()
