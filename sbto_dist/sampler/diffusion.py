"""Paths of the controlled diffusion: projected Euler-Maruyama steps, each retracted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.geometry.base import Frame, project
from sbto_dist.geometry.retraction import retract
from sbto_dist.geometry.transport import transport
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.resampling import systematic

TOLERANCE = 1e-6
"""Enough along the way. The samples that are returned are tightened to rounding."""


class Paths(NamedTuple):
    points: Array
    """(B, steps + 1, d); in flat space the two ends alone, since the bridge between them is known."""
    moved: Array
    """(B, steps): false where a step's retraction failed, so that the path stayed where it was."""
    score: Array
    """(B, d): the corrector's regression target."""
    origins: Array
    """(B,): the start that each path began at."""


def step_times(steps: int) -> Array:
    """The time that the control is given at each step: its middle."""
    return (jnp.arange(steps) + 0.5) / steps


def step_variances(sampler: Sampler) -> Array:
    return jnp.diff(sampler.noise.variance(jnp.linspace(0, 1, sampler.config.steps + 1)))


def diffuse(sampler: Sampler, weights: dict[str, Any], rng: np.random.Generator) -> Paths:
    """One chunk of paths from the source."""
    config, (count, size) = sampler.config, sampler.source.starts.shape
    if config.balance:
        choices = systematic(weights["source"], config.chunk_size, rng)
    else:
        choices = rng.integers(count, size=config.chunk_size)
    normals = rng.standard_normal((config.steps + 1, config.chunk_size, size), np.float32)
    return _integrate(sampler, weights["control"], choices, normals)


@compiled
def _integrate(sampler: Sampler, control: Parameters, choices: Array, normals: Array) -> Paths:
    config, geometry, noise = sampler.config, sampler.density.geometry, sampler.noise
    curved = not sampler.density.flat and config.transport == "curvature" and config.corrector
    starts = sampler.source.starts[choices]

    def step(
        carry: tuple[Frame, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Frame, Array], tuple[Array, ...]]:
        (frame, walked), (time, gain, spread, normal, begun) = carry, inputs
        push = sampler.control(control, jnp.full(config.chunk_size, time), sampler.inputs(frame.point))
        tangent = project(geometry, frame, gain * push.astype(float) + spread * normal.astype(float)).vector
        following, moved = retract(geometry, frame, tangent, TOLERANCE)
        if curved:
            back = project(geometry, following, frame.point - following.point).vector
            walked = begun * (transport(geometry, frame.point, following, walked, "curvature") - back)
        return (following, walked), (following.point, moved)

    # One more step comes first, with no drift: it turns a start into a draw from the source.
    times, variances = step_times(config.steps), step_variances(sampler)
    schedule = (
        jnp.append(0.0, times),
        jnp.append(0.0, variances / noise.level(times)),
        jnp.append(sampler.source.jitter, variances**0.5),
        normals,
        jnp.arange(config.steps + 1) > 0,
    )
    (last, walked), (points, moved) = jax.lax.scan(
        step, (geometry.linearize(starts), jnp.zeros_like(starts)), schedule
    )
    # On a manifold, the sum of the transported steps is Bismut's estimate of the heat kernel's
    # score. The chord equals it in flat space, and only approximates it elsewhere.
    if not curved:
        walked = project(geometry, last, last.point - points[0]).vector
    points = points[:: config.steps] if sampler.density.flat else points
    return Paths(points.swapaxes(0, 1), moved[1:].T, -walked / noise.variance(1.0), choices)
