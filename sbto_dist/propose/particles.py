"""A cloud of particles under a problem's own functions: one stride of it in the kernels."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.geometry.elimination import back_substitute, eliminate, forward_substitute
from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem.validation import call
from sbto_dist.solver.picked import with_sight
from sbto_dist.transcription.model import Block, Model

SLAB = 1024
"""The particles in one call of the kernels."""
GLANCE = 1e-3
"""The share of a `Clear`'s sight that tells whether a point is clear."""
PROJECTIONS = 3
STATE_SHARE = 1e-2
"""An equality is met through the state only where that takes this much less than through the control."""


class Surroundings(NamedTuple):
    """What all particles share."""

    constants: Any
    """The parameters and the query."""
    pace: Any
    """The share of one of the problem's steps by which t grows in a step of the cloud."""
    low: Any
    high: Any
    """These two bound the controls."""
    idle: Any
    """The control at which the running cost of a state is taken."""
    states: Any
    controls: Any
    """These two are scales."""
    allowance: Any
    """For each row of the inequalities, what is allowed before the step `eased`."""
    eased: Any
    sight: Any
    """The share of it with which a `Clear` searches its world."""


class Stride(NamedTuple):
    """Where some steps under a held control lead. Each array has the particles last."""

    states: Any
    controls: Any
    rows: Any
    """The largest value of each row of the path inequalities on the way."""
    ridge: Any
    """The highest running cost of a state on the way."""
    ends: Any
    """The rows of the terminal constraints there, and then a zero."""
    end_cost: Any


def inequalities(model: Model) -> list[Block]:
    return [block for block in model.path if block.strict]


def stride(
    model: Model,
    around: Surroundings,
    first: np.ndarray,
    steps: int,
    states: np.ndarray,
    controls: np.ndarray,
    backward: bool = False,
    slab: int = SLAB,
) -> Stride:
    """`steps` steps, from the step `first` of each particle. Their count is less than a `slab`, or a multiple of it."""
    slabs = [
        _stride(model, backward, around, first[part], np.int64(steps), states[:, part], controls[:, part])
        for part in (slice(start, start + slab) for start in range(0, len(first), slab))
    ]
    return Stride(*(np.concatenate(parts, axis=-1) for parts in zip(*slabs, strict=True)))


@partial(compiled, static_argnums=(0, 1))
def _stride(
    model: Model,
    backward: bool,
    around: Surroundings,
    first: Array,
    steps: Array,
    states: Array,
    controls: Array,
) -> Stride:
    def one_step(number: Array, carry: Any) -> Any:
        t = jnp.minimum(((first + number) * around.pace).astype(int), model.horizon - 1)
        # A `Clear` spares a plan's first and last steps some rows. A cloud that goes back knows no time.
        t = jnp.full_like(t, model.horizon // 2) if backward else t
        active = jnp.asarray(model.active(), float)[t].T
        return lanes.scan(partial(_step, model, backward), around, carry, (), (t[None], active[None]))[0]

    highest = jnp.full((sum(block.size for block in inequalities(model)) + 1, len(first)), -jnp.inf)
    states, controls, highest = jax.lax.fori_loop(0, steps, one_step, (states, controls, highest))
    ends, cost = lanes.scan(partial(_end, model), around.constants, (), (), states[None])[1]
    return Stride(states, controls, highest[:-1], highest[-1], ends[0], cost[0])


def _step(
    model: Model, backward: bool, around: Surroundings, carry: Any, _: Any, step: Any
) -> tuple[Any, Any]:
    """A step `backward` is found by two turns of a fixed-point iteration. The polish mends what they leave."""
    (x, u, highest), (t, active) = carry, step
    x, u = _projected(model, around, x, u, t)

    def following(x: Array) -> Array:
        return call(model.dynamics, jnp.concatenate([x, around.constants]), u, t)

    start = 2 * x - following(x) if backward else x
    seen, reached = jnp.concatenate([start, around.constants]), following(start)

    def rows_of(block: Block) -> Array:
        if block.is_clear:
            return with_sight(around.sight, block.function, seen, u, t)
        return call(block.function, seen, u, t)

    rows = [
        jnp.where(block.steps is None or active[i] > 0, rows_of(block), -jnp.inf)
        for i, block in enumerate(model.path)
        if block.strict
    ]
    costed = model.running_cost is not None and not model.costs_substeps
    cost = call(model.running_cost, seen, around.idle, t) if costed else jnp.zeros(1)  # type: ignore[arg-type]
    heights = jnp.concatenate([*rows, cost]) - jnp.where(
        t < around.eased, jnp.append(around.allowance, 0.0), 0.0
    )
    return (x - (reached - start) if backward else reached, u, jnp.maximum(highest, heights)), ()


def _projected(model: Model, around: Surroundings, x: Array, u: Array, t: Array) -> tuple[Array, Array]:
    """Onto the equalities that hold at every step, by Gauss-Newton steps. The others are left to the polish."""
    blocks = [block for block in model.path if not block.strict and block.steps is None]
    scale = jnp.concatenate([STATE_SHARE * around.states, around.controls])

    def rows(point: Array) -> Array:
        seen = jnp.concatenate([point[: len(x)], around.constants])
        return jnp.concatenate([call(block.function, seen, point[len(x) :], t) for block in blocks])

    for _ in range(PROJECTIONS * bool(blocks)):
        point = jnp.concatenate([x, u])
        slopes = jax.jacfwd(rows)(point) * scale
        gram = slopes @ slopes.T
        gram += jnp.diag(1e-9 * jnp.diag(gram) + 1e-300)
        elimination = eliminate(gram, len(gram), lambda _, pivot: pivot)[0]
        halfway = forward_substitute(elimination, rows(point))[0]
        point -= scale * (back_substitute(elimination.columns, halfway, jnp.zeros(0)) @ slopes)
        x, u = point[: len(x)], jnp.clip(point[len(x) :], around.low, around.high)
    return x, u


def _end(model: Model, parameters: Array, carry: Any, _: Any, x: Array) -> tuple[Any, Any]:
    seen = jnp.concatenate([x, parameters])
    rows = [call(block.function, seen) for block in model.terminal]
    cost = jnp.zeros(()) if model.terminal_cost is None else call(model.terminal_cost, seen)[0]
    return carry, (jnp.concatenate([*rows, np.zeros(1)]), cost)
