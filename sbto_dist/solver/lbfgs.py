"""L-BFGS along the manifold, for a `Target` and for a simulation too large to linearise step by step.

The objective is cost + weight * prior, with a weight that falls towards zero. The prior is a log barrier for
the inequalities and holds bounded controls off saturation. Every iterate is feasible.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.config import FinishConfig
from sbto_dist.geometry.base import Frame, Geometry, norm, project, where
from sbto_dist.geometry.retraction import retract, tighten
from sbto_dist.lanes.compiling import compiled
from sbto_dist.solver.options import Status
from sbto_dist.transcription.density import Density

HISTORY = 8
FIRST_WEIGHT = 1e-3
WEIGHT_FALL = 0.2
TOLERANCE = 1e-10
MOST_REGULARISATION = 1e8


class Polished(NamedTuple):
    points: Array
    status: Array


class _History(NamedTuple):
    point: Array
    gradient: Array
    steps: Array
    """(B, HISTORY, d), newest first."""
    changes: Array


class _Descent(NamedTuple):
    point: Array
    weight: Array
    regularisation: Array
    """It shortens the step: up after a failure, down after a success."""
    done: Array
    memory: _History


def descend(density: Density, point: Array, config: FinishConfig) -> Polished:
    """A sample that cannot be improved is returned as it came."""
    points, status = _descend(density, point, config)
    return Polished(_keep_better(density, point, tighten(density.geometry, points)), status)


@compiled
def _keep_better(density: Density, point: Array, polished: Array) -> Array:
    before, after = density.measure(point), density.measure(polished)
    better = after.feasible & ((after.costs <= before.costs) | ~before.feasible)
    return where(better, polished, point)


@partial(compiled, static_argnums=(2,))
def _descend(density: Density, start: Array, config: FinishConfig) -> Polished:
    geometry, ones = density.geometry, jnp.ones(len(start))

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
        slope += old.weight[:, None] * jax.grad(lambda z: prior(z).sum())(old.point)
        gradient = project(geometry, frame, slope).vector
        memory = _remember(geometry, frame, gradient, old.memory)
        newton = jax.vmap(_two_loops)(memory.steps, memory.changes, gradient)
        step = project(geometry, frame, -newton / old.regularisation[:, None]).vector
        predicted = -jnp.sum(step * gradient, axis=1) / 2
        trial = retract(geometry, frame, where(old.done, jnp.zeros_like(step), step), TOLERANCE, 3)
        moved = trial.frame.point
        gain = cost - density.cost(moved) + old.weight * (prior(old.point) - prior(moved))
        accepted = trial.converged & (gain > 0) & jnp.isfinite(gain)
        change = jnp.where(accepted, jnp.where(gain > predicted / 2, 0.25, 1.0), 5.0)
        # A short step predicts little only because it is short, unless a longer one has just failed.
        full_step = (old.regularisation <= 1) | (gain < predicted / 2)
        goal = config.tolerance * size(cost)
        final = old.weight <= goal / 10
        settled = jnp.abs(predicted) < jnp.where(final, goal, jnp.maximum(goal, 5 * old.weight))
        new = _Descent(
            where(accepted, moved, old.point),
            jnp.where(settled & ~final, WEIGHT_FALL, 1.0) * old.weight,
            jnp.maximum(old.regularisation * change, 1.0),
            (settled & final & full_step) | (old.regularisation > MOST_REGULARISATION),
            memory,
        )
        return count + 1, where(old.done, old, new)

    idle = ~(jnp.isfinite(steepness) & (steepness > 0))
    empty = jnp.zeros((len(start), HISTORY, start.shape[1]))
    memory = _History(start, jnp.zeros_like(start), empty, empty)
    initial = _Descent(start, FIRST_WEIGHT * size(density.cost(start)), ones, idle, memory)
    _, end = jax.lax.while_loop(
        lambda carry: (carry[0] < config.iterations) & ~jnp.all(carry[1].done),
        iterate,
        (jnp.array(0), initial),
    )
    status = jnp.where(end.regularisation <= MOST_REGULARISATION, Status.CONVERGED, Status.STALLED)
    return Polished(end.point, jnp.where(end.done, status, Status.ITERATIONS))


def _remember(geometry: Geometry, frame: Frame, gradient: Array, memory: _History) -> _History:
    step, change = frame.point - memory.point, gradient - project(geometry, frame, memory.gradient).vector
    convex = jnp.sum(step * change, axis=1) > 1e-8 * norm(step) * norm(change)
    pairs = (memory.steps, memory.changes)
    pushed = jax.tree.map(lambda new, old: jnp.hstack([new[:, None], old[:, :-1]]), (step, change), pairs)
    return _History(frame.point, gradient, *where(convex, pushed, pairs))


def _two_loops(steps: Array, changes: Array, gradient: Array) -> Array:
    products = jnp.sum(steps * changes, axis=1)
    inverses = jnp.where(products > 0, 1 / products, 0.0)

    def remove(vector: Array, i: Array) -> tuple[Array, Array]:
        share = inverses[i] * jnp.sum(steps[i] * vector)
        return vector - share * changes[i], share

    vector, shares = jax.lax.scan(remove, gradient, jnp.arange(HISTORY))
    cautious = 0.3 / (norm(gradient) + 1e-300)
    vector *= jnp.where(products[0] > 0, products[0] / jnp.sum(changes[0] ** 2), cautious)

    def restore(vector: Array, i: Array) -> tuple[Array, None]:
        return vector + (shares[i] - inverses[i] * jnp.sum(changes[i] * vector)) * steps[i], None

    return jax.lax.scan(restore, vector, jnp.arange(HISTORY), reverse=True)[0]
