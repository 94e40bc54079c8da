"""Descent along the manifold to a local optimum of the cost. Every iterate is feasible.

The objective is cost + weight * prior, with a weight that falls towards zero. The prior is a log
barrier for the inequalities and holds bounded controls off saturation, so this is an interior-point
method, and it reaches optima that press against either.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.compiling import compiled
from sbto_dist.geometry.base import Frame, norm, project, where
from sbto_dist.geometry.retraction import retract, tighten
from sbto_dist.optimize.config import PolishConfig
from sbto_dist.optimize.directions import Slopes, method_for
from sbto_dist.transcription.density import Density

FIRST_WEIGHT = 1e-3
WEIGHT_FALL = 0.2
TOLERANCE = 1e-10
MOST_REGULARIZATION = 1e8


class Polished(NamedTuple):
    points: Array
    converged: Array
    iterations: Array


class _Descent(NamedTuple):
    point: Array
    weight: Array
    regularization: Array
    """It shortens the step: up after a failure, down after a success."""
    done: Array
    memory: Any


def polish(density: Density, point: Array, config: PolishConfig) -> Polished:
    """A sample that cannot be improved is returned as it came."""
    descended = _descend(density, point, config)
    return _keep_better(
        density, point, descended._replace(points=tighten(density.geometry, descended.points))
    )


@compiled
def _keep_better(density: Density, point: Array, polished: Polished) -> Polished:
    before, after = density.measure(point), density.measure(polished.points)
    better = after.feasible & ((after.costs <= before.costs) | ~before.feasible)
    return polished._replace(points=where(better, polished.points, point))


@partial(compiled, static_argnames="config")
def _descend(density: Density, start: Array, config: PolishConfig) -> Polished:
    method = method_for(density, config)
    geometry, ones = method.geometry, jnp.ones(len(start))

    def cost_and_slope(point: Array) -> tuple[Array, Array]:
        cost, transpose = jax.vjp(density.cost, point)
        return cost, transpose(ones)[0]

    first = project(geometry, geometry.linearize(start), cost_and_slope(start)[1]).vector
    steepness = norm(first)
    # The prior must not drag a control that has no slope, such as a discrete choice.
    pulled = (first != 0) | density.is_slack

    def prior(point: Array) -> Array:
        return density.prior(jnp.where(pulled, point, 0.0))

    def size(cost: Array) -> Array:
        """The scale of the cost, even if it nears zero or has a large constant in it."""
        return jnp.clip(jnp.abs(cost), 1e-4 * steepness, 10 * steepness)

    def iterate(carry: tuple[Array, _Descent]) -> tuple[Array, _Descent]:
        count, old = carry
        frame: Frame = geometry.linearize(old.point)
        cost, slope = cost_and_slope(old.point)
        pull, bend = jax.jvp(jax.grad(lambda z: prior(z).sum()), (old.point,), (jnp.ones_like(start),))
        slope += old.weight[:, None] * pull
        slopes = Slopes(slope, project(geometry, frame, slope), bend, old.weight, steepness, size(cost))
        step, memory = method.direction(frame, slopes, old.regularization, old.memory)
        promised = -jnp.sum(step * slopes.tangent.vector, axis=1) / 2
        trial = retract(geometry, frame, where(old.done, jnp.zeros_like(step), step), TOLERANCE, 3)
        moved = trial.frame.point
        gain = cost - density.cost(moved) + old.weight * (prior(old.point) - prior(moved))
        accepted = trial.converged & (gain > 0) & jnp.isfinite(gain)
        change = jnp.where(accepted, jnp.where(gain > promised / 2, 0.25, 1.0), 5.0)
        # A short step promises little only because it is short, unless a longer one has just failed.
        full_step = (old.regularization <= method.negligible_regularization) | (gain < promised / 2)
        goal = config.tolerance * size(cost)
        final = old.weight <= goal / 10
        settled = jnp.abs(promised) < jnp.where(final, goal, jnp.maximum(goal, 5 * old.weight))
        new = _Descent(
            where(accepted, moved, old.point),
            jnp.where(settled & ~final, WEIGHT_FALL, 1.0) * old.weight,
            jnp.maximum(old.regularization * change, method.least_regularization),
            (settled & final & full_step) | (old.regularization > MOST_REGULARIZATION),
            memory,
        )
        return count + 1, where(old.done, old, new)

    idle = ~(jnp.isfinite(steepness) & (steepness > 0))
    initial = _Descent(start, FIRST_WEIGHT * size(density.cost(start)), ones, idle, method.memory(start))
    count, end = jax.lax.while_loop(
        lambda carry: (carry[0] < config.iterations) & ~jnp.all(carry[1].done),
        iterate,
        (jnp.array(0), initial),
    )
    return Polished(end.point, end.done, count)
