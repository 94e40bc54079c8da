"""Rows and variables whose sizes the first guesses misjudge, against IPOPT from a straight line."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from benchmarks.unseen.forms import measure
from benchmarks.unseen.kinds import KINDS
from sbto_dist.solver.scaling import row_scales

NECKS = np.array([1.5 * np.arange(1, 6), [0.8, -0.7, 0.3, 1, -1]])
IPOPT_THROUGH_THE_NECKS = 31.52608
X = np.linspace(-5, 5, 401)[:, None]


def test_most_guesses_pass_every_neck_of_a_corridor():
    def walls(x, u, t):
        return (x[1] - NECKS[1]) ** 2 * jnp.exp(-(((x[0] - NECKS[0]) / 0.3) ** 2)) - 0.04

    corridor = sbto.Problem(
        x0=np.zeros(4),
        horizon=36,
        control_dim=2,
        dynamics=lambda x, u, t: x + 0.2 * jnp.concatenate([x[2:], u]),
        running_cost=lambda x, u, t: 0.2 * u @ u,
        constraints=[sbto.TerminalEquality(lambda x: x - np.array([9, 0, 0, 0])), sbto.Inequality(walls)],
        control_bounds=(-9, 9),
        state_bounds=([-1, -3, -1.6, -9], [15, 3, 1.6, 9]),
    )
    result = sbto.solve(corridor, samples=32)
    assert result.costs[result.best] < 1.01 * IPOPT_THROUGH_THE_NECKS
    assert int(re.match(r"cheap guesses: (\d+)%", result.diagnostics["tried"][0])[1]) >= 75


@pytest.mark.parametrize(
    ("row", "slope", "expected"),
    [
        (3 * X - 1, 3 + 0 * X, 3),
        (np.exp(-((X / 0.2) ** 2)) - 1 / np.e, 50 * X * np.exp(-((X / 0.2) ** 2)), 10 / np.e),
        (np.exp(8 * X) - np.exp(-24), 8 * np.exp(8 * X), 8 * np.exp(-24)),
        (np.exp(-((X - 15) ** 2)) - 0.3, 2 * (X - 15) * np.exp(-((X - 15) ** 2)), 0.3),
    ],
    ids=["linear", "local", "steep", "never near"],
)
def test_a_rows_scale_is_its_slope_where_it_is_zero(row, slope, expected):
    """The median slope of each but the first is out by ten decades or more."""
    assert 0.5 < row_scales(row, np.abs(slope))[0] / expected < 20


def assert_no_worse_than_ipopt(kind, seed):
    found = measure(kind, seed)
    assert found["ours"] <= 1.01 * found["ipopt"] < np.inf and found["converged"]


@pytest.mark.parametrize(("kind", "seed"), [("welder", 25), ("welder", 86), ("network", 1)])
@pytest.mark.slow
def test_unbounded_controls_in_odd_units(kind, seed):
    assert_no_worse_than_ipopt(kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_problem_of_each_kind(kind):
    assert_no_worse_than_ipopt(kind, 2)
