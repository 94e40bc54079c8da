"""One tick of predictive control, as one JAX function. `Planner.controller` and an export both run it.

The last plan is shifted and solved again from its multipliers. Only if that fails are the draws tried. A constraint
that cannot be met at once is paid for instead; and if the miss is slight, it is solved again at a lower price.
"""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.lanes.clock import traced_now
from sbto_dist.lanes.compiling import compiled
from sbto_dist.plan.answering import Answering, Earlier
from sbto_dist.plan.traced_check import Checked, checked
from sbto_dist.problem.phase_constraints import RATES
from sbto_dist.problem.validation import call
from sbto_dist.propose.conditional import DRAWS
from sbto_dist.propose.recovery import beyond_control
from sbto_dist.solver import interior_point
from sbto_dist.solver.options import CLOSING, LENIENT, SHIFTED, WIDEST_KINK, YIELDING, SolverOptions, Status
from sbto_dist.transcription.lifting import Instances
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.plans import Plans, take

SLIGHT = 1e-2
"""Of a row's scale. If the best that can be done still misses by less, it is likely noise that is past the limit. To
strain at that would pass the noise to the motors, so the plan is solved again with a light penalty."""
AGAIN, SHIFT = -1, 0
"""The turns of that solve, and of the first. Those of the draws follow."""
LONGEST_DELAY = 16
"""In steps. The memory holds so many controls."""


class ReturnCode(IntEnum):
    """What a call from C returns. Only a tick gives the last two."""

    CONVERGED = 0
    FEASIBLE = 1
    NO_PLAN = 2
    BAD_QUERY = 3
    LATE = 4
    RECOVERING = 5


RANKS = np.array([0, 0, 3, 3, 2, 1])
"""For each code. Of two plans, the cheaper is kept only if their ranks are equal."""


class Recollection(NamedTuple):
    """What one tick leaves for the next. All zeros are an episode's start."""

    known: Any
    """1 if it has a plan."""
    age: Any
    """The ticks since that began."""
    ticks: Any
    miss: Any
    """That plan's largest scaled violation, if the deadline cut it short."""
    sent: Any
    """The latest controls, the newest first."""
    states: Any
    controls: Any
    parameters: Any
    multipliers: Any

    @classmethod
    def blank(cls, answering: Answering) -> "Recollection":
        none, sent = answering.no_earlier, np.zeros((LONGEST_DELAY, answering.control_dim))
        return cls(0.0, 0.0, 0.0, 0.0, sent, none.states, none.controls, none.parameters, none.multipliers)

    def flat(self, xp: Any) -> Any:
        return xp.concatenate([xp.ravel(part) for part in self])

    def filled(self, memory: Any) -> "Recollection":
        """From another's `flat`."""
        ends = np.cumsum([np.size(part) for part in self])
        parts = zip(self, ends, strict=True)
        return Recollection(
            *(memory[end - np.size(part) : end].reshape(np.shape(part)) for part, end in parts)
        )


class Tick(NamedTuple):
    code: Any
    memory: Any
    control: Any
    figures: Any
    """The cost and the residual."""
    counts: Any
    """The iterations, and whether the deadline came."""
    parameters: Any


class _Best(NamedTuple):
    code: Any
    plan: Plans
    multipliers: Any
    figures: Any
    miss: Any
    """In the solver's scales."""


