"""The gradient of a smoothed cost, from its values alone.

It serves simulators that have no gradient, and contact, whose exact gradients are chaotic.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.problem.density import Density
from sbto_dist.problem.trajectory_density import TrajectoryDensity
from sbto_dist.sampler.config import SamplerConfig

WAVE = 0.5
"""The share of the schedule by which the last step's probes narrow later than the first step's."""


def probe_widths(config: SamplerConfig, progress: Array, place: Array) -> Array:
    """`place` runs from 0 to 1 along the horizon. A step is settled only once those before it are."""
    share = jnp.clip((progress - WAVE * place) / (1 - WAVE), 0, 1)
    return config.probe * (config.final_probe / config.probe) ** share


def cost_gradient(
    density: Density, config: SamplerConfig, point: Array, normal: Array, progress: Array
) -> tuple[Array, Array]:
    """The mean cost of the mirrored probes at point +- width * normal, and their estimate of its gradient."""
    if not isinstance(density, TrajectoryDensity):
        width = probe_widths(config, progress, jnp.full(1, 0.5))
        up, down = jnp.split(
            density.cost(jnp.concatenate([point + width * normal, point - width * normal])), 2
        )
        return (up + down) / 2, (up - down)[:, None] * normal / (2 * width)

    horizon, size = density.model.horizon, point.shape[1]
    step = jnp.minimum(jnp.arange(size) // density.recursion.width, horizon - 1)
    width = probe_widths(config, progress, step / horizon)
    up, down = jnp.split(
        density.step_costs(jnp.concatenate([point + width * normal, point - width * normal])), 2, axis=1
    )
    change = (up - down).at[-2].add((up - down)[-1])[:-1]
    # A control can change only the costs that follow it, and the distant ones are mostly noise.
    credit = jax.lax.scan(
        lambda later, own: (own + config.discount * later,) * 2, jnp.zeros(len(point)), change, reverse=True
    )[1]
    return jnp.sum(up + down, axis=0) / 2, credit[step].T * normal / (2 * width)
