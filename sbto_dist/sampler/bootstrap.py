"""Adjoints of lower variance for Algorithm 2, with the networks' help."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import Frame, project, where
from sbto_dist.geometry.transport import transport
from sbto_dist.sampler.buffer import Paths
from sbto_dist.sampler.networks import Sampler
from sbto_dist.sampler.state import Weights

MASS_FEEDBACK = 0.5
LARGEST_SURPLUS = 3.0


class _Later(NamedTuple):
    """What is known at the end of a step."""

    time: Array
    adjoint: Array
    expected: Array
    bias: Array


def bootstrap_back(
    sampler: Sampler, weights: Weights, paths: Paths, adjoint: Array, energies: Array
) -> Array:
    """As `rasbs.carry_back`, with three terms from the networks. At the fixed point none changes the mean.

    They are a control variate, a blend with the control's estimate, and a score-function term that gives
    separate modes their masses.
    """
    config, geometry, noise = sampler.config, sampler.density.geometry, sampler.noise

    def expected_at(time: Array, frame: Frame) -> Array:
        push = sampler.control(weights.control, jnp.full(len(adjoint), time), sampler.inputs(frame.point))
        return project(geometry, frame, -push.astype(float) / noise.level(time)).vector

    def bias_at(frame: Frame) -> Array:
        bias = sampler.corrector(weights.corrector, sampler.inputs(frame.point))
        return project(geometry, frame, bias.astype(float)).vector

    def step_back(later: _Later, step: tuple[Array, ...]) -> tuple[_Later, tuple[Array, Array, Array]]:
        time, variance, start, following, moved = step
        frame = geometry.linearize(start)
        expected, bias = expected_at(time, frame), bias_at(frame)
        kick = moved[:, None] * (project(geometry, frame, following - start).vector + variance * expected)
        # The opposite kick was as likely, so half the difference that it would have made is pure noise.
        opposite = expected_at(later.time, geometry.linearize(following - 2 * kick))
        control_variate = (later.expected - opposite) / 2
        control_variate = project(geometry, frame, control_variate).vector
        own = transport(geometry, following, frame, later.adjoint, config.transport)
        finite = jnp.isfinite(control_variate).all(axis=1)
        own -= where(finite, control_variate, jnp.zeros_like(control_variate))
        work = expected * (variance * expected / 2 - kick) + (bias + later.bias) / 2 * (following - start)
        blended = own + config.bootstrap * (expected - own)
        return _Later(time, blended, expected, bias), (own, kick / variance, work.sum(axis=1))

    points, time = paths.points.swapaxes(0, 1), jnp.ones(())
    end = geometry.linearize(points[-1])
    steps = (sampler.step_times(), sampler.step_variances(), points[:-1], points[1:], paths.moved.T)
    last = _Later(time, adjoint, expected_at(time, end), bias_at(end))
    adjoints, scores, work = jax.lax.scan(step_back, last, steps, reverse=True)[1]
    return (adjoints + MASS_FEEDBACK * _surplus(energies + work.sum(axis=0))[:, None] * scores).swapaxes(0, 1)


def _surplus(log_ratios: Array) -> Array:
    """How much too likely each path is, in nats. Where the ratios scatter widely they are mostly noise,
    and this fades."""
    finite = jnp.isfinite(log_ratios)
    centred = log_ratios - jnp.nanmedian(jnp.where(finite, log_ratios, jnp.nan))
    centred = jnp.where(finite, centred, 0.0)
    clipped = jnp.clip(centred, -LARGEST_SURPLUS, LARGEST_SURPLUS)
    return (clipped - clipped.mean()) / jnp.maximum(2 * jnp.median(jnp.abs(centred)), 1.0) ** 2