def tick(
    answering: Answering, parameters: Any, memory: Array, query: Array, delay: Array, seconds: Array
) -> Tick:
    """`seconds` is 0 for no deadline."""
    deadline = jnp.where(seconds > 0, traced_now() + seconds, jnp.inf)
    last, (instance, sound) = Recollection.blank(answering).filled(memory), answering.instance(query)
    sound &= (delay >= 0) & (delay <= LONGEST_DELAY) & (seconds >= 0) & (not answering.chooses_its_start)
    instance = instance._replace(x0=_start(answering, last, query, instance, delay * sound)[None])
    warm, duals = _warm_start(answering, last, query, instance)
    solve, known = partial(_solved, answering, instance, duals, last, deadline), last.known > 0

    def drawn(turn: Array) -> tuple[Plans, Array]:
        noise = answering.sampler.noise(DRAWS, np.random.default_rng(0))
        plans, originals = answering.sampler.drawn(parameters, noise, query, query, instance)
        later = (originals == np.arange(DRAWS)) & (np.arange(DRAWS) >= turn)
        return take(plans, turn[None] - 1), jnp.append(later, True).argmax() + 1

    def following(state: Any) -> Any:
        turn, best, iterations, _ = state
        start, after = jax.lax.cond(turn > 0, drawn, lambda turn: (warm, turn + 1), turn)
        found, count = solve(start, turn)
        late = found.code == ReturnCode.LATE
        # A draw that has hardly been solved is worse than the last plan.
        rank, before = jnp.asarray(RANKS)[jnp.stack([found.code, best.code])]
        better = (rank < before) | ((rank == before) & (found.figures[0] < best.figures[0]))
        better &= ~(late & known & (turn > 0))
        best = jax.tree.map(partial(jnp.where, better), found, best)
        done = late | (turn == AGAIN) | ((turn == SHIFT) & (found.code != ReturnCode.NO_PLAN))
        strained = (
            (turn == SHIFT) & (found.code == ReturnCode.RECOVERING) & (found.miss > 0) & (found.miss < SLIGHT)
        )
        return jnp.select([strained, done], [AGAIN, DRAWS + 1], after), best, iterations + count, late

    none = _Best(np.int64(ReturnCode.NO_PLAN), warm, last.multipliers, np.full(2, np.nan), np.float64(0))
    first = jnp.where(sound, 1 - known, DRAWS + 1), none, jnp.zeros(()), np.False_
    _, best, iterations, late = jax.lax.while_loop(lambda state: state[0] <= DRAWS, following, first)
    control, kept = _concluded(answering, last, best, instance)
    return Tick(
        jnp.where(sound, best.code, ReturnCode.BAD_QUERY).astype(np.int32),
        kept.flat(jnp),
        control,
        jnp.where(best.code == ReturnCode.NO_PLAN, np.nan, best.figures),
        jnp.stack([iterations, late]).astype(np.int32),
        answering.stated(
            Plans(kept.states[None], kept.controls[None], kept.parameters[None]).posed(query)
        ).parameters,
    )


def _start(
    answering: Answering, last: Recollection, query: Array, instance: Instances, delay: Array
) -> Array:
    """Where the plant will be when this tick's control acts. A rate's bound counts from the control before it."""
    embedding, x0, m = answering.problem.embedding, instance.x0[0], answering.control_dim
    n, first = answering.state_dim, int(answering.moves[0])
    own = jnp.clip(last.parameters, *(side[0, answering.model.control_dim :] for side in instance[1:]))
    sent = jnp.clip(last.sent, *(side[0, :m] for side in instance[1:]))

    def onward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, x = state
        seen = jnp.concatenate([x, last.states[first, n:], own, query])
        u = jnp.concatenate([sent[left[None] - 1][0], last.controls[first, m:]])
        step = partial(_following, answering.model, first)
        return left - 1, lanes.each(step, (), (seen[:, None], u[:, None]))[:n, 0]

    x = jax.lax.while_loop(lambda state: state[0] > 0, onward, (delay, x0[:n]))[1]
    if embedding and embedding.remembers:
        return jnp.concatenate([x, x0[n : n + 2], sent[0], last.states[first + 1, -1:]])
    return jnp.concatenate([x, x0[n:]])


def _following(model: Model, step: int, _: Any, arguments: tuple[Array, Array]) -> Array:
    return call(model.dynamics, *arguments, np.int64(step))


def _warm_start(
    answering: Answering, last: Recollection, query: Array, instance: Instances
) -> tuple[Plans, list[Array]]:
    """A horizon of fixed length recedes, and its end is carried on straight. Any other shrinks toward its goal."""
    if not answering.recedes:
        duration = answering.problem.clock(jnp.append(last.parameters, query))
        earlier = Earlier(np.True_, last.states, last.controls, last.parameters, duration, last.multipliers)
        return answering.remainder(earlier, query, last.parameters, instance)
    horizon, first, n, x0 = (
        answering.model.horizon,
        int(answering.moves[0]),
        answering.state_dim,
        instance.x0[0],
    )
    places = np.arange(first, horizon + 1) + last.age
    rows = jnp.minimum(places, horizon).astype(int)
    steps = jnp.concatenate([np.arange(first), jnp.minimum(rows[:-1], horizon - 1)])
    # The time, and the share that sets a step's length, stay where they are.
    clocks = np.isin(np.arange(len(x0)), [n, n + 1])
    ahead = jnp.minimum(places - rows, 1)[:, None] * (last.states[-1] - last.states[-2])
    states = jnp.where(clocks, last.states[first:], last.states[rows] + ahead)
    states = jnp.vstack([*[x0] * first, jnp.where(clocks, states[0], x0), states[1:]])
    duals = answering.by_segment(last.multipliers)
    duals[-2] = duals[-2][steps]
    return Plans(states[None], last.controls[steps][None], last.parameters[None]).posed(query), duals


