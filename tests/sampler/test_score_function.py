import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.config import SamplerConfig
from sbto_dist.sampler.score_function import cost_gradient
from sbto_dist.transcription.transcribe import density_of


@pytest.mark.usefixtures("float64")
def test_with_no_discount_the_probes_average_to_the_gradient_of_a_quadratic():
    problem = sbto.Problem(
        [1.0], 4, 2, lambda x, u, t: x + u[0] - u[1], lambda x, u, t: x[0] * u[1], lambda x: x @ x
    )
    density, rng = density_of(problem, "rollout"), np.random.default_rng(0)
    points, config = jnp.tile(rng.normal(size=8), (100_000, 1)), SamplerConfig(discount=1.0)
    estimates = jax.jit(lambda z, e: cost_gradient(density, config, z, e, 0.1)[1])(
        points, rng.normal(size=points.shape)
    )
    exact = jax.grad(lambda z: density.cost(z).sum())(points[:8])[0]
    assert (np.abs(estimates.mean(axis=0) - exact) < 4 * estimates.std(axis=0) / len(points) ** 0.5).all()


@pytest.mark.slow
def test_a_simulator_with_no_gradient():
    def dynamics(x, u, t):
        result = jax.ShapeDtypeStruct(x.shape, np.float32)
        return jax.pure_callback(
            np.add, result, *(v.astype(np.float32) for v in (x, u)), vmap_method="broadcast_all"
        )

    problem = sbto.Problem([0.0], 4, 1, dynamics, terminal_cost=lambda x: (x[0] - 5) ** 2)
    config = {"sampler": {"adjoint": "score", "discount": 1.0, "width": 16, "steps": 24, "clip": 1e6}}
    ends = sbto.solve(problem, temperature=2.0, finish="none", epochs=200, config=config).states[:, -1, 0]
    # The prior gives the end a variance of 4, and the cost a precision of 1.
    assert ends.mean() == pytest.approx(4, abs=0.3)
    assert ends.std() == pytest.approx(0.8**0.5, abs=0.2)
    with pytest.raises(sbto.ProblemError, match="derivative"):
        sbto.solve(problem)
