"""The Newton direction of a stagewise cost on a stagewise manifold, in O(T)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import Correction, Frame, project
from sbto_dist.geometry.elimination import back_substitute, eliminate, forward_substitute
from sbto_dist.geometry.stagewise import Stage, Stagewise, join, product

StageCost = Callable[[Any, Any, Array, Array], Array]
"""(shared, this step's data, state, decision) -> cost, for one sample."""

PENALTY = 1e8
"""The linearised rows enter as a stiff penalty, since they need not depend on their own step's
decision. A projection then removes the little that the penalty lets through."""


def newton_direction(
    geometry: Stagewise,
    costs: tuple[StageCost, StageCost],
    frame: Frame,
    gradient: Correction,
    diagonal: Array,
    scale: Array,
    curvature: bool = True,
) -> Array:
    """Minimise g'v + v'(H + diag(diagonal)) v / 2 over tangent vectors v.

    `gradient` is the objective's, projected. H is the Hessian of the Lagrangian of the running and
    terminal `costs`; without `curvature` it leaves out that of the stages (Gauss-Newton).
    Negative pivots are flipped, so the result always descends. `scale` (B,) is the objective's size.
    """
    batch, size = len(scale), len(geometry.initial)
    cost_of = dict(zip((geometry.stage, geometry.terminal), costs, strict=True))
    places = [(factors.state, factors.decision) for factors in frame.factors]
    multipliers = geometry.split_rows(frame, -gradient.multipliers)
    zero = jnp.zeros((size, batch))
    policies = geometry.backward(
        lambda stage, *arguments: _sweep(stage, cost_of[stage], curvature, *arguments),
        (zero, zero, jnp.zeros((size, size, batch)), PENALTY * scale),
        *zip(places, multipliers, geometry.split(gradient.vector), geometry.split(diagonal), strict=True),
    )
    steps = geometry.forward(_follow, zero, *zip(places, policies, strict=True))
    return project(geometry, frame, join(*steps)).vector


def _sweep(
    stage: Stage, cost: StageCost, curvature: bool, shared: Any, carry: Any, data: Any, inputs: Any
) -> tuple[Any, Any]:
    costate, slope, value, penalty = carry
    (state, decision), multipliers, gradient, diagonal = inputs
    count = len(decision)
    point = jnp.concatenate([decision, state])

    def outputs(point: Array) -> tuple[Array, Array]:
        return stage(shared, data, point[count:], point[:count])

    def own(point: Array) -> Array:
        return cost(shared, data, point[count:], point[:count])

    def lagrangian(point: Array) -> Array:
        following, rows = outputs(point)
        return own(point) + jnp.sum(costate * following) + jnp.sum(multipliers * rows)

    moves, rows = jax.jacfwd(outputs)(point)
    value = jnp.tril(value) + jnp.tril(value, -1).T
    hessian = (
        jax.hessian(lagrangian if curvature else own)(point)
        + product(moves.T, product(value, moves))
        + penalty * product(rows.T, rows)
        + jnp.diag(jnp.concatenate([diagonal, jnp.zeros_like(state)]))
    )
    elimination, value = eliminate(hessian, count, lambda i, pivot: jnp.maximum(jnp.abs(pivot), diagonal[i]))
    linear = jnp.sum(moves * slope[:, None], axis=0) + jnp.concatenate([gradient, jnp.zeros_like(state)])
    feedforward, slope = forward_substitute(elimination, linear)
    return (jax.grad(lagrangian)(point)[count:], slope, value, penalty), (elimination, feedforward)


def _follow(stage: Stage, shared: Any, deviation: Array, data: Any, inputs: Any) -> tuple[Array, Array]:
    (state, decision), (elimination, feedforward) = inputs
    step = back_substitute(elimination, -feedforward, deviation)
    return jax.jvp(partial(stage, shared, data), (state, decision), (deviation, step))[1][0], step
