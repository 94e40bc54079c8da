"""The gradient of a smoothed cost, from its values alone.

It serves simulators that have no gradient, and contact, whose exact gradients are chaotic.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.config import SamplerConfig
from sbto_dist.transcription.density import Density

WAVE = 0.5
"""The share of the schedule by which the last step's probes narrow later than the first step's."""


def probe_widths(config: SamplerConfig, progress: Array, place: Array) -> Array:
    """`place` runs from 0 to 1 along the horizon. A step is settled only once those before it are."""
    share = jnp.clip((progress - WAVE * place) / (1 - WAVE), 0, 1)
    return config.smoothing * (config.final_smoothing / config.smoothing) ** share


def cost_gradient(
    density: Density, config: SamplerConfig, point: Array, normal: Array, progress: Array
) -> tuple[Array, Array]:
    """The mean cost of the mirrored probes at point +- width * normal, and their estimate of its gradient."""
    step, place = density.timeline()
    width = probe_widths(config, progress, place)
    probes = jnp.concatenate([point + width * normal, point - width * normal])
    up, down = jnp.split(density.step_costs(probes), 2, axis=1)
    change = (up - down).at[-2].add((up - down)[-1])[:-1]
    # A control can change only the costs that follow it, and the distant ones are mostly noise.
    credit = jax.lax.scan(
        lambda later, own: (own + config.discount * later,) * 2, jnp.zeros(len(point)), change, reverse=True
    )[1]
    return jnp.sum(up + down, axis=0) / 2, credit[step].T * normal / (2 * width)
