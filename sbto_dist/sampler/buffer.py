"""What a rollout gives, and the labelled paths that the networks are fitted to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import norm, where
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.sampler.networks import Sampler
from sbto_dist.sampler.state import Epoch, Stream, Weights


class Paths(NamedTuple):
    points: Array
    """(B, steps + 1, d); in flat space the two ends alone, since the bridge between them is known."""
    moved: Array
    """(B, steps): false where a step failed, so that the path stayed where it was."""
    score: Array
    """(B, d): the corrector's regression target."""
    origins: Array
    """(B,): the start that each path began at."""


class Buffer(NamedTuple):
    """Labelled paths. Those that are not `valid` hold harmless numbers and stay out of the losses."""

    points: Any
    moved: Any
    score: Any
    adjoints: Any
    """(B, steps, d), at the start of each step; in flat space (B, 1, d), since it does not change."""
    costs: Any
    valid: Any
    origins: Any = None
    outlines: Any = None
    """(B, P, n), of the paths' ends, if routes are balanced. The regressions use neither this nor `origins`."""


def filled(rollout: Any, label: Any, sampler: Sampler, weights: Weights, epoch: Epoch) -> Buffer:
    """In this process, by an algorithm's own two functions."""
    paths = (
        rollout(sampler, weights, epoch.rng(Stream.PATHS, chunk)) for chunk in range(sampler.config.chunks)
    )
    return concatenate([label(sampler, weights, own, epoch, chunk) for chunk, own in enumerate(paths)])


def labelled(sampler: Sampler, paths: Paths, adjoints: Array, costs: Array) -> Buffer:
    """The paths in float32, with those that are not finite marked."""
    end = paths.points[:, -1]
    points, score, adjoints = (part.astype(jnp.float32) for part in (paths.points, paths.score, adjoints))
    valid = jnp.isfinite(costs + jnp.sum(norm(adjoints), axis=1) + norm(score))
    outlines = sampler.density.outline(end) if sampler.config.balance else jnp.zeros((len(end), 0, 0))
    points = where(valid, points, sampler.source.starts[0].astype(jnp.float32))
    score, adjoints = (where(valid, part, jnp.zeros_like(part)) for part in (score, adjoints))
    return Buffer(
        points, paths.moved, score, adjoints, costs, valid, paths.origins, outlines.astype("float32")
    )


def blank_buffer(sampler: Sampler) -> Buffer:
    """Zeros in the shape of an epoch's buffer, for compiling ahead."""
    config, size = sampler.config, sampler.source.starts.shape[1]
    count, steps = config.chunks * config.chunk_size, 1 if sampler.density.flat else config.steps
    shapes = (count, steps + 1, size), (count, size), (count, steps, size)
    points, score, adjoints = (np.zeros(shape, np.float32) for shape in shapes)
    moved, valid = np.zeros((count, config.steps), bool), np.zeros(count, bool)
    return Buffer(points, moved, score, adjoints, np.zeros(count), valid, np.zeros(count, int))
