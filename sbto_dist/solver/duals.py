"""The slacks and multipliers of one step: how they start, how they enter the Newton system, and how they move."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.solver.program import BarrierParameters, Layout, Limits

STIFFEST = 1e9
"""No row weighs more than this many times the cost. The multipliers' updates make up the difference."""
KEPT = 0.01
"""A step leaves a multiplier at least this share of its distance from its limit."""
DUAL_SPREAD = 1e10
"""A multiplier stays within this factor of what the barrier alone would give."""


class Duals(NamedTuple):
    """All that an iterate holds for one step, besides its state and control."""

    costate: Array
    """The multiplier of the equation that gives this step's state."""
    bound: Array
    slack: Array
    excess: Array
    multiplier: Array
    kink: Array

    @classmethod
    def of(cls, layout: Layout, packed: Array) -> "Duals":
        rows = len(layout.equality)
        return cls(*jnp.split(packed, np.cumsum([layout.states, layout.bounds, rows, rows, rows])))

    def packed(self) -> Array:
        return jnp.concatenate(self)


class Rows(NamedTuple):
    """The elastic variables, eliminated: a multiplier changes by (residual + the row's change) * weight."""

    slack_price: Array
    slack_dual: Array
    excess_dual: Array
    residual: Array
    weight: Array

    @classmethod
    def of(cls, layout: Layout, own: BarrierParameters, duals: Duals, rows: Array) -> "Rows":
        price = jnp.where(np.array(layout.equality, bool), own.penalty, 0.0)
        below, above = 1 / (price + duals.multiplier), 1 / (own.penalty - duals.multiplier)
        give = jnp.maximum(duals.slack * below + duals.excess * above, 1 / (STIFFEST * own.size))
        return cls(price, below, above, rows + own.barrier * (below - above), 1 / give)


def inside(limits: Limits, control: Array, push: Array) -> Array:
    margin = jnp.maximum(push * jnp.minimum(limits.high - limits.low, 1.0), 1e-15 * jnp.abs(control))
    return jnp.clip(control, limits.low + margin, limits.high - margin)


def first_duals(
    layout: Layout, own: BarrierParameters, push: Array, gaps: Array, rows: Array, given: Duals
) -> Duals:
    """The `given` multipliers count where they are more than the barrier's own."""
    equality, least = np.array(layout.equality, bool), own.barrier / own.penalty
    slack = jnp.where(equality, least, jnp.maximum(jnp.maximum(jnp.abs(rows), push), 4 * least))
    floor = jnp.where(equality, -own.penalty / 2, own.barrier / slack)
    multiplier = jnp.maximum(jnp.minimum(given.multiplier, own.penalty / 2), floor)
    bound = jnp.maximum(given.bound, own.barrier / gaps)
    return Duals(given.costate, bound, slack, jnp.full(len(rows), least), multiplier, jnp.zeros(layout.kinks))


def step_duals(
    layout: Layout,
    own: BarrierParameters,
    old: Duals,
    change: Duals,
    step_length: Array,
    gaps: Array,
    rows: Array,
) -> Duals:
    """The multipliers of inequalities take their whole step, each as far as its own sign allows."""
    equality, barrier = np.array(layout.equality, bool), own.barrier
    slack, excess = old.slack + step_length * change.slack, old.excess + step_length * change.excess
    # Where an inequality has room, its slack is set to that room, so that its curvature is no infeasibility.
    slack = jnp.where(~equality & (excess - rows > slack / 2), excess - rows, slack)
    price = jnp.where(equality, own.penalty, 0.0)
    multiplier = jnp.clip(
        old.multiplier + jnp.where(equality, step_length, 1.0) * change.multiplier,
        KEPT * (price + old.multiplier) + 1e-14 * price + 1e-12 * barrier - price,
        (1 - 1e-14) * own.penalty - KEPT * (own.penalty - old.multiplier),
    )
    bound = jnp.maximum(old.bound + change.bound, KEPT * old.bound)
    bound = jnp.clip(bound, barrier / gaps / DUAL_SPREAD, barrier / gaps * DUAL_SPREAD)
    kink = jnp.clip(old.kink + change.kink, KEPT * (old.kink + 1) - 1, 1 - KEPT * (1 - old.kink))
    return Duals(old.costate + step_length * change.costate, bound, slack, excess, multiplier, kink)
