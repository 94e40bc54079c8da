"""Paths of the controlled diffusion: projected Euler-Maruyama steps, each retracted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import Frame, Geometry, project
from sbto_dist.geometry.retraction import Retraction, retract
from sbto_dist.geometry.transport import transport
from sbto_dist.sampler.networks import Parameters, Sampler

TOLERANCE = 1e-6
"""Enough along the way. The samples that are returned are tightened to rounding."""


class Paths(NamedTuple):
    points: Array
    """(B, steps + 1, d); in flat space the two ends alone, since the bridge between them is known."""
    moved: Array
    """(B, steps): false where a step's retraction failed, so that the path stayed where it was."""
    score: Array
    """(B, d): the corrector's regression target."""


def step_times(steps: int) -> Array:
    """The time that the control is given at each step: its middle."""
    return (jnp.arange(steps) + 0.5) / steps


@jax.jit
def diffuse(sampler: Sampler, control: Parameters, key: Array) -> Paths:
    """One chunk of paths from the source."""
    config, geometry, noise = sampler.config, sampler.density.geometry, sampler.noise
    curved = not sampler.density.flat and config.transport == "curvature" and config.corrector
    source_key, noise_key = jax.random.split(key)
    first = draw_source(sampler, source_key)

    def step(
        carry: tuple[Frame, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Frame, Array], tuple[Array, ...]]:
        (frame, walked), (time, variance, key) = carry, inputs
        push = sampler.control(control, jnp.full(config.chunk_size, time), sampler.inputs(frame.point))
        following, moved = _move(geometry, frame, variance / noise.level(time) * push, variance**0.5, key)
        if curved:
            back = project(geometry, following, frame.point - following.point).vector
            walked = transport(geometry, frame.point, following, walked, "curvature") - back
        return (following, walked), (following.point, moved)

    variances = jnp.diff(noise.variance(jnp.linspace(0, 1, config.steps + 1)))
    (last, walked), (points, moved) = jax.lax.scan(
        step,
        (first, jnp.zeros_like(first.point)),
        (step_times(config.steps), variances, jax.random.split(noise_key, config.steps)),
    )
    # On a manifold, the sum of the transported steps is Bismut's estimate of the heat kernel's
    # score. The chord equals it in flat space, and only approximates it elsewhere.
    if not curved:
        walked = project(geometry, last, last.point - first.point).vector
    points = jnp.concatenate([first.point[None], points[-1:] if sampler.density.flat else points])
    return Paths(points.swapaxes(0, 1), moved.T, -walked / noise.variance(1.0))


def draw_source(sampler: Sampler, key: Array) -> Frame:
    """A random start, perturbed in its tangent space and retracted."""
    choice_key, noise_key = jax.random.split(key)
    starts = jax.random.choice(choice_key, sampler.source.starts, (sampler.config.chunk_size,))
    geometry = sampler.density.geometry
    return _move(geometry, geometry.linearize(starts), 0.0, sampler.source.jitter, noise_key).frame


def _move(geometry: Geometry, frame: Frame, drift: Array | float, spread: Array, key: Array) -> Retraction:
    normal = jax.random.normal(key, frame.point.shape, jnp.float32).astype(float)
    return retract(geometry, frame, project(geometry, frame, drift + spread * normal).vector, TOLERANCE)
