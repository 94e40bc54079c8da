"""A problem as a recursion over steps, in rollout or double-shooting coordinates.

A step's decision is (whitened control, slacks) and, in double shooting, the next state too.
The recursion's state is (x, deviation): the deviation of the last unsquashed control from the
guess, which the correlated prior and the smoothness cost both need.
An inequality g < 0 is the row g + exp(slack) = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from sbto_dist.problem.validation import call
from sbto_dist.transcription.bounds import squash
from sbto_dist.transcription.model import Block, Model, slack_count

Coordinates = Literal["rollout", "double_shooting"]
PerBlock = tuple[Array, ...]
"""An array for each constraint."""
FAR = 1e4
"""An inequality with more room than this, in its own scale, has no effect. So its limit may be infinite."""


class Shared(NamedTuple):
    """The numbers that every step uses."""

    low: Array
    high: Array
    correlation: Array
    path_scales: PerBlock
    """For each constraint, what its rows are divided by to give them unit slope."""
    terminal_scales: PerBlock
    allowance: Array
    """By how much, in those scales, an inequality may be passed: nothing, unless one must be touched."""


class StepData(NamedTuple):
    """The numbers of one step."""

    t: Array
    guess: Array
    previous_guess: Array
    spread: Array
    """What turns a whitened control into its share of the deviation."""
    active: Array


class Record(NamedTuple):
    """One step in the user's terms."""

    state: Array
    control: Array
    cost: Array
    values: PerBlock
    """Each constraint's own function, whether or not it holds at this step."""
    defect: Array


class _Propagation(NamedTuple):
    x: Array
    u: Array
    slacks: Array
    following: Array
    defect: Array


@dataclass(frozen=True)
class Recursion:
    """Calling it gives a step's next state and rows. All methods take one sample."""

    model: Model
    shooting: bool

    @property
    def width(self) -> int:
        """The size of one decision."""
        model = self.model
        return model.control_dim + slack_count(model.path) + self.shooting * model.state_dim

    def __call__(self, shared: Shared, step: StepData, state: Array, decision: Array) -> tuple[Array, Array]:
        move = self._move(shared, step, state, decision)
        values = self._values(move, step)
        rows = _rows(self.model.path, values, shared.path_scales, shared.allowance, move.slacks, step.active)
        return move.following, jnp.concatenate([move.defect, rows])

    def cost(self, shared: Shared, step: StepData, state: Array, decision: Array) -> Array:
        model, move = self.model, self._move(shared, step, state, decision)
        total = jnp.zeros(())
        if model.running_cost is not None:
            total += call(model.running_cost, move.x, move.u, step.t)[0]
        if model.smoothness_cost is not None:
            raw = step.previous_guess + state[model.state_dim :]
            before = squash(model.sides, shared.low, shared.high, raw)
            total += jnp.where(step.t > 0, call(model.smoothness_cost, before, move.u)[0], 0.0)
        return total

    def record(self, shared: Shared, step: StepData, state: Array, decision: Array) -> Record:
        move = self._move(shared, step, state, decision)
        cost = self.cost(shared, step, state, decision)
        return Record(move.x, move.u, cost, self._values(move, step), move.defect)

    def _values(self, move: _Propagation, step: StepData) -> PerBlock:
        return tuple(call(block.function, move.x, move.u, step.t) for block in self.model.path)

    def _move(self, shared: Shared, step: StepData, state: Array, decision: Array) -> _Propagation:
        model = self.model
        m, q = model.control_dim, slack_count(model.path)
        x = state[: model.state_dim]
        deviation = shared.correlation * state[model.state_dim :] + step.spread * decision[:m]
        u = squash(model.sides, shared.low, shared.high, step.guess + deviation)
        reached = call(model.dynamics, x, u, step.t)
        following, defect = reached, jnp.zeros(0)
        if self.shooting:
            following = decision[m + q :]
            defect = reached - following
        return _Propagation(x, u, decision[m : m + q], jnp.concatenate([following, deviation]), defect)


@dataclass(frozen=True)
class Ending:
    """The terminal stage. Its decision is the slacks of the terminal inequalities."""

    model: Model

    def __call__(self, shared: Shared, step: Any, state: Array, decision: Array) -> tuple[Array, Array]:
        values = self.record(shared, step, state, decision).values
        rows = _rows(self.model.terminal, values, shared.terminal_scales, shared.allowance, decision, None)
        return state, rows

    def cost(self, shared: Shared, step: Any, state: Array, decision: Array) -> Array:
        if self.model.terminal_cost is None:
            return jnp.zeros(())
        return call(self.model.terminal_cost, state[: self.model.state_dim])[0]

    def record(self, shared: Shared, step: Any, state: Array, decision: Array) -> Record:
        x = state[: self.model.state_dim]
        values = tuple(call(block.function, x) for block in self.model.terminal)
        return Record(x, jnp.zeros(0), self.cost(shared, step, state, decision), values, jnp.zeros(0))


def room(row: Array, allowance: Array) -> Array:
    """What an inequality's scaled row leaves for its slack."""
    return jnp.where(row < -FAR, FAR, allowance - row)


def _rows(
    blocks: Sequence[Block], values: PerBlock, scales: PerBlock, allowance: Array, slacks: Array, active: Any
) -> Array:
    rows = [jnp.zeros(0)]
    for index, (block, value, scale) in enumerate(zip(blocks, values, scales, strict=True)):
        row, idle = value * (1 / scale), jnp.zeros(block.size)
        if block.strict:
            # Where the inequality is off, its row pins the slack at zero.
            idle, slacks = slacks[: block.size], slacks[block.size :]
            row = jnp.exp(idle) - room(row, allowance)
        rows.append(row if block.steps is None else jnp.where(active[index], row, idle))
    return jnp.concatenate(rows)
