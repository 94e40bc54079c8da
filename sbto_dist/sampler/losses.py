"""Adjoint matching and corrector matching, each on a random minibatch of a buffer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import project, where
from sbto_dist.sampler.adjoint import Buffer
from sbto_dist.sampler.diffusion import step_times
from sbto_dist.sampler.networks import Parameters, Sampler


def adjoint_matching(
    sampler: Sampler, control: Parameters, buffer: Buffer, key: Array
) -> tuple[Array, Parameters]:
    """The mean of |P u(t, x) + noise(t) adjoint|^2, and its gradient."""
    config = sampler.config
    path_key, time_key, bridge_key = jax.random.split(key, 3)
    path = jax.random.randint(path_key, (config.batch_size,), 0, len(buffer.sound))
    if sampler.density.flat:
        time = jax.random.uniform(time_key, path.shape)
        start, end = buffer.points[path, 0], buffer.points[path, 1]
        point = sampler.noise.bridge(
            start, end, time, jax.random.normal(bridge_key, start.shape, jnp.float32)
        )
        adjoint, usable = buffer.adjoints[path, 0], buffer.sound[path]
    else:
        step = jax.random.randint(time_key, path.shape, 0, config.steps)
        time, point = step_times(config.steps)[step], buffer.points[path, step].astype(float)
        adjoint, usable = buffer.adjoints[path, step], buffer.sound[path] & buffer.moved[path, step]
    inputs = sampler.inputs(point)
    target = -sampler.noise.level(time)[:, None] * adjoint
    return _regress(sampler, lambda p: sampler.control(p, time, inputs), control, point, target, usable)


def corrector_matching(
    sampler: Sampler, corrector: Parameters, buffer: Buffer, key: Array
) -> tuple[Array, Parameters]:
    """The mean of |P h(x) - score|^2 at the ends of paths, and its gradient."""
    count = len(buffer.sound)
    path = jax.random.permutation(key, count)[: min(sampler.config.batch_size, max(count // 2, 1))]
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
    error = project(geometry, geometry.linearize(point), (output - target).astype(float)).vector
    usable &= jnp.isfinite(error).all(axis=1)
    error, count = where(usable, error, jnp.zeros_like(error)), jnp.maximum(usable.sum(), 1)
    return jnp.sum(error**2) / count, transpose((2 * error / count).astype(output.dtype))[0]
