"""What the C function computes: the planner's answer, and the cheapest of its plans that passes the check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.clock import traced_now
from sbto_dist.plan.answering import DRAWS, Answering, Earlier, Question
from sbto_dist.plan.embedded.checking import checked
from sbto_dist.plan.instants import inspections, sweep
from sbto_dist.sampler.networks import Parameters
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.plans import take

NOISES = 251
"""The draws' noise is a table of so many rows. It is a prime, so that as many seeds differ."""
CONVERGED, FEASIBLE, NO_PLAN, BAD_QUERY = range(4)


class Request(NamedTuple):
    query: Any
    seed: Any
    draws: Any
    seconds: Any
    warm: Any
    """Whether the rest are an earlier plan."""
    states: Any
    controls: Any
    times: Any
    multipliers: Any


class Reply(NamedTuple):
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


class Checked(NamedTuple):
    row: Any
    """Among the solver's plans, as an array of one."""
    cost: Any
    residual: Any
    holds: Any


class Embedded(NamedTuple):
    answering: Answering
    parameters: Parameters

    def example(self) -> Request:
        """For its shapes."""
        none, problem = self.answering.no_earlier, self.answering.problem
        plan = none.states, none.controls, np.zeros(problem.horizon + 1), none.multipliers
        return Request(problem.query, np.uint32(0), np.int32(0), np.float64(0), np.False_, *plan)

    def reply(self, request: Request) -> Reply:
        problem = self.answering.problem
        answer = self.answering(self.parameters, self._question(request))
        sound = answer.sound & (request.draws >= 0) & (request.draws <= DRAWS) & (request.seconds >= 0)
        outcome = answer.solved.outcome
        best, cost, residual, holds = self._cheapest_true(answer.solved)
        plan, found = (
            take(answer.solved.plans, best),
            jnp.where(outcome.converged[best[0]], CONVERGED, FEASIBLE),
        )
        code = jnp.where(sound, jnp.where(holds, found, NO_PLAN), BAD_QUERY)
        return Reply(
            code.astype(np.int32),
            plan.states[0],
            plan.controls[0],
            problem.clock(plan.constants[0]) * np.linspace(0, 1, problem.horizon + 1),
            answer.multipliers[best][0],
            jnp.where(code < NO_PLAN, jnp.stack([cost, residual]), jnp.nan),
            jnp.stack([answer.iterations, answer.late]).astype(np.int32),
            jnp.append(plan.parameters[0], np.zeros(1))[: self.parameter_count],
        )

    @property
    def parameter_count(self) -> int:
        """C has no empty array."""
        return max(self.answering.model.free_parameters, 1)

    def _cheapest_true(self, solved: Solved) -> Checked:
        """The solver's plans are checked in order of their costs, until one holds."""
        problem, outcome = self.answering.problem, solved.outcome

        def following(state: tuple[Array, Checked]) -> tuple[Array, Checked]:
            row = jnp.argmin(costs := state[0])[None]
            plan = take(solved.plans, row)
            cost, residual, holds = checked(problem, self.answering.solver.scales, plan)
            for inspection in inspections(problem).values():
                holds = sweep(inspection, plan, jnp.zeros(problem.horizon), holds).clear
            return jnp.where(np.arange(len(costs)) == row, jnp.inf, costs), Checked(
                row, cost, residual, holds
            )

        none = Checked(np.zeros(1, int), np.float64(np.nan), np.float64(np.nan), np.False_)
        first = jnp.where(outcome.feasible, outcome.cost, jnp.inf), none
        return jax.lax.while_loop(
            lambda state: ~state[1].holds & (state[0].min() < jnp.inf), following, first
        )[1]

    def _question(self, request: Request) -> Question:
        model, bridge = self.answering.model, self.answering.proposer.bridge
        rows = (DRAWS * request.seed.astype(int) + np.arange(DRAWS)) % NOISES
        unknown = np.full(model.free_parameters, np.nan)
        return Question(
            request.query,
            request.query,
            Earlier(
                request.warm,
                request.states,
                request.controls,
                unknown,
                request.times[-1],
                request.multipliers,
            ),
            jnp.where(request.seconds > 0, traced_now() + request.seconds, jnp.inf),
            jnp.asarray(bridge.normals(NOISES, np.random.default_rng(0)))[rows],
            jnp.full(2, jnp.where(request.draws > 0, request.draws, DRAWS)),
            every_route=np.False_,
            allowance=Allowance.none(model),
            vetted=np.True_,
        )
