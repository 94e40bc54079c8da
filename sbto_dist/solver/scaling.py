"""Measuring a problem's scales on some plans, so that its units do not matter."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.solver.kinks import FAR_APART
from sbto_dist.solver.shooting import Scales, Shooting, ShootingStage
from sbto_dist.transcription.plans import Plans, take

BATCHES = {"step": 8, "end": 32}
"""How many plans are probed at once."""
NEAR = 0.02
"""In the variables' sizes: a point this close to where a row is zero says about as much of it as one that is there."""
QUANTILE = 0.25
"""Of a row's sizes at such points. It is low, since a scale that is too large hides a violation."""


class Linearised(NamedTuple):
    """One kind of stage, at each step of each plan."""

    rows: np.ndarray
    slopes: np.ndarray
    """Of the rows, by the stage's state and then its control."""
    kinks: np.ndarray


def measure_scales(shooting: Shooting, plans: Plans, sizes: np.ndarray) -> Scales:
    """`sizes` are those of the variables, in the order of `extents`."""
    model, plans = shooting.model, take(plans, np.resize(np.arange(len(plans.states)), BATCHES["step"]))
    states, controls, parameters = np.split(sizes, np.cumsum([model.state_dim, model.control_dim]))
    states = np.concatenate([states, parameters])
    inner, seen, queries = shooting.states(plans, 0.0), model.state_dim + model.free_parameters, plans.queries
    path = probe(shooting, "step", inner[:, :-1], plans.controls, queries)
    end = probe(shooting, "end", inner[:, -1:], inner[:, -1:, :0], queries)
    slopes = np.abs(path.slopes)
    moves = slopes[..., :seen] @ states[:seen] + slopes[..., inner.shape[2] :] @ controls
    active = np.repeat(model.active(), [block.size for block in model.path], axis=1)
    end_moves = np.abs(end.slopes[..., :seen]) @ states[:seen]
    rows = row_scales(path.rows, np.where(active, moves, 0.0)), row_scales(end.rows, end_moves)
    kinks = (typical(each.kinks * (each.kinks < FAR_APART)) for each in (path, end))
    return Scales(states, controls, *rows, *kinks)


def row_scales(rows: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """For each entry of the last axis, how far that row `moves` with the variables, where it is near zero.

    Only there does it bind, and elsewhere it may be flatter or steeper by any factor. So each point has the weight
    1 / (NEAR + distance)^2, where distance = |row| / move. A row that no point is near has the size of its value.
    """
    scales = np.ones(rows.shape[-1])
    for index in range(len(scales)):
        value, move = np.abs(rows[..., index]), moves[..., index]
        usable = (move > 0) & np.isfinite(value + move)
        if usable.any():
            value, move = value[usable], move[usable]
            nearness, sizes = move / (NEAR * move + value), np.maximum(move, value)
            order = np.argsort(sizes)
            weights = np.cumsum((nearness[order] / (nearness.max() or 1.0)) ** 2)
            scales[index] = sizes[order[np.searchsorted(weights, QUANTILE * weights[-1])]]
    return scales


def scales_of(shooting: Shooting, plans: Plans) -> Scales:
    """For plans that are near their optima. A variable that they hardly move takes its size from the others."""
    sizes = typical(extents(plans), 0.0)
    sizes = np.where(sizes > 1e-6 * sizes.max(), sizes, min(sizes.max(), 1.0) or 1.0)
    return measure_scales(shooting, plans, sizes)


def extents(plans: Plans) -> np.ndarray:
    """(M, variables): how far each plan moves each state, control and parameter."""
    controls = np.maximum(np.ptp(plans.controls, axis=1), 0.1 * np.abs(plans.controls).max(axis=1))
    return np.hstack([np.ptp(plans.states, axis=1), controls, np.abs(plans.parameters)])


def probe(
    shooting: Shooting,
    kind: Any,
    states: np.ndarray,
    controls: np.ndarray,
    queries: np.ndarray,
    steps: Any = None,
) -> Linearised:
    """At the stages' own unscaled states (M, steps, size) and controls; by default, of all the steps."""
    stage, times = shooting.stage(kind), shooting.steps(kind)[0] if steps is None else steps
    if not stage.blocks and not stage.layout.kinks:
        empty = states[:, :, :0]
        return Linearised(empty, np.zeros((*empty.shape, states.shape[2] + controls.shape[2])), empty)
    points = np.concatenate([states, controls], axis=2), queries[:, None].repeat(states.shape[1], 1)
    return Linearised(*in_batches(partial(_probe, stage, times), points, BATCHES[kind]))


def typical(sizes: np.ndarray, otherwise: Any = 1.0) -> np.ndarray:
    """For each entry of the last axis, the median of its sizes that are positive and finite."""
    columns = sizes.reshape(int(np.prod(sizes.shape[:-1])), sizes.shape[-1]).T
    usable = [column[(column > 0) & (column < np.inf)] for column in columns]
    medians = np.array([np.partition(c, len(c) // 2)[len(c) // 2] if len(c) else 0.0 for c in usable])
    return np.where(medians > 0, medians, otherwise)


@partial(compiled, static_argnums=(0,))
def _probe(stage: ShootingStage, times: Array, points: tuple[Array, Array]) -> tuple[Array, ...]:
    by_lane = [jnp.moveaxis(part, 0, -1) for part in points]
    results = lanes.scan(partial(_probe_step, stage), (), (), times, by_lane)[1]
    return tuple(jnp.moveaxis(each, -1, 0) for each in results)


def _probe_step(stage: ShootingStage, _: Any, carry: Any, t: Array, inputs: Any) -> tuple[Any, Any]:
    point, query = inputs

    def rows(point: Array) -> tuple[Array, tuple[Array, Array]]:
        widths = jnp.zeros(stage.layout.kinks)
        outputs, sizes = stage.physical(widths, query, widths, t, *jnp.split(point, [stage.layout.states]))
        return outputs.rows, (outputs.rows, sizes)

    slopes, (values, kinks) = jax.jacfwd(rows, has_aux=True)(point)
    return carry, (values, slopes, kinks)
