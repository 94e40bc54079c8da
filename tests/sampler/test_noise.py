import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from sbto_dist.config import Config, SamplerConfig
from sbto_dist.learning import schedule
from sbto_dist.sampler.noise import Noise


@pytest.mark.parametrize("noise", [Noise(1.0, 0.1), Noise(0.3, 0.3)])
def test_bridge_is_brownian_motion_conditioned_on_its_end(noise):
    before, after = (quad(lambda t: noise.level(t) ** 2, *span)[0] for span in ((0, 0.3), (0.3, 1)))
    normal = jnp.array([[0.0], [1.0]])
    mean, shifted = noise.bridge(jnp.ones((2, 1)), jnp.full((2, 1), 3.0), jnp.full(2, 0.3), normal)[:, 0]
    np.testing.assert_allclose(mean, (1 / before + 3 / after) / (1 / before + 1 / after), rtol=1e-5)
    np.testing.assert_allclose(shifted - mean, (1 / before + 1 / after) ** -0.5, rtol=1e-4)


NAMES = {(True, False): "adjoint", (False, True): "corrector", (True, True): "adjoint+corrector"}


def test_stages_alternate_and_the_temperature_ends_where_it_is_set():
    config = Config(epochs=10, temperature=0.2, sampler=SamplerConfig(adjoint_epochs=2, corrector_epochs=1))
    assert [NAMES[schedule.stage(config, epoch)] for epoch in range(6)] == [
        "adjoint",
        "adjoint",
        "corrector",
    ] * 2
    temperatures = [schedule.temperature(config, epoch) for epoch in range(12)]
    assert temperatures == sorted(temperatures, reverse=True)
    assert temperatures[0] > 1
    assert temperatures[9:] == [0.2] * 3
