"""What a move's torques and `keep` say of single states: of its ends, and of the points of its paths."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.arms.demands import Demands
from sbto_dist.arms.keep import Stated, ToolSpeed
from sbto_dist.arms.move import Move, MoveForm
from sbto_dist.lanes.compiling import compiled, in_batches, in_float64
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.space import ConfigurationSpace

FEW, MANY = 8, 64
"""The states in one compiled call: for ends, and for trees."""
NEWTON_STEPS, LONGEST_STEP, INWARD = 8, 0.7, 1.1
"""Toward what is kept. Each goes that share of the way to the most broken row's zero, and so ends within it."""


class Statics:
    """A row that depends on the durations or the control is NaN here, and says nothing.

    Attributes:
        names: For each row: of the constraint, or the number of the joint whose torque it is.
    """

    @in_float64
    def __init__(
        self, demands: Callable[[Move], Demands], form: MoveForm, size: int, space: ConfigurationSpace
    ) -> None:
        move, n, step = form.filled(np.ones(size)), len(space.low), np.int64(space.grid.middle)
        places = [i for i, each in enumerate(move.keep) if not isinstance(each, Stated) or _is_timeless(each)]
        narrow = [i for i in places if not isinstance(move.keep[i], ToolSpeed)]

        def kept(places: list[int], state: Array, numbers: Array) -> list[Array]:
            x, own = jnp.append(state, np.full(space.grid.shares.shape[1], np.nan)), form.filled(numbers)
            return [demands(own).kept(own.keep[i], x, jnp.full(n, np.nan), step) for i in places]

        def rows(numbers: Array, state: Array) -> Array:
            torques = [demands(form.filled(numbers)).torque_rows(state, jnp.zeros(n))] if move.burden else []
            return jnp.concatenate([*torques, *kept(places, state, numbers)])

        def nearer(angles: Array, numbers: Array) -> Array:
            """And how far they were from meeting all."""

            def at_rest(angles: Array) -> tuple[Array, Array]:
                return (jnp.concatenate(kept(narrow, jnp.pad(angles, (0, move.x0.size - n)), numbers)),) * 2

            slopes, own = jax.jacfwd(at_rest, has_aux=True)(angles)
            own = jnp.where(own > 0, own, 0.0)
            slope = (
                jnp.where((own == own.max())[:, None] & (own > 0)[:, None], slopes, 0.0).sum(axis=0)
                * ~space.locked
            )
            change = -INWARD * own.max() * slope / (slope @ slope + 1e-12)
            change /= jnp.maximum(jnp.abs(change).max() / LONGEST_STEP, 1.0)
            return jnp.append(
                jnp.where(own.max() > 0, jnp.clip(angles + change, *space[:2]), angles), own.max()
            )

        state, angles, numbers = (jax.ShapeDtypeStruct((count,), float) for count in (move.x0.size, n, size))
        sizes = [len(each) for each in jax.eval_shape(partial(kept, places), state, numbers)]
        self.names: list[Any] = [*range(n)] * 2 * bool(move.burden)
        self.names += [
            move.keep[i].name for i, count in zip(places, sizes, strict=True) for _ in range(count)
        ]
        self._rows = Snapshot(rows, numbers, state) if self.names else None
        self._nearer = Snapshot(nearer, angles, numbers) if narrow else None

    @in_float64
    def excesses(self, numbers: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(N, rows), for states (N, 2 or 3, n)."""
        if not (self._rows and len(states)):
            return np.zeros((len(states), len(self.names)))
        return np.nan_to_num(
            in_batches(partial(_each, self._rows, numbers), states.reshape(len(states), -1), FEW)
        )

    def onto(self, numbers: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """For a `ConfigurationSpace`."""
        if self._nearer is None:
            return None
        return in_float64(partial(in_batches, partial(_onto, self._nearer, numbers), size=MANY))


def _is_timeless(constraint: Stated) -> bool:
    function = constraint.function
    return (
        not (constraint.terminal or constraint.at)
        and isinstance(function, Snapshot)
        and not function.reads(2)
    )


@partial(compiled, static_argnums=(0,), whole=True)
def _each(rows: Snapshot, numbers: Array, states: Array) -> Array:
    return lanes.each(rows, numbers, states.T).T


@partial(compiled, static_argnums=(0,), whole=True)
def _onto(nearer: Snapshot, numbers: Array, points: Array) -> Array:
    first = jnp.pad(points.T, ((0, 1), (0, 0)))
    last = lanes.scan(partial(_stepped, nearer), numbers, first, np.zeros(NEWTON_STEPS), ())[0]
    return jnp.where(last[-1] > 0, np.nan, last[:-1]).T


def _stepped(nearer: Snapshot, numbers: Array, carry: Array, *_: Any) -> tuple[Array, Any]:
    return nearer(carry[:-1], numbers), ()