def _solved(
    answering: Answering,
    instance: Instances,
    duals: list[Array],
    last: Recollection,
    deadline: Array,
    start: Plans,
    turn: Array,
) -> tuple[_Best, Array]:
    """And the iterations. Kinks that were rounded are then closed, if the plan can be made feasible."""
    scales, model, first = answering.solver.scales, answering.model, int(answering.moves[0])
    allowance = beyond_control(model, start.seen[0, first], first, scales)
    shooting = replace(answering.solver.shooting, allowance=allowance)
    rates = np.outer(np.arange(model.horizon) == first, [block.name == RATES for block in model.path])
    active = model.active() | (rates.astype(bool) & (last.ticks > 0))
    program, instances = (
        shooting.program(scales, active=active),
        shooting.instance_data(start, scales, instance),
    )
    cold = answering.sampler.options[0]._replace(**YIELDING, tolerance=SHIFTED.tolerance)
    warm = SHIFTED.behind(last.miss)
    table = jnp.array([warm._replace(**LENIENT), warm, cold, CLOSING], float)
    own = turn.clip(AGAIN, 1) - AGAIN

    def once(state: Any) -> Any:
        closing, before, iterations = state
        options = SolverOptions(*table[jnp.where(closing > 0, len(table) - 1, own)])._replace(
            deadline=deadline
        )
        after = interior_point.solve(
            program, before.primal, jnp.array(1), options, instances, duals, not model.simulated
        )
        closed = after._replace(outcome=before.outcome, duals=before.duals)
        closed = jax.tree.map(partial(jnp.where, after.outcome.feasible[0]), closed, before)
        return (
            closing + 1,
            jax.tree.map(partial(jnp.where, closing > 0), closed, after),
            iterations + after.outcome.iterations[0],
        )

    def going(state: Any) -> Array:
        return (state[0] == 0) | ((state[0] == 1) & (state[1].outcome.status[0] != Status.DEADLINE))

    outcome = interior_point.Outcome.of(np.zeros(1, int), np.full(1, np.inf))
    variables = shooting.variables(start, scales, jnp.where(turn > SHIFT, WIDEST_KINK, SHIFTED.gap))
    unbegun = (
        jnp.array(0),
        interior_point.Solution(variables, outcome, [each[None] for each in duals]),
        jnp.zeros(()),
    )
    _, solution, iterations = (
        jax.lax.while_loop(going, once, unbegun) if shooting.rounds_kinks else once(unbegun)
    )

    plan, outcome = shooting.plans(solution.primal, scales, start, instance), take(solution.outcome, 0)
    late = (outcome.status == Status.DEADLINE) & jnp.isfinite(outcome.cost + outcome.violation)
    unchecked = Checked(outcome.cost, jnp.array(np.nan), np.False_, np.False_)
    cost, residual, feasible, recovers = jax.lax.cond(
        late, lambda: unchecked, lambda: checked(answering.problem, scales, plan, active)
    )
    recovers &= outcome.converged & ((turn != AGAIN) | (outcome.violation < SLIGHT))
    cases = late, feasible & outcome.converged, feasible, recovers
    code = jnp.select(
        cases,
        [ReturnCode.LATE, ReturnCode.CONVERGED, ReturnCode.FEASIBLE, ReturnCode.RECOVERING],
        ReturnCode.NO_PLAN,
    )
    multipliers = jnp.concatenate([part.ravel() for part in solution.duals])
    miss = jnp.where(outcome.feasible, 0.0, outcome.violation)
    return _Best(code, plan, multipliers, jnp.stack([cost, residual]), miss), iterations


def _concluded(
    answering: Answering, last: Recollection, best: _Best, instance: Instances
) -> tuple[Array, Recollection]:
    """The control, and the next memory. With no new plan the last one goes on, which at first is all zeros."""
    states, controls, parameters = (part[0] for part in best.plan[:3])
    behind = jnp.where(best.code == ReturnCode.LATE, best.miss, 0.0)
    new = Recollection(
        1.0, 0.0, last.ticks, behind, last.sent, states, controls, parameters, best.multipliers
    )
    found = best.code != ReturnCode.NO_PLAN
    kept, moves, m = (
        jax.tree.map(partial(jnp.where, found), new, last),
        answering.moves,
        answering.control_dim,
    )
    step = jnp.asarray(moves)[jnp.minimum(kept.age, len(moves) - 1).astype(int)[None]]
    control = jnp.clip(kept.controls[step][0, :m], instance.low[0, :m], instance.high[0, :m])
    sent = jnp.vstack([control, last.sent[:-1]])
    return control, kept._replace(age=kept.age + 1, ticks=last.ticks + 1, sent=sent)


ticked = compiled(tick, static_argnums=(0,), whole=True)
