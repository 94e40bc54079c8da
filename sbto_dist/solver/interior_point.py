"""A primal-dual interior-point method for a queue of starts, one in each SIMD lane.

It follows IPOPT (Wächter and Biegler, 2006): a barrier that falls in stages, damping until the Hessian is
convex on the constraints, a line search that accepts a gain in either feasibility or cost, and a phase that
restores feasibility. A funnel stands for the filter. Every lane is at its own stage, and one that has
finished takes the next start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import where
from sbto_dist.solver import passes
from sbto_dist.solver.lane import (
    WIDEST_KINK,
    Lane,
    SolverOptions,
    Step,
    acceptable,
    advance,
    allowed_violation,
    begin,
)
from sbto_dist.solver.passes import Iterate, Move
from sbto_dist.solver.program import InstanceData, Program

BACKTRACKS = 4
STRAGGLER = 2.0
"""A start that is still infeasible after this many times the iterations that the others took is given up.
So, after 40% of the iterations that it may take, is one that is no cheaper than a finished one."""


class Outcome(NamedTuple):
    """For each start."""

    converged: Any
    feasible: Any
    restarted: Any
    """Whether its own start failed, so that it was solved from near another plan."""
    cost: Any
    first_cost: Any
    violation: Any
    iterations: Any

    @property
    def feasible_costs(self) -> np.ndarray:
        """Infinite for a plan that is not feasible."""
        return np.where(self.feasible, self.cost, np.inf)


class Solution(NamedTuple):
    primal: list[Any]
    """For each segment, (starts, steps, state and control)."""
    outcome: Outcome


class _Queue(NamedTuple):
    taken: Array
    holding: Array
    """The start in each lane; past the end for none."""
    iterates: list[Iterate]
    lane: Lane
    solution: Solution


def solve(
    program: Program, guesses: list[Array], count: Array, aim: SolverOptions, own: InstanceData | None = None
) -> Solution:
    """From the first `count` of the `guesses`, which are laid out as `Solution.primal` is."""
    capacity, (iterates, idle) = len(guesses[0]), blank(program, guesses)

    def until_one_is_done(queue: _Queue) -> _Queue:
        free, known = queue.lane.done > 0, queue.solution.outcome
        wanted = queue.taken + jnp.cumsum(free) - 1
        holding = jnp.where(free, jnp.where(wanted < count, wanted, capacity), queue.holding)
        busy = holding < capacity
        iterates = [
            old._replace(primal=jnp.where(free, jnp.moveaxis(guess[holding * busy], 0, -1), old.primal))
            for old, guess in zip(queue.iterates, guesses, strict=True)
        ]
        loaded = program._replace(own=jax.tree.map(lambda part: part[holding * busy].T, own))
        usual = jnp.sum(known.iterations * known.converged) / known.converged.sum()
        limit = jnp.minimum(jnp.where(known.converged.sum() >= 4, STRAGGLER * usual, jnp.inf), aim.patience)
        best = jnp.min(known.cost, where=known.converged, initial=jnp.inf)

        def step(state: tuple[list[Iterate], Lane]) -> tuple[list[Iterate], Lane]:
            iterates, lane = iterate(loaded, aim, *state)
            straggling = (lane.iterations > limit) & (lane.measured.violation > 1e-2)
            straggling |= (lane.iterations > 0.4 * aim.iterations) & ~(lane.measured.cost < best)
            return iterates, lane._replace(done=jnp.where(straggling, 1.0, lane.done))

        iterates, lane = jax.lax.while_loop(
            lambda state: busy.any() & ~jnp.any(busy & (state[1].done > 0)),
            step,
            (iterates, where(free, idle._replace(done=1.0 - busy), queue.lane)),
        )
        found = Solution([jnp.moveaxis(each.primal, -1, 0) for each in iterates], _outcome(program, lane))
        solution = jax.tree.map(lambda old, new: old.at[holding].set(new, mode="drop"), queue.solution, found)
        return _Queue(queue.taken + free.sum(), holding, iterates, lane, solution)

    nothing = Solution(guesses, Outcome(*jnp.zeros((3, capacity), bool), *jnp.zeros((4, capacity))))
    first = _Queue(
        jnp.array(0), jnp.full(len(idle.done), capacity), iterates, idle._replace(done=idle.done + 1), nothing
    )
    return jax.lax.while_loop(
        lambda queue: (queue.taken < count) | jnp.any(queue.lane.done == 0), until_one_is_done, first
    ).solution


def blank(program: Program, guesses: list[Array]) -> tuple[list[Iterate], Lane]:
    """Lanes that are about to begin, all at the first guess."""
    lane = Lane.blank()
    iterates = [
        Iterate(
            jnp.broadcast_to(guess[0, :, :, None], (*guess.shape[1:], len(lane.done))),
            jnp.zeros((guess.shape[1], segment.stage.layout.duals, len(lane.done))),
        )
        for guess, segment in zip(guesses, program.segments, strict=True)
    ]
    return iterates, lane


def iterate(
    program: Program, aim: SolverOptions, iterates: list[Iterate], lane: Lane
) -> tuple[list[Iterate], Lane]:
    """One iteration of every lane that is not done. A lane whose Hessian is not convex takes no step in it."""
    fresh = lane.fresh > 0
    policies, factored = passes.factor(program, iterates, lane.weights)
    lane = where(fresh, begin(program, aim, lane, factored.sensitivity), lane)
    start = program.start[:, None] if program.own is None else program.own.start
    start += program.smoothing[:, None] * jnp.minimum(lane.gap, WIDEST_KINK)
    steps, direction = passes.direction(program, iterates, policies, lane.weights, start)
    usable = (
        (factored.convex > 0) & jnp.isfinite(direction.slope + direction.length) & ~fresh & (lane.done == 0)
    )
    to_boundary = (1 - jnp.minimum(lane.gap, 0.01)) / direction.longest
    longest = jnp.minimum(1.0, jnp.minimum(to_boundary, lane.radius / direction.length))

    def backtrack(carry: Any) -> Any:
        turn, share, *_ = carry
        move = Move(share, lane.fresh, jnp.full_like(share, aim.push))
        moved, measured = passes.trial(program, iterates, steps, lane.weights, move, start)
        accepted = (share == 0) | acceptable(lane, measured, share, direction)
        shorter = jnp.where(turn < BACKTRACKS, share * jnp.where(turn < 1, 0.5, 0.25), 0.0)
        return turn + 1, jnp.where(accepted, share, shorter), accepted.all(), moved, measured

    first = (jnp.array(0), jnp.where(usable, longest, 0.0), jnp.array(False), iterates, lane.measured)
    _, share, _, moved, measured = jax.lax.while_loop(lambda carry: ~carry[2], backtrack, first)
    following = advance(program, aim, lane, Step(factored, direction, usable, longest, share, measured))
    return moved, where(lane.done > 0, lane, following)


def _outcome(program: Program, lane: Lane) -> Outcome:
    measured = lane.measured
    feasible = (measured.violation <= allowed_violation(program, measured)) & jnp.isfinite(measured.cost)
    restarted = jnp.zeros_like(feasible)
    return Outcome(
        lane.optimal > 0,
        feasible,
        restarted,
        measured.cost,
        lane.first_cost,
        measured.violation,
        lane.iterations,
    )
