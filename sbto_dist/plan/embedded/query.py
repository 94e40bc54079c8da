"""`Planner.plan` with no search, as one JAX function: the draws, the solver's rounds, and a check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.clock import traced_now
from sbto_dist.plan.embedded.checking import checked
from sbto_dist.problem.problem import NO_BOUND
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import ALIKE, Proposer
from sbto_dist.sampler.bridge import draw
from sbto_dist.sampler.networks import Parameters
from sbto_dist.solver import interior_point
from sbto_dist.solver.interior_point import Outcome, Solution
from sbto_dist.solver.local import LocalSolver
from sbto_dist.solver.options import DRAWN, HASTY, TIGHTEN, WIDEST_KINK, SolverOptions
from sbto_dist.transcription.lifting import Instances
from sbto_dist.transcription.plans import Plans, take

DRAWS = 8
"""The most, and the default."""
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


class Reply(NamedTuple):
    code: Any
    states: Any
    controls: Any
    times: Any
    figures: Any
    """The cost and the residual."""
    counts: Any
    """The iterations, and whether the deadline came."""
    parameters: Any


class Embedded(NamedTuple):
    proposer: Proposer
    parameters: Parameters
    solver: LocalSolver
    tolerance: float
    timing: np.ndarray
    """Which parameters lengthen a plan."""

    def example(self) -> Request:
        """For its shapes."""
        problem = self.proposer.problem
        steps, n, m = problem.horizon, len(problem.x0), problem.control_dim
        plan = np.zeros((steps + 1, n)), np.zeros((steps, m)), np.zeros(steps + 1)
        return Request(problem.query, np.uint32(0), np.int32(0), np.float64(0), np.False_, *plan)

    def reply(self, request: Request) -> Reply:
        problem, shooting, scales = self.proposer.problem, self.solver.shooting, self.solver.scales
        deadline = jnp.where(request.seconds > 0, traced_now() + request.seconds, jnp.inf)
        instance, sound = self._instance(request.query)
        sound &= (request.draws >= 0) & (request.draws <= DRAWS) & (request.seconds >= 0)
        starts, wanted = self._starts(request, instance)
        solution, iterations = self._polished(starts, wanted & sound, instance, deadline)

        outcome = solution.outcome
        best = jnp.argmin(jnp.where(outcome.feasible, outcome.cost, jnp.inf))[None]
        plan = shooting.plans(take(solution.primal, best), scales, take(starts, slice(1)), instance)
        cost, residual, holds = checked(problem, scales, plan)
        found = jnp.where(outcome.converged[best[0]], CONVERGED, FEASIBLE)
        code = jnp.where(sound, jnp.where(holds & outcome.feasible.any(), found, NO_PLAN), BAD_QUERY)
        return Reply(
            code.astype(np.int32),
            plan.states[0],
            plan.controls[0],
            problem.clock(plan.parameters[0]) * np.linspace(0, 1, problem.horizon + 1),
            jnp.where(code < NO_PLAN, jnp.stack([cost, residual]), jnp.nan),
            jnp.stack([iterations, traced_now() > deadline]).astype(np.int32),
            jnp.append(plan.parameters[0, : -problem.query_dim], np.zeros(1))[: self.parameter_count],
        )

    @property
    def parameter_count(self) -> int:
        """C has no empty array."""
        return max(self.solver.shooting.model.free_parameters, 1)

    def _instance(self, query: Array) -> tuple[Instances, Array]:
        """And whether the query is of the kind that the kernels were compiled for."""
        problem = self.proposer.problem
        x0, bounds = jnp.split(problem.numbers(query), [len(problem.x0)])
        bounds = jnp.where(jnp.abs(bounds) >= NO_BOUND, np.inf * jnp.sign(bounds), bounds).reshape(2, -1)
        instance = Instances(x0[None], bounds[:1], bounds[1:])
        return instance, jnp.isfinite(query).all() & jnp.isfinite(x0).all() & ~problem.misfits(instance).any()

    def _starts(self, request: Request, instance: Instances) -> tuple[Plans, Array]:
        """The warm start and the draws; and which of them are polished first, and which if those all fail."""
        bridge, codec = self.proposer.bridge, self.proposer.codec
        queries = jnp.tile(request.query, (DRAWS, 1))
        rows = (DRAWS * request.seed.astype(int) + np.arange(DRAWS)) % NOISES
        normals = jnp.asarray(bridge.normals(NOISES, np.random.default_rng(0)))[rows]
        points = draw.__wrapped__(bridge, self.parameters, (codec.conditions(queries), normals))  # type: ignore[attr-defined]
        drawn = codec.decode(self.proposer.problem, points, queries, instance)
        asked = np.arange(DRAWS) < jnp.where(request.draws > 0, request.draws, DRAWS)

        # A product with fewer columns would be written out, so they are there twice.
        products = ((points * codec.weights) @ jnp.concatenate([points, points]).T.astype(float))[:, :DRAWS]
        alike = jnp.diag(products) + jnp.diag(products)[:, None] - 2 * products <= ALIKE**2
        distinct: list[Array] = []
        for i in range(DRAWS):
            distinct.append(asked[i] & ~jnp.any(jnp.array(distinct, bool) & alike[i, :i]))
        warm = self._remainder(request, drawn.parameters[:1], instance)
        starts = Plans(*map(jnp.concatenate, zip(warm, drawn, strict=True)))
        return starts, jnp.stack([jnp.stack([request.warm, *distinct]), jnp.append(False, asked)])

    def _remainder(self, request: Request, parameters: Array, instance: Instances) -> Plans:
        """What is left of the earlier plan, spread over the horizon. Its parameters are a draw's, but for the time."""
        problem, states = self.proposer.problem, request.states
        horizon, sizes = problem.horizon, self.solver.scales.states[: len(problem.x0)]
        done = jnp.argmin(jnp.sum(((states[:-1] - instance.x0) / sizes) ** 2, axis=1))
        places = done + np.linspace(0, 1, horizon + 1) * (horizon - done)
        before = jnp.minimum(places.astype(int), horizon - 1)
        states = states[before] + (places - before)[:, None] * (states[before + 1] - states[before])
        controls = request.controls[((places[:-1] + places[1:]) / 2).astype(int)]
        stretch = request.times[-1] * (1 - done / horizon) / problem.clock(parameters[0])
        own = jnp.where(self.timing, stretch * parameters, parameters)
        plan = Plans(states[None], controls[None], own[:, : -problem.query_dim])
        return anchored(plan, request.query[None], instance)

    def _polished(
        self, starts: Plans, wanted: Array, instance: Instances, deadline: Array
    ) -> tuple[Solution, Array]:
        """In rounds, until one has a feasible plan. After each from the starts, what it has left is tightened."""
        shooting, scales = self.solver.shooting, self.solver.scales
        variables, orders = shooting.variables(starts, scales, WIDEST_KINK), jnp.argsort(~wanted, axis=1)
        instances = shooting.instance_data(starts, scales, instance)
        first, second = (each._replace(tolerance=self.tolerance) for each in (HASTY, DRAWN))
        table = np.array([first, closing := TIGHTEN._replace(patience=0), second, closing], float)

        def going(state: tuple[Array, Solution, Array]) -> Array:
            turn, solution, _ = state
            done = solution.outcome.feasible.any() & ((turn % 2 == 0) | (not shooting.rounds_kinks))
            return (turn < len(table)) & ~done & ~(traced_now() > deadline)

        def one_round(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
            turn, (primal, before), iterations = state
            closing, fresh = turn % 2 == 1, take(variables, orders[turn // 2])
            guesses = [jnp.where(closing, old, new) for old, new in zip(primal, fresh, strict=True)]
            options = SolverOptions(*jnp.asarray(table)[turn])._replace(deadline=deadline)
            count = wanted.sum(axis=1)[turn // 2]
            primal, outcome = interior_point.solve(self.solver.program, guesses, count, options, instances)
            outcome = outcome._replace(status=jnp.where(closing, before.status, outcome.status))
            return turn + 1, Solution(primal, outcome), iterations + outcome.iterations.sum()

        none = Outcome.of(np.zeros(DRAWS + 1, int), np.full(DRAWS + 1, np.inf))
        unbegun = jnp.array(0), Solution(variables, none), jnp.zeros(())
        return jax.lax.while_loop(going, one_round, unbegun)[1:]
