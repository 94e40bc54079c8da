"""The regression targets of the control: the terminal gradient, carried back along each path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.geometry.base import norm, project, where
from sbto_dist.sampler.backward import bootstrap_back, carry_back
from sbto_dist.sampler.diffusion import Paths
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.score_function import cost_gradient

CLIP_MEDIANS = 5.0


class Buffer(NamedTuple):
    """Labelled paths. Those that are not `sound` hold harmless numbers and stay out of the losses."""

    points: Array
    moved: Array
    score: Array
    adjoints: Array
    """(B, steps, d), at the start of each step; in flat space (B, 1, d), since it does not change."""
    costs: Array
    sound: Array
    origins: Any = None
    outlines: Any = None
    """(B, P, n), of the paths' ends, if routes are balanced. The regressions use neither this nor `origins`."""


def label(
    sampler: Sampler,
    weights: dict[str, Parameters],
    paths: Paths,
    temperature: float,
    progress: float,
    rng: np.random.Generator,
) -> Buffer:
    """`weights` are those that drew the paths. `progress` is the share of the schedule that has passed."""
    normal = rng.standard_normal(paths.score.shape) if sampler.config.adjoint == "score" else None
    return _label(sampler, weights, paths, temperature, progress, normal)


@compiled
def _label(
    sampler: Sampler,
    weights: dict[str, Parameters],
    paths: Paths,
    temperature: float,
    progress: Any,
    normal: Any,
) -> Buffer:
    density, config, geometry = sampler.density, sampler.config, sampler.density.geometry
    end = paths.points[:, -1]
    frame = geometry.linearize(end)
    if config.adjoint == "score":
        costs, gradient = cost_gradient(density, config, end, normal, progress)
    else:
        costs, transpose = jax.vjp(density.cost, end)
        (gradient,) = transpose(jnp.ones_like(costs))
    gradient = gradient / temperature + jax.grad(lambda point: density.prior(point).sum())(end)
    gradient = _clip(project(geometry, frame, gradient).vector, config.clip)
    bias = sampler.corrector(weights["corrector"], sampler.inputs(end)).astype(float)
    adjoint = gradient + project(geometry, frame, bias).vector

    if density.flat:
        adjoints = adjoint[:, None]
    elif config.bootstrap:
        adjoints = bootstrap_back(sampler, weights, paths, adjoint, costs / temperature + density.prior(end))
    else:
        adjoints = carry_back(sampler, paths, adjoint)

    points, score, adjoints = (part.astype(jnp.float32) for part in (paths.points, paths.score, adjoints))
    sound = jnp.isfinite(costs + jnp.sum(norm(adjoints), axis=1) + norm(score))
    return Buffer(
        where(sound, points, sampler.source.starts[0].astype(jnp.float32)),
        paths.moved,
        where(sound, score, jnp.zeros_like(score)),
        where(sound, adjoints, jnp.zeros_like(adjoints)),
        costs,
        sound,
        paths.origins,
        (density.outline(end) if config.balance else jnp.zeros((len(end), 0, 0))).astype(jnp.float32),
    )


def blank_buffer(sampler: Sampler) -> Buffer:
    """Zeros in the shape of an epoch's buffer, as the regressions see it."""
    config, size = sampler.config, sampler.source.starts.shape[1]
    count, steps = config.chunks * config.chunk_size, 1 if sampler.density.flat else config.steps
    points, score, adjoints = (
        np.zeros((count, *shape, size), np.float32) for shape in ((steps + 1,), (), (steps,))
    )
    moved, sound = np.zeros((count, config.steps), bool), np.zeros(count, bool)
    return Buffer(*jax.device_put((points, moved, score, adjoints, np.zeros(count), sound)))


def _clip(gradient: Array, radius: float | None) -> Array:
    lengths = norm(gradient)
    limit = (
        CLIP_MEDIANS * jnp.nanmedian(jnp.where(lengths > 0, lengths, jnp.nan)) if radius is None else radius
    )
    return gradient * jnp.where(lengths > limit, limit / lengths, 1.0)[:, None]
