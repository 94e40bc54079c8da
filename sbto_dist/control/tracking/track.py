"""One plan in its user's own states and controls, with the problem's functions round it."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.physics.dynamics import MeanOverSubsteps
from sbto_dist.problem import Problem
from sbto_dist.problem.validation import call
from sbto_dist.transcription.model import Model, build_model, control_bounds, engine_of
from sbto_dist.transcription.plans import Plans

BATCH = 64


class Evaluation(NamedTuple):
    """At each of the problem's own steps."""

    costs: np.ndarray
    rows: np.ndarray
    """NaN where their constraint does not hold."""


@dataclass(frozen=True, eq=False)
class Track:
    """`plan` is the solver's, with all that phases add. Those numbers, and the parameters, stay as planned."""

    problem: Problem
    plan: Plans

    @cached_property
    def states(self) -> np.ndarray:
        embedding = self.problem.embedding
        return embedding.stated_states(self.plan.states[0]) if embedding else self.plan.states[0]

    @cached_property
    def controls(self) -> np.ndarray:
        return self.plan.controls[0, self.moves, : self.bounds.shape[1]]

    @cached_property
    def moves(self) -> np.ndarray:
        """The problem's own step for each of these."""
        return self.problem.embedding.moves if self.problem.embedding else np.arange(self.problem.horizon)

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array(control_bounds(self.problem))[:, : -1 if self.problem.embedding else None]

    def advance(self, steps: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The states after these steps, and after any jump that follows one."""
        own = self.moves[steps]
        reached = self._reached(own, x, u)
        if (jumping := ~np.isin(own + 1, [*self.moves, self.problem.horizon])).any():
            reached[jumping] = self._reached(own[jumping] + 1, reached[jumping], u[jumping])
        return reached

    def terms(self, states: np.ndarray) -> tuple[Evaluation, Evaluation]:
        """The running and the terminal ones, if the plan had these states (T + 1, n)."""
        model, steps = build_model(self.problem), np.arange(self.problem.horizon)
        seen = _over(self.plan.seen[0], states)
        costs, rows = in_batches(
            partial(_terms, model), (seen[:-1], self.plan.controls[0], steps, seen[1:]), BATCH
        )
        holding = np.hstack([model.active(), np.tile(steps[:, None] == steps[-1], len(model.terminal))])
        rows = np.where(holding.repeat([block.size for block in model.blocks], axis=1), rows[:, 1:], np.nan)
        on_the_way, at_the_end = np.hsplit(rows, [sum(block.size for block in model.path)])
        return Evaluation(costs[:, 0], on_the_way), Evaluation(costs[:, 1], at_the_end)

    def _reached(self, steps: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if engine := engine_of(self.problem):
            return engine.play(x, self.plan.constants, u[:, None], engine.count)[:, 0]
        arguments = _over(self.plan.seen[0, steps], x), _over(self.plan.controls[0, steps], u), steps
        return in_batches(partial(_advanced, build_model(self.problem)), arguments, BATCH)[:, : x.shape[1]]


def _over(whole: np.ndarray, first: np.ndarray) -> np.ndarray:
    return np.hstack([first, whole[:, first.shape[1] :]])


@partial(compiled, static_argnums=(0,), whole=True)
def _advanced(model: Model, arguments: tuple[Array, ...]) -> Array:
    return lanes.each(partial(_following, model), (), [each.T for each in arguments]).T


def _following(model: Model, _: Any, arguments: list[Array]) -> Array:
    return call(model.dynamics, *arguments)


@partial(compiled, static_argnums=(0,), whole=True)
def _terms(model: Model, arguments: tuple[Array, ...]) -> list[Array]:
    return [each.T for each in lanes.each(partial(_of_a_step, model), (), [each.T for each in arguments])]


def _of_a_step(model: Model, _: Any, arguments: list[Array]) -> tuple[Array, Array]:
    """The rows begin with a zero, as a kernel has no empty result."""
    *step, following = arguments
    running = (
        model.running_cost.cost if isinstance(model.running_cost, MeanOverSubsteps) else model.running_cost
    )
    costs = [
        call(cost, *own)[0] if cost else jnp.zeros(())
        for cost, own in ((running, step), (model.terminal_cost, [following]))
    ]
    rows = [call(block.function, *step) for block in model.path]
    rows += [call(block.function, following) for block in model.terminal]
    return jnp.stack(costs), jnp.concatenate([jnp.zeros(1), *rows])
