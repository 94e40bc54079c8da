"""Published optima, with no guess and no settings; and the controls replayed by SciPy's integrator."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sbto_dist as sbto
from tests.classics import CLASSICS


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "shuttle")) for name in CLASSICS]
)
def test_the_published_optimum(name):
    classic = CLASSICS[name]
    for seed in range(3):
        result = sbto.solve(classic.problem(), samples=64, seed=seed)
        near = np.abs(result.costs / classic.optimum - 1) <= 0.005
        assert (near & result.converged).any() and result.converged[result.best]
        assert not result.diagnostics["warnings"]
        # The cart-pole has a cheaper swing than the published one.
        assert near[result.best] or (name == "cart_pole" and 58 < result.costs[result.best] < classic.optimum)

    states, controls, times = (getattr(result, part)[result.best] for part in ("states", "controls", "times"))
    x, cost = np.append(states[0], 0.0), classic.keywords.get("running_cost", lambda *_: 0.0)
    with jax.enable_x64(True):
        rate = jax.jit(lambda t, x, u: jax.numpy.append(classic.rate(x[:-1], u, t), cost(x[:-1], u, t)))
        for u, start, end in zip(controls, times, times[1:], strict=False):
            x = solve_ivp(rate, (start, end), x, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose((x[:-1] - states[-1]) / np.ptp(states, axis=0), 0, atol=1e-3)
    total = x[-1] + classic.keywords.get("terminal_cost", lambda *_: 0.0)(x[:-1], times[-1])
    assert total == pytest.approx(result.costs[result.best], rel=1e-3)
