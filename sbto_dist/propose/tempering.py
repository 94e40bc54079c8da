"""Particles of the exact law, found by the SMC before training, and the source that holds them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.sampler.networks import Source
from sbto_dist.sampler.smc import temper
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.density import Density, energy_and_gradient, measure

REACH = 3.0
"""A `Target` has no prior to say where its modes are, so the SMC begins this many times wider than the source."""
STANDARD_ERRORS = 5.0
"""By which a mean may miss Stein's identity. Chance alone does that to one coordinate in a million."""


def tempered(density: Density, source: Source, config: Config, late: Callable[[], bool]) -> Source | None:
    """The source with `sampler.particles` of the law, or None if the SMC is not to be trusted or is `late`.

    In flat space they are the ends that the control is fitted to. On a manifold they are the starts: a path cannot
    cross an obstacle, so each route ends with the mass that it begins with.
    """
    rng, starts = rng_for(config.seed, Stream.PARTICLES), source.starts
    starts = np.resize(starts, (config.sampler.particles, density.size))
    if density.flat:
        starts = starts + (config.sampler.source_width or 1.0) * rng.standard_normal(starts.shape)
    starts = starts[in_batches(partial(measure, density), starts).feasible]
    if len(starts) < 2:
        return None
    centre = starts.mean(axis=0)
    covered = centre + (REACH if density.flat and not density.whitened else 1.0) * (starts - centre)
    count, temperature = config.sampler.particles, config.temperature
    points = temper(density, starts, covered, count, temperature, config.finishing.moves, rng, late)
    if points is None:
        return None
    points = points[in_batches(partial(measure, density), points).feasible]
    if len(points) < 2:
        return None
    if not density.flat:
        return source._replace(starts=points)
    gradients = in_batches(partial(_gradients, density, np.float64(temperature)), points)
    return source._replace(ends=points, gradients=gradients if obeys_stein(points, gradients) else None)


def obeys_stein(points: np.ndarray, gradients: np.ndarray) -> bool:
    """Whether E[g] = 0 and E[g (x - mean)] = 1 in each coordinate, for the energy's gradient g.

    They hold for a smooth law. Where the energy has a jump or a wall, its gradient does not tell the whole story.
    """
    terms = np.concatenate([gradients, gradients * (points - points.mean(axis=0)) - 1], axis=1)
    return bool(np.all(np.abs(terms.mean(axis=0)) <= STANDARD_ERRORS * terms.std(axis=0) / len(terms) ** 0.5))


@compiled
def _gradients(density: Density, temperature: Array, points: Array) -> Array:
    return energy_and_gradient(density, points, temperature)[1]
