"""Bridge matching in flat space, anchored by particles that have been through the SMC.

The adjoint at a sampler's own draws is blind to the masses of separate modes, and to a mode that no path reaches.
Here the ends X1 are the particles, each paired with a fresh X0 from the source, and the control is regressed on the
drift of the Brownian bridge between them. The diffusion then ends in the particles' law, with no corrector. Since
the pairs are independent, it is not the Schrödinger bridge.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.sampler import regression
from sbto_dist.sampler.asbs import init, label, rollout
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.regression import Minibatch
from sbto_dist.sampler.state import Epoch, Losses, State, Stream

__all__ = ["init", "label", "rollout", "step"]

TINY = 1e-30
"""A source of no width has no variance at the first step."""


def step(sampler: Sampler, state: State, epoch: Epoch, buffer: Buffer | None = None) -> tuple[State, Losses]:
    """One epoch. The sampler's own paths, in `buffer`, only show how training goes."""
    config, rng = sampler.config, epoch.rng(Stream.UPDATES, 0)
    shape = config.updates, config.batch_size
    ends = np.resize(rng.permutation(len(sampler.source.ends)), shape)
    normals = rng.standard_normal((*shape, sampler.density.size), np.float32)
    batches = Minibatch(ends, rng.random(shape), normals)
    control, loss = regression.descend(
        bridge_matching, sampler, state.control, None, batches, epoch.learning_rate
    )
    return state._replace(control=control), Losses(loss)


def bridge_matching(
    sampler: Sampler, control: Parameters, _: None, batch: Minibatch
) -> tuple[Array, Parameters]:
    """|u(t, Xt) - sigma(t) (X1 - Xt) / (the variance still to come)|^2, at the start of a random step."""
    source, noise, steps = sampler.source, sampler.noise, sampler.config.steps
    place, total = (batch.times * steps).astype(int), noise.variance(1.0)
    share = (noise.variance(place / steps) / total)[:, None]
    end, left = source.ends[batch.paths], total * (1 - share)
    # X0 is Gaussian, so Xt is Gaussian given X1 alone.
    variance = ((1 - share) * source.jitter) ** 2 + share * left
    offset = jnp.sqrt(variance) * batch.normals
    point = (1 - share) * source.starts[0] + share * end + offset
    drift = (end - point) / left
    if source.gradients is not None:
        # The score of X1 given Xt has mean zero. This multiple of it cancels all the noise if the law is a Gaussian
        # with independent coordinates, and leaves the last steps with the energy's gradient as their target.
        score = share * offset / (variance + TINY) - source.gradients[batch.paths]
        precision = share**2 / (variance + TINY) + jnp.mean(source.gradients**2, axis=0)
        drift += score / (precision * left)
    time = sampler.step_times()[place]
    field = partial(sampler.control, time=time, inputs=sampler.inputs(point))
    target = noise.level(time)[:, None] * drift
    return regression.squared_error(sampler, field, control, point, target, jnp.ones(len(point), bool))
