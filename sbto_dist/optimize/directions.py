"""The two ways in which the polish chooses a step."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import Correction, Frame, Geometry, norm, project, where
from sbto_dist.geometry.riccati import newton_direction
from sbto_dist.geometry.stagewise import Stagewise
from sbto_dist.optimize.config import PolishConfig
from sbto_dist.transcription.coordinates import Ending
from sbto_dist.transcription.density import Density
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

HISTORY = 8
FOLLOWER_DAMPING = 0.02
"""Slacks and shooting states only follow the controls, so they are damped this much less."""


class Slopes(NamedTuple):
    """The objective near a batch of points."""

    gradient: Array
    tangent: Correction
    prior_curvature: Array
    weight: Array
    steepness: Array
    """The length of the projected gradient where the descent began."""
    size: Array


@dataclass(frozen=True)
class Newton:
    """Levenberg-Marquardt steps from a Riccati recursion."""

    density: TrajectoryDensity
    curvature: bool
    least_regularization: ClassVar[float] = 1e-9
    negligible_regularization: ClassVar[float] = 1e-4

    @property
    def geometry(self) -> Stagewise:
        return self.density.stages

    def memory(self, point: Array) -> Any:
        return ()

    def direction(
        self, frame: Frame, slopes: Slopes, regularization: Array, memory: Any
    ) -> tuple[Array, Any]:
        density, weight = self.density, slopes.weight[:, None]
        damping = (regularization * slopes.steepness)[:, None] * jnp.where(
            density.is_control, 1.0, FOLLOWER_DAMPING
        )
        # A slack's curvature is multiplier * exp(slack), which is minus the normal part of its
        # gradient. On the central path that equals the barrier's pull; raising it to that keeps
        # the step finite where a constraint is letting go.
        shortfall = jnp.maximum(-slopes.tangent.vector, 0.0) if self.curvature else jnp.abs(slopes.gradient)
        diagonal = damping + weight * slopes.prior_curvature + jnp.where(density.is_slack, shortfall, 0.0)
        costs = (density.recursion.cost, Ending(density.model).cost)
        step = newton_direction(
            self.geometry, costs, frame, slopes.tangent, diagonal, slopes.size, self.curvature
        )
        return step, memory


class _History(NamedTuple):
    point: Array
    gradient: Array
    steps: Array
    """(B, HISTORY, d), newest first."""
    changes: Array


@dataclass(frozen=True)
class Lbfgs:
    """Limited-memory BFGS, which needs first derivatives only."""

    geometry: Geometry
    least_regularization: ClassVar[float] = 1.0
    negligible_regularization: ClassVar[float] = 1.0

    def memory(self, point: Array) -> _History:
        empty = jnp.zeros((len(point), HISTORY, point.shape[1]))
        return _History(point, jnp.zeros_like(point), empty, empty)

    def direction(
        self, frame: Frame, slopes: Slopes, regularization: Array, memory: _History
    ) -> tuple[Array, Any]:
        gradient = slopes.tangent.vector
        step, change = (
            frame.point - memory.point,
            gradient - project(self.geometry, frame, memory.gradient).vector,
        )
        convex = jnp.sum(step * change, axis=1) > 1e-8 * norm(step) * norm(change)
        pairs = (memory.steps, memory.changes)
        pushed = jax.tree.map(lambda new, old: jnp.hstack([new[:, None], old[:, :-1]]), (step, change), pairs)
        memory = _History(frame.point, gradient, *where(convex, pushed, pairs))
        newton = jax.vmap(_two_loops)(memory.steps, memory.changes, gradient)
        return project(self.geometry, frame, -newton / regularization[:, None]).vector, memory


@singledispatch
def method_for(density: Density, config: PolishConfig) -> Newton | Lbfgs:
    return Lbfgs(density.geometry)


@method_for.register
def _stagewise_method(density: TrajectoryDensity, config: PolishConfig) -> Newton | Lbfgs:
    if config.method == "lbfgs" or (density.flat and not density.second_order):
        return Lbfgs(density.geometry)
    return Newton(density, curvature=config.method == "newton" and density.second_order)


def _two_loops(steps: Array, changes: Array, gradient: Array) -> Array:
    products = jnp.sum(steps * changes, axis=1)
    inverses = jnp.where(products > 0, 1 / products, 0.0)

    def remove(vector: Array, i: Array) -> tuple[Array, Array]:
        share = inverses[i] * jnp.sum(steps[i] * vector)
        return vector - share * changes[i], share

    vector, shares = jax.lax.scan(remove, gradient, jnp.arange(HISTORY))
    vector *= jnp.where(
        products[0] > 0, products[0] / jnp.sum(changes[0] ** 2), 0.3 / (norm(gradient) + 1e-300)
    )

    def restore(vector: Array, i: Array) -> tuple[Array, None]:
        return vector + (shares[i] - inverses[i] * jnp.sum(changes[i] * vector)) * steps[i], None

    return jax.lax.scan(restore, vector, jnp.arange(HISTORY), reverse=True)[0]
