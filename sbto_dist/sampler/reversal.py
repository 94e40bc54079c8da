"""Adjoint matching on a manifold, on paths that end at particles of the SMC.

There is no closed-form bridge to a particle, so Brownian motion is run from it and read backwards. The source is
where such paths begin: the law, blurred by all the noise. From that source the reversed motion is itself the
Schrödinger bridge, and its corrector is zero. The paths do not depend on the control, so no mass can drift.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.config import SamplerConfig
from sbto_dist.geometry.base import Frame, project
from sbto_dist.geometry.retraction import retract
from sbto_dist.lanes.compiling import compiled
from sbto_dist.sampler import regression
from sbto_dist.sampler.buffer import Buffer, Paths, filled, labelled
from sbto_dist.sampler.chain import Crew
from sbto_dist.sampler.energy_gradient import energy_gradient
from sbto_dist.sampler.networks import Sampler, Source
from sbto_dist.sampler.rasbs import TOLERANCE, adjoint_matching, carry_back, init
from sbto_dist.sampler.state import Epoch, Losses, State, Stream, Weights
from sbto_dist.transcription.density import Density

__all__ = ["blurred", "init", "label", "rollout", "step"]


def step(sampler: Sampler, state: State, epoch: Epoch, buffer: Buffer | None = None) -> tuple[State, Losses]:
    """One epoch. Pass `buffer` if workers have already filled it, by the same `rollout` and `label`."""
    buffer = buffer or filled(rollout, label, sampler, state.weights, epoch)
    batches = regression.control_minibatches(sampler.config, epoch.rng(Stream.UPDATES, 0), None)
    control, loss = regression.descend(
        adjoint_matching, sampler, state.control, buffer, batches, epoch.learning_rate
    )
    return state._replace(control=control), Losses(loss)


def rollout(sampler: Sampler, weights: Weights, rng: np.random.Generator) -> Paths:
    """A chunk of paths to train on, each to a random particle."""
    return _paths_to(sampler, rng.integers(len(sampler.source.ends), size=sampler.config.chunk_size), rng)


def blurred(crew: Crew, config: SamplerConfig, source: Source, rng: np.random.Generator) -> np.ndarray:
    """The source's starts: where a path to each of its particles begins."""
    count, size = len(source.ends), config.chunk_size
    chunks = np.resize(source.ends, (-(-count // size), size, source.ends.shape[1]))
    shared = config, source._replace(starts=source.starts[:1], ends=None)
    return np.concatenate(crew.each(_blurred, shared, [*zip(chunks, rng.spawn(len(chunks)), strict=True)]))[
        :count
    ]


def _blurred(density: Density, shared: tuple[SamplerConfig, Source], task: Any) -> np.ndarray:
    (config, source), (ends, rng) = shared, task
    sampler = Sampler(config, density, jax.tree.map(jnp.asarray, source._replace(ends=ends)))
    return np.asarray(_paths_to(sampler, np.arange(len(ends)), rng).points)[:, 0]


def _paths_to(sampler: Sampler, particles: np.ndarray, rng: np.random.Generator) -> Paths:
    shape = sampler.config.steps, len(particles), sampler.density.size
    return _reversed_motion(sampler, particles, rng.standard_normal(shape, np.float32))


@compiled
def _reversed_motion(sampler: Sampler, particles: Array, normals: Array) -> Paths:
    geometry, ends = sampler.density.geometry, sampler.source.ends[particles]

    def step_back(frame: Frame, inputs: Any) -> tuple[Frame, tuple[Array, Array]]:
        variance, normal = inputs
        tangent = project(geometry, frame, variance**0.5 * normal.astype(float)).vector
        earlier, moved = retract(geometry, frame, tangent, TOLERANCE)
        return earlier, (earlier.point, moved)

    inputs = sampler.step_variances(), normals
    points, moved = jax.lax.scan(step_back, geometry.linearize(ends), inputs, reverse=True)[1]
    return Paths(
        jnp.concatenate([points, ends[None]]).swapaxes(0, 1), moved.T, jnp.zeros_like(ends), particles
    )


def label(sampler: Sampler, weights: Weights, paths: Paths, epoch: Epoch, chunk: int) -> Buffer:
    """The adjoint P grad E at X1, carried back."""
    return _label(sampler, paths, epoch.temperature)


@compiled
def _label(sampler: Sampler, paths: Paths, temperature: float) -> Buffer:
    end = sampler.density.geometry.linearize(paths.points[:, -1])
    costs, gradient = energy_gradient(sampler, end, temperature, None, None)
    return labelled(sampler, paths, carry_back(sampler, paths, gradient), costs)
