"""The regression targets of the control: the terminal gradient, carried back along each path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.geometry.base import norm, project, where
from sbto_dist.geometry.transport import transport
from sbto_dist.sampler.diffusion import Paths, step_times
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

    def step_back(later: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        time, start, following = step
        frame = geometry.linearize(start)
        adjoint = transport(geometry, following, frame, later, config.transport)
        if not config.bootstrap:
            return adjoint, adjoint
        # The control is fitted to the adjoint's conditional mean, so at the fixed point blending it in
        # changes no mean, and takes out most of the noise that the rest of the path adds.
        push = sampler.control(weights["control"], jnp.full(len(start), time), sampler.inputs(start))
        expected = project(geometry, frame, -push.astype(float) / sampler.noise.level(time)).vector
        return adjoint + config.bootstrap * (expected - adjoint), adjoint

    if density.flat:
        adjoints = adjoint[:, None]
    else:
        points = paths.points.swapaxes(0, 1)
        steps = (step_times(config.steps), points[:-1], points[1:])
        adjoints = jax.lax.scan(step_back, adjoint, steps, reverse=True)[1].swapaxes(0, 1)

    points, score, adjoints = (part.astype(jnp.float32) for part in (paths.points, paths.score, adjoints))
    sound = jnp.isfinite(costs + jnp.sum(norm(adjoints), axis=1) + norm(score))
    return Buffer(
        where(sound, points, sampler.source.starts[0].astype(jnp.float32)),
        paths.moved,
        where(sound, score, jnp.zeros_like(score)),
        where(sound, adjoints, jnp.zeros_like(adjoints)),
        costs,
        sound,
    )


def blank_buffer(sampler: Sampler) -> Buffer:
    """Zeros in the shape of an epoch's buffer."""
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
