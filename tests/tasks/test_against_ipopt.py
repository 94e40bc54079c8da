"""The polish against IPOPT, on the program that the benchmarks give it."""

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from benchmarks.peers.transcription import transcribe


@pytest.mark.slow
def test_ipopt_finds_the_same_optimum_from_its_own_start():
    """A unicycle parks past a disc, with bounded controls that saturate."""
    problem = sbto.Problem(
        x0=np.zeros(3),
        horizon=16,
        control_dim=2,
        dynamics=lambda x, u, t: x + 0.2 * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
        running_cost=lambda x, u, t: 0.1 * u @ u,
        smoothness_cost=lambda previous, u: 0.1 * jnp.sum((u - previous) ** 2),
        constraints=[
            sbto.TerminalEquality(lambda x: x - jnp.array([3.0, 0.0, 0.0])),
            sbto.Inequality(lambda x, u, t: 0.25 - (x[0] - 1.5) ** 2 - (x[1] + 0.2) ** 2),
        ],
        control_bounds=([0.0, -2.0], [1.05, 2.0]),
    )
    result = sbto.solve(problem, samples=32, epochs=2)
    program = transcribe(problem)
    nlp = {"x": program.variables, "f": program.cost, "g": program.rows}
    solver = ca.nlpsol(
        "ipopt", "ipopt", nlp, {"ipopt": {"print_level": 0, "tol": 1e-10}, "print_time": False}
    )
    guess = np.linspace([1, 0, 0, 0.6, 0], [1, 0, 3, 0.6, 0], 16).ravel()
    found = solver(x0=guess, lbx=program.low, ubx=program.high, lbg=program.lowest, ubg=0)
    assert solver.stats()["success"]
    controls = found["x"].full().reshape(16, 5)[:, :2]
    assert controls[:, 0].max() == pytest.approx(1.05)
    assert result.costs[result.best] == pytest.approx(float(found["f"]), rel=1e-4)
    np.testing.assert_allclose(result.controls[result.best], controls, atol=0.02)
