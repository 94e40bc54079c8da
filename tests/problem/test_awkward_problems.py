"""Problems that are right but badly put still get the right answer."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.plan.check import check

GOAL = np.array([3.0, 0.0])
QUICK = {
    "samples": 64,
    "seed": 0,
    "epochs": 3,
    "config": {"sampler": {"starts": 64, "steps": 8, "width": 16, "particles": 0}},
}


def corridor(goal_scale=1.0, wall_scale=1.0, extra=()):
    """Ten steps to the goal; at the fifth the point must be above y = 1."""
    return sbto.Problem(
        x0=np.zeros(2),
        horizon=10,
        control_dim=2,
        dynamics=lambda x, u, t: x + 0.5 * u,
        running_cost=lambda x, u, t: u @ u,
        constraints=[
            sbto.TerminalEquality(lambda x: goal_scale * (x - GOAL), name="goal"),
            sbto.Inequality(lambda x, u, t: wall_scale * (1 - x[1]), at=5, name="wall"),
            *extra,
        ],
    )


OPTIMUM = 10 * (0.6**2 + 0.4**2)
REDUNDANT = corridor(
    1e4,
    1e-4,
    extra=[
        sbto.TerminalEquality(lambda x: x - GOAL, name="again"),
        sbto.Equality(lambda x, u, t: 0 * u[0], name="zero"),
    ],
)
PLAIN = corridor()


@pytest.mark.parametrize(
    "problem", [PLAIN, corridor(1e-4, 1e4), REDUNDANT], ids=["plain", "scaled", "redundant"]
)
@pytest.mark.slow
def test_the_answer_does_not_depend_on_how_constraints_are_written(problem):
    result = sbto.solve(problem, **QUICK)
    assert result.feasible.all()
    np.testing.assert_allclose(result.costs, OPTIMUM, rtol=1e-5)
    np.testing.assert_allclose(result.states[:, -1] - GOAL, 0, atol=1e-10)
    assert (result.states[:, 5, 1] > 1).all()


def test_double_shooting_finds_the_same_optimum():
    result = sbto.solve(PLAIN, coordinates="double_shooting", **QUICK)
    np.testing.assert_allclose(result.costs, OPTIMUM, rtol=1e-5)
    np.testing.assert_allclose(np.diff(result.states, axis=1), 0.5 * result.controls, atol=1e-10)


def test_check_names_redundant_rows_and_counts_the_dimension():
    report = "\n".join(check(REDUNDANT))
    found = re.findall(r"'(\w+)': (\d+) rows.*repair(?:; (\d+) redundant)?", report)
    assert found == [("wall", "1", ""), ("zero", "10", "10"), ("goal", "2", ""), ("again", "2", "2")]
    assert "rank 3 of 15" in report and f"manifold dimension: {20 - 2}" in report
    assert "stagewise condition (sufficient, not necessary): fails" in report


def test_a_cost_that_is_nan_in_places_loses_those_samples_only():
    problem = replace(PLAIN, running_cost=lambda x, u, t: u @ u + jnp.where(u[0] > 1.6, jnp.nan, 0.0))
    with pytest.warns(UserWarning, match="of 64 samples have a NaN") as caught:
        result = sbto.solve(problem, **QUICK | {"epochs": 0, "finish": "none"})
    lost = (result.controls[:, :, 0] > 1.6).any(axis=1)
    assert 0 < lost.sum() < 48
    assert any(str(warning.message).startswith(f"{lost.sum()} of 64") for warning in caught)
    np.testing.assert_array_equal(result.feasible, ~lost)
    assert (result.modes[lost] == -1).all()
    polished = sbto.solve(problem, **QUICK | {"epochs": 0})
    assert 0 < polished.diagnostics["restarted"] < 64
    np.testing.assert_allclose(polished.costs, OPTIMUM, rtol=1e-5)


def test_a_constant_cost_and_drag_with_no_derivative_at_rest():
    problem = sbto.Problem(
        x0=np.zeros(2),
        horizon=10,
        control_dim=2,
        dynamics=lambda v, u, t: v + 0.3 * (u - 0.1 * jnp.linalg.norm(v) * v),
        running_cost=lambda v, u, t: 2.0,
        constraints=[sbto.TerminalEquality(lambda v: v - 1)],
    )
    result = sbto.solve(problem, **QUICK)
    assert result.feasible.all()
    assert (result.states[:, 0] == 0).all()
    np.testing.assert_allclose(result.costs, 20)
    assert result.controls.std(axis=0).min() > 0.1


@pytest.mark.parametrize("method", ["newton", "gauss_newton", "lbfgs"])
def test_the_polish_reaches_an_optimum_on_the_bounds(method):
    """With no constraint, and a pull towards (2, -3, 0.5) at each step."""
    problem = sbto.Problem(
        x0=[0.0],
        horizon=5,
        control_dim=3,
        dynamics=lambda x, u, t: x + u[0],
        running_cost=lambda x, u, t: jnp.sum((u - np.array([2, -3, 0.5])) ** 2),
        control_bounds=([-1, -1, -np.inf], [1, np.inf, 4]),
    )
    result = sbto.solve(problem, **QUICK | {"config": QUICK["config"] | {"finishing": {"method": method}}})
    np.testing.assert_allclose(result.controls[result.best], np.tile([1, -1, 0.5], (5, 1)), atol=2e-3)
    assert (np.abs(result.controls[:, :, 0]) <= 1).all()
    assert (result.controls[:, :, 1] >= -1).all()


def test_a_new_start_temperature_and_seed_do_not_recompile(caplog):
    sbto.solve(PLAIN, **QUICK)
    moved = replace(PLAIN, x0=[0.5, 0.0])
    with jax.log_compiles():
        result = sbto.solve(moved, **QUICK | {"seed": 1, "temperature": 0.3})
    assert not [record.message for record in caplog.records if record.message.startswith("Compiling")]
    assert result.costs[result.best] == pytest.approx(10 * (0.5**2 + 0.4**2), rel=1e-5)
