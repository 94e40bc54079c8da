"""Particles of the exact law, found by the SMC before training, and the source that holds them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array

from sbto_dist.config import Config
from sbto_dist.geometry.base import norm, project
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.sampler.chain import Crew
from sbto_dist.sampler.networks import Source
from sbto_dist.sampler.noise import Noise
from sbto_dist.sampler.reversal import blurred
from sbto_dist.sampler.smc import temper
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.density import Density, energy_and_gradient, measure

REACH = 3.0
"""A `Target` has no prior to say where its modes are, so the SMC begins this many times wider than the source."""
BLUR = 0.7
"""The most variance of the noise on a manifold, in that of a mode. With more, the adjoints are mostly noise."""
MEASURED = 256
"""The particles on which a mode's variance is measured."""
STANDARD_ERRORS = 5.0
"""By which a mean may miss Stein's identity. Chance alone does that to one coordinate in a million."""


def tempered(crew: Crew, source: Source, config: Config, late: Callable[[], bool]) -> Source | None:
    """The source with `sampler.particles` of the law, or None if the SMC is not to be trusted or is `late`."""
    density, rng, starts = crew.density, rng_for(config.seed, Stream.PARTICLES), source.starts
    starts = np.resize(starts, (config.sampler.particles, density.size))
    if density.flat:
        starts = starts + (config.sampler.source_width or 1.0) * rng.standard_normal(starts.shape)
    starts = starts[in_batches(partial(measure, density), starts).feasible]
    if len(starts) < 2:
        return None
    centre = starts.mean(axis=0)
    covered = centre + (REACH if density.flat and not density.whitened else 1.0) * (starts - centre)
    count, temperature = config.sampler.particles, config.temperature
    points = temper(crew, starts, covered, count, temperature, config.finishing.moves, rng, late)
    if points is None:
        return None
    points = points[in_batches(partial(measure, density), points).feasible]
    if len(points) < 2:
        return None
    if not density.flat:
        scale = _noise_scale(density, points, config, rng)
        source = source._replace(starts=points, ends=points, jitter=np.zeros(()), noise_scale=scale)
        return source._replace(starts=blurred(crew, config.sampler, source, rng))
    gradients = in_batches(partial(_gradients, density, np.float64(temperature)), points)
    return source._replace(ends=points, gradients=gradients if obeys_stein(points, gradients) else None)


def obeys_stein(points: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether E[g] = 0 and E[g (x - mean)] = 1 in each coordinate, for the energy's gradient g.

    They hold for a smooth law. Where the energy has a jump or a wall, its gradient does not tell the whole story.
    """
    terms = np.concatenate([gradients, gradients * (points - points.mean(axis=0)) - 1], axis=1)
    return bool(np.all(np.abs(terms.mean(axis=0)) <= STANDARD_ERRORS * terms.std(axis=0) / len(terms) ** 0.5))


def _noise_scale(
    density: Density, points: np.ndarray, config: Config, rng: np.random.Generator
) -> np.ndarray:
    """At most 1. A Gaussian's variance is its dimension over its squared gradient, and so is a mode's, roughly."""
    points = points[:MEASURED]
    gradients = in_batches(partial(_gradients, density, np.float64(config.temperature)), points)
    squares, dimensions = (
        np.nanmedian(_squared_tangents(density, points, vectors))
        for vectors in (gradients, rng.standard_normal(points.shape))
    )
    variance = float(Noise(config.sampler.noise, config.sampler.final_noise).variance(1.0))
    narrow = squares * variance > BLUR * dimensions > 0
    return np.array(np.sqrt(BLUR * dimensions / (squares * variance)) if narrow else 1.0)


@compiled
def _squared_tangents(density: Density, points: Array, vectors: Array) -> Array:
    return norm(project(density.geometry, density.geometry.linearize(points), vectors).vector) ** 2


@compiled
def _gradients(density: Density, temperature: Array, points: Array) -> Array:
    return energy_and_gradient(density, points, temperature)[1]
