"""Adjoint matching and corrector matching, each on random minibatches of a buffer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import project, where
from sbto_dist.sampler.adjoint import Buffer
from sbto_dist.sampler.diffusion import step_times
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.resampling import systematic

BLOCK = 32
"""Points are projected this many at a time, so that their factors stay in a CPU's cache."""
CORRECTOR_UPDATES = 4
"""The control takes this many updates for each of the corrector's, which has one example a path."""


class Minibatch(NamedTuple):
    paths: Any
    times: Any = None
    normals: Any = None
    """For the Brownian bridge, in flat space."""


def control_minibatches(sampler: Sampler, rng: np.random.Generator, log_weights: Any = None) -> Minibatch:
    """An epoch's minibatches, stacked. They take the paths equally often, or by `log_weights`."""
    config = sampler.config
    shape, size = (config.updates, config.batch_size), sampler.source.starts.shape[1]
    normals = rng.standard_normal((*shape, size), np.float32) if sampler.density.flat else None
    count = config.chunks * config.chunk_size
    pool = np.arange(count) if log_weights is None else systematic(log_weights, math.prod(shape), rng)
    return Minibatch(np.resize(rng.permutation(pool), shape), rng.random(shape), normals)


def corrector_minibatches(sampler: Sampler, rng: np.random.Generator) -> Minibatch:
    config = sampler.config
    count = config.chunks * config.chunk_size
    size = min(config.batch_size, max(count // 2, 1))
    updates = max(config.updates // CORRECTOR_UPDATES, 1)
    return Minibatch(np.resize(rng.permutation(count), (updates, size)))


def adjoint_matching(
    sampler: Sampler, control: Parameters, buffer: Buffer, batch: Minibatch
) -> tuple[Array, Parameters]:
    """The mean of |P u(t, x) + noise(t) adjoint|^2, and its gradient."""
    path, steps = batch.paths, sampler.config.steps
    if sampler.density.flat:
        time = batch.times
        point = sampler.noise.bridge(buffer.points[path, 0], buffer.points[path, 1], time, batch.normals)
        adjoint, usable = buffer.adjoints[path, 0], buffer.sound[path]
    else:
        step = (batch.times * steps).astype(int)
        time, point = step_times(steps)[step], buffer.points[path, step].astype(float)
        adjoint, usable = buffer.adjoints[path, step], buffer.sound[path] & buffer.moved[path, step]
    inputs = sampler.inputs(point)
    target = -sampler.noise.level(time)[:, None] * adjoint
    return _regress(sampler, lambda p: sampler.control(p, time, inputs), control, point, target, usable)


def corrector_matching(
    sampler: Sampler, corrector: Parameters, buffer: Buffer, batch: Minibatch
) -> tuple[Array, Parameters]:
    """The mean of |P h(x) - score|^2 at the ends of paths, and its gradient."""
    path = batch.paths
    point = buffer.points[path, -1].astype(float)
    inputs = sampler.inputs(point)
    target, usable = buffer.score[path], buffer.sound[path]
    return _regress(sampler, lambda p: sampler.corrector(p, inputs), corrector, point, target, usable)


def _regress(
    sampler: Sampler,
    field: Callable[[Parameters], Array],
    parameters: Parameters,
    point: Array,
    target: Array,
    usable: Array,
) -> tuple[Array, Parameters]:
    # A projector is its own transpose and its own square, so one projection gives the gradient too.
    geometry = sampler.density.geometry
    output, transpose = jax.vjp(field, parameters)
    block = BLOCK if len(point) % BLOCK == 0 and jax.default_backend() == "cpu" else len(point)
    blocks = [part.reshape(-1, block, part.shape[1]) for part in (point, (output - target).astype(float))]
    error = jax.lax.map(lambda b: project(geometry, geometry.linearize(b[0]), b[1]).vector, blocks).reshape(
        point.shape
    )
    usable &= jnp.isfinite(error).all(axis=1)
    error, count = where(usable, error, jnp.zeros_like(error)), jnp.maximum(usable.sum(), 1)
    return jnp.sum(error**2) / count, transpose((2 * error / count).astype(output.dtype))[0]
