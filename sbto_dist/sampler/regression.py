"""Least squares on a buffer by Adam: the minibatches, the error and the updates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sbto_dist.config import SamplerConfig
from sbto_dist.geometry.base import project, where
from sbto_dist.lanes.compiling import compiled
from sbto_dist.lanes.loop import on_a_gpu
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.resampling import systematic
from sbto_dist.sampler.state import Fit

ADAM = optax.scale_by_adam(b2=0.99)
BLOCK = 32
"""Points are projected this many at a time, so that their factors stay in a CPU's cache."""
CORRECTOR_UPDATES = 4
"""The control takes this many updates for each of the corrector's, which has one example a path."""


class Minibatch(NamedTuple):
    paths: Any
    times: Any = None
    """Uniform from 0 to 1."""
    normals: Any = None
    """For the Brownian bridge, in flat space."""


Loss = Callable[[Sampler, Parameters, Any, Minibatch], tuple[Array, Parameters]]
"""Gives its value and its gradient."""


def untrained(sampler: Sampler, rng: np.random.Generator) -> Fit:
    """A network whose output is zero everywhere."""
    shapes = (1,), (1, sampler.source.starts.shape[1]), (1, len(sampler.source.mean))
    return Fit.untrained(sampler.network, shapes, sampler.config.depth, rng)


def control_minibatches(
    config: SamplerConfig, rng: np.random.Generator, log_weights: np.ndarray | None
) -> Minibatch:
    """An epoch's minibatches, stacked. They take the paths equally often, or by `log_weights`."""
    shape, count = (config.updates, config.batch_size), config.chunks * config.chunk_size
    pool = np.arange(count) if log_weights is None else systematic(log_weights, math.prod(shape), rng)
    return Minibatch(np.resize(rng.permutation(pool), shape), rng.random(shape))


def corrector_minibatches(config: SamplerConfig, rng: np.random.Generator) -> Minibatch:
    count = config.chunks * config.chunk_size
    size = min(config.batch_size, max(count // 2, 1))
    updates = max(config.updates // CORRECTOR_UPDATES, 1)
    return Minibatch(np.resize(rng.permutation(count), (updates, size)))


def squared_error(
    sampler: Sampler,
    field: Callable[[Parameters], Array],
    parameters: Parameters,
    point: Array,
    target: Array,
    usable: Array,
) -> tuple[Array, Parameters]:
    """The mean of |P (field - target)|^2 and its gradient. P projects at `point`; in flat space it is I."""
    # A projector is its own transpose and its own square, so one projection gives the gradient too.
    geometry = sampler.density.geometry
    output, transpose = jax.vjp(field, parameters)
    block = BLOCK if len(point) % BLOCK == 0 and not on_a_gpu() else len(point)
    blocks = [part.reshape(-1, block, part.shape[1]) for part in (point, (output - target).astype(float))]
    error = jax.lax.map(lambda b: project(geometry, geometry.linearize(b[0]), b[1]).vector, blocks)
    error = error.reshape(point.shape)
    usable &= jnp.isfinite(error).all(axis=1)
    error, count = where(usable, error, jnp.zeros_like(error)), jnp.maximum(usable.sum(), 1)
    return jnp.sum(error**2) / count, transpose((2 * error / count).astype(output.dtype))[0]


def descend(
    loss: Loss, sampler: Sampler, fit: Fit, buffer: Buffer | None, batches: Minibatch, rate: float
) -> tuple[Fit, Array]:
    """An update for each of the stacked `batches`. Also gives their mean loss."""
    buffer = buffer and buffer._replace(origins=None, outlines=None)
    return _descend(loss, sampler, fit, buffer, batches, rate)


@partial(compiled, static_argnums=(0,))
def _descend(
    loss: Loss, sampler: Sampler, fit: Fit, buffer: Buffer | None, batches: Minibatch, rate: float
) -> tuple[Fit, Array]:
    def update(fit: Fit, batch: Minibatch) -> tuple[Fit, Array]:
        value, gradient = loss(sampler, fit.parameters, buffer, batch)
        # One overflow would stay in Adam's moments for good.
        gradient = jax.tree.map(lambda g: jnp.where(jnp.abs(g) < 1e15, g, 0.0), gradient)
        direction, optimiser = ADAM.update(gradient, fit.optimiser)
        return Fit(optax.apply_updates(fit.parameters, optax.tree.scale(-rate, direction)), optimiser), value

    fit, values = jax.lax.scan(update, fit, batches)
    return fit, values.mean()
