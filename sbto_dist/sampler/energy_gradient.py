"""The gradient of the energy at the ends of paths. The prior, the score function and clipping enter here."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import Frame, norm, project
from sbto_dist.sampler.networks import Sampler
from sbto_dist.sampler.score_function import cost_gradient

CLIP_MEDIANS = 5.0


def draw_probes(sampler: Sampler, rng: np.random.Generator) -> np.ndarray | None:
    """The directions in which a chunk's costs are probed; None if their gradient is exact."""
    shape = (sampler.config.chunk_size, sampler.source.starts.shape[1])
    return rng.standard_normal(shape) if sampler.config.adjoint == "score" else None


def energy_gradient(
    sampler: Sampler, end: Frame, temperature: float, progress: Any, probes: Array | None
) -> tuple[Array, Array]:
    """The costs J, and clip(P grad E), where E = J / temperature + prior and P is the tangent projector."""
    density = sampler.density
    if probes is None:
        costs, transpose = jax.vjp(density.cost, end.point)
        (gradient,) = transpose(jnp.ones_like(costs))
    else:
        costs, gradient = cost_gradient(density, sampler.config, end.point, probes, progress)
    gradient = gradient / temperature + jax.grad(lambda point: density.prior(point).sum())(end.point)
    return costs, clip(project(density.geometry, end, gradient).vector, sampler.config.clip)


def clip(gradient: Array, radius: float | None) -> Array:
    """With no `radius`, it is a multiple of the median length."""
    lengths = norm(gradient)
    limit = radius or CLIP_MEDIANS * jnp.nanmedian(jnp.where(lengths > 0, lengths, jnp.nan))
    return gradient * jnp.where(lengths > limit, limit / lengths, 1.0)[:, None]
