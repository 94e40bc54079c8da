"""A primal-dual interior-point method for a queue of starts, one in each SIMD lane.

It follows IPOPT (Wächter and Biegler, 2006): a barrier that falls in stages, regularisation until the Hessian is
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
from sbto_dist.lanes.clock import traced_now
from sbto_dist.solver import passes
from sbto_dist.solver.lane import Iteration, Lane, acceptable, advance, allowed_violation, begin
from sbto_dist.solver.options import WIDEST_KINK, SolverOptions, Status
from sbto_dist.solver.passes import Iterate, TriedStep
from sbto_dist.solver.program import InstanceData, Program

BACKTRACKS, SHORTENINGS = 4, (0.5, 0.25)
"""The first time, and after that. Later trials are rarely taken, and the other lanes wait for them."""
TO_BOUNDARY = 0.01
"""A step leaves this share of the way to a bound, or the gap if that is less."""
NEXT_ITERATION = 2.0
"""Ahead of a deadline, an iteration is taken to last this many times the last one, as one with curvature may."""
STRAGGLER, FAR, WITNESSES = 2.0, 1e-2, 4
"""A start is given up if it is this far from feasible after twice the iterations that so many others took."""


class Outcome(NamedTuple):
    """For each start."""

    status: Any
    feasible: Any
    restarted: Any
    """Whether its own start failed, so that it was solved from near another plan."""
    cost: Any
    first_cost: Any
    violation: Any
    iterations: Any

    @classmethod
    def of(cls, status: np.ndarray, costs: np.ndarray) -> "Outcome":
        """Of plans that are feasible where their costs are finite."""
        zeros = np.zeros(len(costs))
        return cls(status, np.isfinite(costs), zeros != 0, costs, costs, zeros, zeros)

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED

    @property
    def feasible_costs(self) -> np.ndarray:
        """Infinite for a plan that is not feasible."""
        return np.where(self.feasible, self.cost, np.inf)


class Solution(NamedTuple):
    primal: list[Any]
    """For each segment, (starts, steps, state and control)."""
    outcome: Outcome
    duals: Any = None
    """Laid out alike, if the solver was given any."""


class _Queue(NamedTuple):
    taken: Array
    holding: Array
    """The start in each lane; past the end for none."""
    iterates: list[Iterate]
    lane: Lane
    solution: Solution


def solve(
    program: Program,
    guesses: list[Array],
    count: Array,
    options: SolverOptions,
    instances: InstanceData | None = None,
    duals: list[Array] | None = None,
    alone: bool = False,
) -> Solution:
    """From the first `count` of the `guesses`, which are laid out as `Solution.primal` is.

    `duals` are for each segment, and serve every start whose options keep them. If each start is to be `alone`,
    they are solved one after another, which is quicker for a few.
    """
    capacity, (iterates, idle) = len(guesses[0]), blank(program, guesses, alone)

    def until_one_is_done(queue: _Queue) -> _Queue:
        free, known = ~queue.lane.running, queue.solution.outcome
        wanted = queue.taken + jnp.cumsum(free) - 1
        holding = jnp.where(free, jnp.where(wanted < count, wanted, capacity), queue.holding)
        busy = holding < capacity
        iterates = [
            old._replace(primal=jnp.where(free, jnp.moveaxis(guess[holding * busy], 0, -1), old.primal))
            for old, guess in zip(queue.iterates, guesses, strict=True)
        ]
        loaded = program._replace(instances=jax.tree.map(lambda part: part[holding * busy].T, instances))
        own = SolverOptions(*(each[holding * busy] if jnp.ndim(each) else each for each in options))
        if duals is not None:
            iterates = [
                old._replace(dual=jnp.where(free, given[..., None], old.dual))
                for old, given in zip(iterates, duals, strict=True)
            ]
        usual = jnp.sum(known.iterations * known.converged) / known.converged.sum()
        limit = jnp.where(known.converged.sum() >= WITNESSES, STRAGGLER * usual, jnp.inf)
        limit = jnp.minimum(limit, own.patience)
        rivals = known.converged[None]
        if instances is not None:
            rivals &= jnp.all(instances.query[holding * busy, None] == instances.query, axis=2)
        best = jnp.where(rivals, known.cost, jnp.inf).min(axis=1)

        def step(state: tuple[list[Iterate], Lane]) -> tuple[list[Iterate], Lane]:
            began = traced_now()
            iterates, lane = iterate(loaded, own, *state)
            now = traced_now()
            late = (now + NEXT_ITERATION * (now - began) > options.deadline) & (lane.iterations >= own.fewest)
            straggling = (lane.iterations > limit) & (lane.measured.violation > FAR)
            straggling |= (lane.iterations > own.outrun * own.iterations) & ~(lane.measured.cost < best)
            straggling |= jnp.any((lane.status == Status.CONVERGED) & (lane.measured.cost <= own.enough))
            return iterates, lane.ended(straggling, Status.ABANDONED).ended(late, Status.DEADLINE)

        iterates, lane = jax.lax.while_loop(
            lambda state: busy.any() & ~jnp.any(busy & ~state[1].running),
            step,
            (iterates, where(free, idle.ended(~busy, Status.UNPOLISHED), queue.lane)),
        )
        found = Solution([jnp.moveaxis(each.primal, -1, 0) for each in iterates], _outcome(program, lane))
        found = found._replace(duals=duals and [jnp.moveaxis(each.dual, -1, 0) for each in iterates])
        solution = jax.tree.map(lambda old, new: old.at[holding].set(new, mode="drop"), queue.solution, found)
        return _Queue(queue.taken + free.sum(), holding, iterates, lane, solution)

    nothing = Outcome(
        jnp.full(capacity, Status.DEADLINE.value), *jnp.zeros((2, capacity), bool), *jnp.zeros((4, capacity))
    )
    holding, free = jnp.full(len(idle.gap), capacity), idle.ended(idle.running, Status.UNPOLISHED)
    unsolved = Solution(guesses, nothing, duals and [jnp.zeros((capacity, *each.shape)) for each in duals])
    first = _Queue(jnp.array(0), holding, iterates, free, unsolved)

    def going(queue: _Queue) -> Array:
        late = ((traced_now() > options.deadline) & jnp.all(options.fewest == 0)) | jnp.any(
            queue.lane.status == Status.DEADLINE
        )
        return ((queue.taken < count) & ~late) | queue.lane.running.any()

    return jax.lax.while_loop(going, until_one_is_done, first).solution


def blank(program: Program, guesses: list[Array], alone: bool = False) -> tuple[list[Iterate], Lane]:
    """Lanes that are about to begin, all at the first guess."""
    lane = Lane.blank(alone)
    iterates = [
        Iterate(
            jnp.broadcast_to(guess[0, :, :, None], (*guess.shape[1:], len(lane.gap))),
            jnp.zeros((guess.shape[1], segment.stage.layout.duals, len(lane.gap))),
            tuple(jnp.ones((guess.shape[1], size, len(lane.gap))) for size in segment.stage.layout.picked),
        )
        for guess, segment in zip(guesses, program.segments, strict=True)
    ]
    return iterates, lane


def iterate(
    program: Program, options: SolverOptions, iterates: list[Iterate], lane: Lane
) -> tuple[list[Iterate], Lane]:
    """One iteration of every running lane. A lane whose Hessian is not convex takes no step in it."""
    policies, factored = passes.factor(program, iterates, lane.parameters)
    lane = where(lane.fresh, begin(program, options, lane, factored.sensitivity), lane)
    start = program.start[:, None] if program.instances is None else program.instances.start
    start += program.smoothing[:, None] * jnp.minimum(lane.gap, WIDEST_KINK)
    steps, direction = passes.direction(program, iterates, policies, lane.parameters, start)
    usable = (factored.convex > 0) & jnp.isfinite(direction.slope + direction.length)
    usable &= ~lane.fresh & lane.running
    to_boundary = (1 - jnp.minimum(lane.gap, TO_BOUNDARY)) / direction.longest
    longest = jnp.minimum(1.0, jnp.minimum(to_boundary, lane.radius / direction.length))

    def backtrack(carry: Any) -> Any:
        turn, length, *_ = carry
        kept = options.kept * (lane.iterations == 0)
        trying = TriedStep(length, 1.0 * lane.fresh, jnp.full_like(length, options.push), kept)
        moved, measured = passes.trial(program, iterates, steps, lane.parameters, trying, start)
        accepted = (length == 0) | acceptable(lane, measured, length, direction)
        shorter = jnp.where(turn < BACKTRACKS, length * jnp.where(turn < 1, *SHORTENINGS), 0.0)
        return turn + 1, jnp.where(accepted, length, shorter), accepted.all(), moved, measured

    first = (jnp.array(0), jnp.where(usable, longest, 0.0), jnp.array(False), iterates, lane.measured)
    _, length, _, moved, measured = jax.lax.while_loop(lambda carry: ~carry[2], backtrack, first)
    step = Iteration(factored, direction, usable, longest, length, measured)
    advanced = advance(program, options, lane, step)
    return moved, where(lane.running, advanced, lane)


def _outcome(program: Program, lane: Lane) -> Outcome:
    cost, violation = lane.measured.cost, lane.measured.violation
    feasible = (violation <= allowed_violation(program, lane.measured)) & jnp.isfinite(cost)
    return Outcome(lane.status, feasible, feasible & False, cost, lane.first_cost, violation, lane.iterations)
