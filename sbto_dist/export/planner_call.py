"""What the C functions compute: the cheapest of the planner's plans that passes the check, and a controller's tick."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.clock import traced_now
from sbto_dist.plan.answering import Answering, Earlier, Question
from sbto_dist.plan.replanning import Recollection, ReturnCode, Tick, tick
from sbto_dist.plan.traced_check import checked
from sbto_dist.propose.conditional import DRAWS
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.plans import take

NOISES = 251
"""The draws' noise is a table of so many rows. It is a prime, so that as many seeds differ."""


class PlanForC(NamedTuple):
    code: Any
    states: Any
    controls: Any
    times: Any
    multipliers: Any
    """With phases they are followed by the solver's whole plan, which the user's arrays do not hold."""
    figures: Any
    """The cost and the residual."""
    counts: Any
    """The iterations, and whether the deadline came."""
    parameters: Any


def traced_call(answering: Answering) -> tuple[Any, PlanForC]:
    """And the shapes of what it gives."""
    steps, none = len(answering.moves), answering.no_earlier
    kept = len(none.multipliers) + (none.states.size + none.controls.size) * bool(answering.problem.embedding)
    shapes = (steps + 1, answering.state_dim), (steps, answering.control_dim), steps + 1, kept
    options, earlier = (np.uint32(0), np.int32(0), np.float64(0)), (np.False_, *map(np.zeros, shapes))
    return jax.make_jaxpr(partial(_call, answering), return_shape=True)(
        answering.problem.query, *options, earlier
    )


def traced_tick(answering: Answering) -> tuple[Any, Tick]:
    arguments = Recollection.blank(answering).flat(np), answering.problem.query, np.int32(0), np.float64(0)
    return jax.make_jaxpr(partial(tick, answering, answering.parameters), return_shape=True)(*arguments)


def solver_plan(answering: Answering, states: Any, controls: Any, kept: Any) -> tuple[Any, Any, Any]:
    """The solver's states, controls and multipliers, from the arrays of one plan in C."""
    if not answering.problem.embedding:
        return states, controls, kept
    none = answering.no_earlier
    first, last = len(none.multipliers) + np.array([0, none.states.size])
    return kept[first:last].reshape(none.states.shape), kept[last:].reshape(none.controls.shape), kept[:first]


def _call(
    answering: Answering, query: Array, seed: Array, draws: Array, seconds: Array, earlier: Any
) -> PlanForC:
    (warm, states, controls, times, kept), model = earlier, answering.model
    phased = bool(answering.problem.embedding)
    states, controls, multipliers = solver_plan(answering, states, controls, kept)
    unknown, duration = np.full(model.free_parameters, np.nan), model.horizon if phased else times[-1]
    noises = jnp.asarray(answering.sampler.noise(NOISES, np.random.default_rng(0)))
    question = Question(
        query,
        query,
        Earlier(
            warm & jnp.any(kept != 0) if phased else warm, states, controls, unknown, duration, multipliers
        ),
        jnp.where(seconds > 0, traced_now() + seconds, jnp.inf),
        noises[(DRAWS * seed.astype(int) + np.arange(DRAWS)) % NOISES],
        jnp.full(2, jnp.minimum(jnp.where(draws > 0, draws, DRAWS), int(min(answering.sampler.most, DRAWS)))),
        every_route=np.False_,
        allowance=Allowance.none(model),
        vetted=np.True_,
    )
    answer = answering(answering.parameters, question)
    best, figures, holds = _cheapest_true(answering, answer.solved)
    stated = answering.stated(plan := take(answer.solved.plans, best))
    found = jnp.where(answer.solved.outcome.converged[best[0]], ReturnCode.CONVERGED, ReturnCode.FEASIBLE)
    sound = answer.sound & (draws >= 0) & (draws <= DRAWS) & (seconds >= 0)
    code = jnp.where(sound, jnp.where(holds, found, ReturnCode.NO_PLAN), ReturnCode.BAD_QUERY)
    return PlanForC(
        code.astype(np.int32),
        stated.states,
        stated.controls,
        stated.times,
        jnp.concatenate([answer.multipliers[best][0], *(part.ravel() for part in plan[: 2 * phased])]),
        jnp.where(code < ReturnCode.NO_PLAN, figures, jnp.nan),
        jnp.stack([answer.iterations, answer.late]).astype(np.int32),
        stated.parameters,
    )


def _cheapest_true(answering: Answering, solved: Solved) -> Any:
    """The solver's plans are checked in order of their costs, until one holds. Gives its row, as an array of one, its
    cost and residual, and whether it does."""
    problem, outcome = answering.problem, solved.outcome

    def following(state: Any) -> Any:
        plan = take(solved.plans, row := jnp.argmin(costs := state[0])[None])
        cost, residual, holds, _ = checked(problem, answering.solver.scales, plan)
        return (
            jnp.where(np.arange(len(costs)) == row, jnp.inf, costs),
            row,
            jnp.stack([cost, residual]),
            holds,
        )

    first = (
        jnp.where(outcome.feasible, outcome.cost, jnp.inf),
        np.zeros(1, int),
        np.full(2, np.nan),
        np.False_,
    )
    return jax.lax.while_loop(lambda state: ~state[-1] & (state[0].min() < jnp.inf), following, first)[1:]
