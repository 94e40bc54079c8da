"""What the C function computes: the planner's answer, and the cheapest of its plans that passes the check."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.export.planner_check import checked
from sbto_dist.lanes.clock import traced_now
from sbto_dist.plan.answering import DRAWS, Answering, Earlier, Question
from sbto_dist.plan.instants import inspections, sweep
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.plans import take

NOISES = 251
"""The draws' noise is a table of so many rows. It is a prime, so that as many seeds differ."""
CONVERGED, FEASIBLE, NO_PLAN, BAD_QUERY = range(4)


class PlanForC(NamedTuple):
    code: Any
    states: Any
    controls: Any
    times: Any
    multipliers: Any
    figures: Any
    """The cost and the residual."""
    counts: Any
    """The iterations, and whether the deadline came."""
    parameters: Any
    """At least one, as C has no empty array."""


def traced_call(answering: Answering) -> tuple[Any, PlanForC]:
    """And the shapes of what it gives."""
    none, problem = answering.no_earlier, answering.problem
    earlier = np.False_, none.states, none.controls, np.zeros(problem.horizon + 1), none.multipliers
    options = np.uint32(0), np.int32(0), np.float64(0)
    return jax.make_jaxpr(partial(_call, answering), return_shape=True)(problem.query, *options, earlier)


def _call(
    answering: Answering, query: Array, seed: Array, draws: Array, seconds: Array, earlier: Any
) -> PlanForC:
    (warm, states, controls, times, multipliers), model = earlier, answering.model
    noises = jnp.asarray(answering.sampler.bridge.normals(NOISES, np.random.default_rng(0)))
    question = Question(
        query,
        query,
        Earlier(warm, states, controls, np.full(model.free_parameters, np.nan), times[-1], multipliers),
        jnp.where(seconds > 0, traced_now() + seconds, jnp.inf),
        noises[(DRAWS * seed.astype(int) + np.arange(DRAWS)) % NOISES],
        jnp.full(2, jnp.where(draws > 0, draws, DRAWS)),
        every_route=np.False_,
        allowance=Allowance.none(model),
        vetted=np.True_,
    )
    answer = answering(answering.parameters, question)
    best, figures, holds = _cheapest_true(answering, answer.solved)
    plan = take(answer.solved.plans, best)
    found = jnp.where(answer.solved.outcome.converged[best[0]], CONVERGED, FEASIBLE)
    sound = answer.sound & (draws >= 0) & (draws <= DRAWS) & (seconds >= 0)
    code = jnp.where(sound, jnp.where(holds, found, NO_PLAN), BAD_QUERY)
    space, even = answering.problem.space, np.linspace(0, 1, model.horizon + 1)
    times = (
        space.grid.times(plan.constants)[0] if space else answering.problem.clock(plan.constants[0]) * even
    )
    return PlanForC(
        code.astype(np.int32),
        plan.states[0],
        plan.controls[0],
        times,
        answer.multipliers[best][0],
        jnp.where(code < NO_PLAN, figures, jnp.nan),
        jnp.stack([answer.iterations, answer.late]).astype(np.int32),
        plan.parameters[0] if model.free_parameters else jnp.zeros(1),
    )


def _cheapest_true(answering: Answering, solved: Solved) -> Any:
    """The solver's plans are checked in order of their costs, until one holds. Gives its row, as an array of one, its
    cost and residual, and whether it does."""
    problem, outcome = answering.problem, solved.outcome

    def following(state: Any) -> Any:
        plan = take(solved.plans, row := jnp.argmin(costs := state[0])[None])
        cost, residual, holds = checked(problem, answering.solver.scales, plan)
        for inspection in inspections(problem).values():
            holds = sweep(inspection, plan, jnp.zeros(problem.horizon), holds).clear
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
