"""The part of a loop that is compiled: its functions, each for a batch of episodes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.control.motion import Held, Mapped, in_lanes
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.model import Block
from sbto_dist.transcription.plans import query_in


class Charge(NamedTuple):
    """What a step comes to."""

    running: Any
    smoothness: Any
    terminal: Any
    """As it would be if the step were the last."""
    rows: Any
    """Of all the constraints, in the order of `Plant.blocks`."""


@dataclass(frozen=True)
class Plant:
    """Its snapshots take the state followed by the parameters, but for `failed` and `disturb`, which take the state."""

    motion: Mapped
    horizon: int
    endless: bool
    query_dim: int
    observe: Snapshot
    failed: Snapshot | None
    disturb: Snapshot | None
    running_cost: Snapshot | None
    costs_substeps: bool
    terminal_cost: Snapshot | None
    smoothness_cost: Snapshot | None
    smoothing: tuple[float, ...]
    """The weight of each control's squared change."""
    path: tuple[Block, ...]
    terminal: tuple[Block, ...]

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.path + self.terminal

    @property
    def owners(self) -> np.ndarray:
        """The place in `blocks` of each row."""
        return np.arange(len(self.blocks)).repeat([block.size for block in self.blocks]).astype(int)

    @property
    def strict(self) -> np.ndarray:
        """Whether each row is an inequality's."""
        return np.array([block.strict for block in self.blocks], bool)[self.owners]

    def observations(self, x: Array, parameters: Array) -> Array:
        """With no noise."""
        return in_lanes(partial(_observation, self.observe), x, parameters)

    def failures(self, x: Array) -> Array:
        return in_lanes(partial(_failure, self.failed), x) > 0 if self.failed else jnp.zeros(len(x), bool)

    def disturbed(self, x: Array, keys: Array) -> Array:
        return jax.vmap(self.disturb)(x, keys).astype(x.dtype) if self.disturb else x

    def charges(self, visited: Array, held: Held, previous: Array, reached: Array) -> Charge:
        """Of a step through the `visited` states to the one `reached`, after one with the `previous` control."""
        costed = (visited if self.costs_substeps else visited[:1]).swapaxes(0, 1)
        return in_lanes(partial(_charge, self), costed, held, previous, reached)

    def active(self, steps: Any, xp: Any = jnp) -> Any:
        """(B, rows): which of the rows count at these steps."""
        columns = [
            steps >= 0 if block.steps is None else xp.isin(steps, np.array(block.steps))
            for block in self.path
        ]
        columns += [steps == self.horizon - 1] * len(self.terminal)
        return xp.stack(columns, axis=1)[:, self.owners] if columns else xp.zeros((len(steps), 0), bool)


def _observation(observe: Snapshot, x: Array, parameters: Array) -> Array:
    return observe(jnp.concatenate([x, jax.lax.stop_gradient(parameters)])).astype(x.dtype)


def _failure(failed: Snapshot, x: Array) -> Array:
    return failed(x).astype(x.dtype)


def _charge(plant: Plant, costed: Array, held: Held, previous: Array, reached: Array) -> Charge:
    u, (t, parameters) = held.control, jax.lax.stop_gradient((held.step, held.parameters))
    *states, last = (jnp.concatenate([x, parameters]) for x in (*costed, reached))
    query = query_in(parameters, plant.query_dim)

    def scalar(function: Snapshot | None, *arguments: Array) -> Array:
        return function(*arguments).reshape(()) if function else jnp.zeros(())

    running = sum(scalar(plant.running_cost, x, u, t) for x in states) / len(states)
    smoothness = scalar(plant.smoothness_cost, jnp.concatenate([previous, query]), u)
    smoothness = jnp.where(t > 0, smoothness + np.array(plant.smoothing) @ (u - previous) ** 2, 0.0)
    rows = [block.function(states[0], u, t).ravel() for block in plant.path]
    rows += [block.function(last).ravel() for block in plant.terminal]
    charge = Charge(running, smoothness, scalar(plant.terminal_cost, last), jnp.concatenate([u[:0], *rows]))
    return jax.tree.map(lambda part: part.astype(u.dtype), charge)
