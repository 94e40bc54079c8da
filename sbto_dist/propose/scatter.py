"""Random points around a problem's guess, which need not be feasible."""

from functools import singledispatch
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.stagewise import join
from sbto_dist.lanes.compiling import compiled
from sbto_dist.transcription.coordinates import Recursion
from sbto_dist.transcription.density import Density
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

WAVES = 6


@singledispatch
def guesses(
    density: Density, rng: np.random.Generator, count: int, width: float, share: float, slow: float
) -> list[Array]:
    """`count` points at `share` of the source's `width`, in each of their variants. `slow` reaches further."""
    offsets = (share + slow) * width * rng.normal(size=(count // 2, density.size))
    return [jnp.asarray(density.origin + np.concatenate([offsets, -offsets]))]


@guesses.register
def _trajectory_guesses(
    density: TrajectoryDensity, rng: np.random.Generator, count: int, width: float, share: float, slow: float
) -> list[Array]:
    return with_states(density, scatter(density, rng, count, share * width, slow))


def scatter(
    density: TrajectoryDensity, rng: np.random.Generator, count: int, width: float, slow: float
) -> Array:
    """Draws from the prior, `width` times as wide, in mirrored pairs so that no side is favoured.

    `slow` adds waves of that size in the controls. They reach much further than white noise does.
    """
    horizon, m = density.model.horizon, density.model.control_dim
    half = (count + 1) // 2
    whitened = width * rng.normal(size=(half, horizon, m))
    if slow:
        deviation = slow_waves(rng, half, horizon, m, slow)
        deviation[:, 1:] -= float(density.shared.correlation) * deviation[:, :-1].copy()
        spread = np.asarray(density.steps.spread)
        whitened += deviation * spread[0] / spread
    points = np.zeros((count, len(density.is_control)))
    points[:, density.is_control] = np.stack([whitened, -whitened], axis=1).reshape(2 * half, -1)[:count]
    return jnp.asarray(points)


def slow_waves(
    rng: np.random.Generator, count: int, horizon: int, controls: int, size: float = 1.0
) -> np.ndarray:
    waves = np.cos(np.pi * np.outer(np.arange(horizon) / horizon, np.arange(WAVES)))
    return size * waves @ rng.normal(size=(count, WAVES, controls)) / WAVES**0.5


def with_states(density: TrajectoryDensity, points: Array) -> list[Array]:
    """The ways to fill in the states of double shooting: held at x0, which suits an unstable
    system, and rolled out."""
    if not density.recursion.shooting:
        return [points]
    held = np.array(points)
    held[:, ~(density.is_control | density.is_slack)] = np.tile(density.x0, density.model.horizon)
    return [jnp.asarray(held), _rolled_out(density, points)]


@compiled
def _rolled_out(density: TrajectoryDensity, points: Array) -> Array:
    n, stages = density.model.state_dim, density.stages

    def fill(stage: Any, shared: Any, state: Array, step: Any, decision: Array) -> tuple[Array, Array]:
        if isinstance(stage, Recursion):
            decision = decision.at[-n:].add(stage(shared, step, state, decision)[1][:n])
        return stage(shared, step, state, decision)[0], decision

    return join(*stages.forward(fill, stages.start(len(points)), *stages.split(points)))
