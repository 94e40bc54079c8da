"""The learned cost to go, which closes each window, and the price of each step that it sums.

It is in the units of one step's cost: a running mean if the task is endless, and else the rest of the episode's cost
divided by the horizon. So its size does not follow the discount.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.control.closing import Cases
from sbto_dist.control.motion import Held
from sbto_dist.control.plant import Plant
from sbto_dist.control.policy import Layers, Recall, Standardiser, clock, network

MARGIN = 0.05
"""An inequality is priced from this far inside it, in its row's scale, so that the controller keeps off the edge."""
ROUNDING = 0.02
"""The price of a miss is quadratic up to about this size, and linear beyond."""


@dataclass(frozen=True)
class Wiring:
    """All that the compiled rollouts and labels are made for."""

    plant: Plant
    recall: Recall
    hidden: tuple[int, ...]
    """The entries of the state and the parameters that the critic sees, besides the observation."""
    free_bodies: tuple[tuple[int, int], ...]
    """Where each one's quaternion and velocity begin in the state. The critic sees that in the body's frame."""


class Critic(NamedTuple):
    layers: Layers
    inputs: Standardiser
    outputs: Standardiser

    def value(self, features: Array) -> Array:
        return (
            self.outputs.mean
            + self.outputs.deviation * network(jnp, self.layers, self.inputs(features))[:, 0]
        )


class Prices(NamedTuple):
    failure: Any
    """For each step that a failure cuts off."""
    unfinished: Any
    """And in place of the terminal cost."""
    constraints: Any
    """For each, of missing a row by its whole scale."""


def critic_features(
    wiring: Wiring, cases: Cases, x: Array, commanded: Array, step: Array, row_scales: Array
) -> Array:
    """Among them is what the state would cost with the latest control, as the cost to go is much like it."""
    plant, parameters, pending, latest = wiring.plant, cases.parameters, commanded[:, :-1], commanded[:, 0]
    charge = plant.charges(x[None], Held(latest, step, parameters, parameters[:, :0]), latest, x)
    missed = misses(plant, charge.rows / row_scales) @ (plant.owners[:, None] == np.arange(len(plant.blocks)))
    parts = [plant.observations(x, parameters), *clock(jnp, wiring.recall.horizon, step[:, None])]
    parts += [charge.running[:, None], charge.terminal[:, None], missed]
    if wiring.hidden:
        parts.append(jnp.hstack([x, parameters])[:, wiring.hidden])
    for turn, velocity in wiring.free_bodies:
        scalar, axis, world = x[:, turn, None], -x[:, turn + 1 : turn + 4], x[:, velocity : velocity + 3]
        parts.append(world + 2 * jnp.cross(axis, jnp.cross(axis, world) + scalar * world))
    if pending.shape[1]:
        parts += [pending.reshape(len(x), -1), cases.delay[:, None]]
    return jnp.concatenate([part.astype(jnp.float32) for part in parts], axis=1)


def misses(plant: Plant, scaled_rows: Any, xp: Any = jnp) -> Any:
    """What is priced of each row."""
    beyond = xp.where(plant.strict, xp.maximum(scaled_rows + MARGIN, 0.0), scaled_rows)
    return xp.sqrt(beyond**2 + ROUNDING**2) - ROUNDING
