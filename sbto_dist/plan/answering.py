"""A query's draws and the solver's rounds on them, as one JAX function. `Planner` and an export both run it."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.clock import traced_now
from sbto_dist.lanes.compiling import compiled
from sbto_dist.lanes.shortcuts import bindings_in
from sbto_dist.problem.problem import NO_BOUND
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import DRAWS, Drawer, digest
from sbto_dist.propose.recovery import may_be_broken
from sbto_dist.solver import interior_point
from sbto_dist.solver.interior_point import Outcome, Solution
from sbto_dist.solver.local import LocalSolver, Solved
from sbto_dist.solver.options import CLOSING, HASTY, WARM, WIDEST_KINK, SolverOptions, Status
from sbto_dist.transcription.lifting import Instances, ParametricProblem
from sbto_dist.transcription.plans import Plans, take

STARTS = DRAWS + 1
"""Of one call: a warm start, and then the draws."""
OUTRUN = 0.07
"""Of the iterations, if only the best plan is wanted. By then a draw's cost seldom falls much further."""
RESERVE = 0.5
"""What comes after the solver is given this share of the time that the draws took, ahead of a deadline."""


class Earlier(NamedTuple):
    """A plan to go on from."""

    given: Any
    states: Any
    controls: Any
    parameters: Any
    """Those that are NaN are taken from a draw."""
    duration: Any
    multipliers: Any
    """Zeros if there are none."""


class Question(NamedTuple):
    query: Any
    familiar: Any
    """What the network is given. It differs from the query only by whole turns."""
    earlier: Earlier
    deadline: Any
    normals: Any = None
    draws: Any = None
    """How many are solved at first, if they are distinct, and how many after those have failed."""
    allowance: Any = None
    every_route: Any = np.True_
    """If not, a start is soon given up if it is no cheaper than one that has finished."""
    vetted: Any = np.False_
    """If not, nothing is solved from a start that may be past a constraint."""


class Answer(NamedTuple):
    draws: Plans
    solved: Solved
    multipliers: Any
    places: Any
    """For each start, the row of `solved` that stands for it."""
    iterations: Any
    sound: Any
    """Whether the query is of the kind that the kernels were compiled for."""
    doubtful: Any
    """Whether the start has yet to be vetted."""
    late: Any


class StatedPlan(NamedTuple):
    states: Any
    controls: Any
    parameters: Any
    times: Any

    def with_a_parameter(self) -> "StatedPlan":
        """At least one, as C has no empty array."""
        return self if len(self.parameters) else self._replace(parameters=jnp.zeros(1))


class Answering:
    """It equals any other that compiles to the same. The sampler's `parameters` are no part of that."""

    def __init__(self, sampler: Drawer, solver: LocalSolver, tolerance: float, parameters: Any) -> None:
        self.sampler, self.solver, self.tolerance, self.parameters = sampler, solver, tolerance, parameters
        self.problem: ParametricProblem = solver.shooting.problem  # type: ignore[assignment]
        self.model, embedding = solver.shooting.model, self.problem.embedding
        # These three are the user's own, with nothing that phases add.
        self.state_dim = embedding.states if embedding else self.model.state_dim
        self.control_dim = embedding.controls if embedding else self.model.control_dim
        self.moves = embedding.moves if embedding else np.arange(self.model.horizon)
        self._timing = self.problem.timing(np.ones(self.model.free_parameters))
        numbers = solver.scales, solver.shooting.decision_bounds, self.problem.x0, self.problem.query
        functions = self.model, self.problem.numbers, self.problem.clock
        self.identity = *functions, sampler.identity, solver.shooting.second_order, tolerance, digest(numbers)
        self.bindings = bindings_in(functions)
        self._hash = hash(self.identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Answering) and self.identity == other.identity

    @cached_property
    def no_earlier(self) -> Earlier:
        model = self.model
        shapes = (
            (model.horizon + 1, model.state_dim),
            (model.horizon, model.control_dim),
            model.free_parameters,
        )
        sizes: Any = *shapes, (), sum(map(np.prod, self._dual_shapes))
        return Earlier(np.False_, *map(np.zeros, sizes))

    def __call__(self, parameters: Any, question: Question) -> Answer:
        began, shooting, scales = traced_now(), self.solver.shooting, self.solver.scales
        instance, sound = self.instance(question.query)
        drawn, originals = self.sampler.drawn(
            parameters, question.normals, question.query, question.familiar, instance
        )
        warm, duals = self.remainder(question.earlier, question.query, drawn.parameters[0], instance)
        starts = jax.tree.map(lambda *parts: jnp.concatenate(parts), warm, drawn)
        doubtful = ~question.vetted & may_be_broken(self.model, drawn)

        asked = np.arange(DRAWS) < question.draws[:, None]
        wanted = jnp.stack([asked[0] & (originals == np.arange(DRAWS)), asked[1]])
        wanted = jnp.hstack([jnp.full((2, 1), question.earlier.given), wanted]) & sound & ~doubtful
        now = traced_now()
        deadline = question.deadline - jnp.where(now > began, RESERVE * (now - began), 0.0)
        limits = {"deadline": deadline, "outrun": jnp.where(question.every_route, HASTY.outrun, OUTRUN)}
        eased = replace(shooting, allowance=question.allowance)
        program, instances = eased.program(scales), shooting.instance_data(starts, scales, instance)
        turns, solution, iterations = self._rounds(program, instances, starts, duals, wanted, limits)

        careful = turns > 2
        stand_ins = jnp.where(careful, np.arange(STARTS), jnp.append(0, originals + 1))
        rows = jnp.cumsum(jnp.where(careful, wanted[1], wanted[0])) - 1
        return Answer(
            drawn,
            Solved(shooting.plans(solution.primal, scales, starts, instance), solution.outcome),
            jnp.hstack([part.reshape(STARTS, -1) for part in solution.duals]),
            rows[stand_ins],
            iterations,
            sound,
            doubtful,
            _late(solution, deadline),
        )

    @property
    def recedes(self) -> bool:
        """Whether all its plans have the same times, and steps that are all alike."""
        own = self.problem.embedding
        return not self._timing.any() and not (own and (len(own.steps) > 1 or own.free_durations.any()))

    @property
    def chooses_its_start(self) -> bool:
        return bool(self.problem.embedding and self.problem.embedding.free_start)

    def stated(self, plan: Plans) -> StatedPlan:
        """One traced plan, as a result shows it."""
        problem, shares = self.problem, np.linspace(0, 1, self.model.horizon + 1)
        if problem.embedding:
            return take(StatedPlan(**problem.embedding.stated(*plan[:3])), 0).with_a_parameter()
        times = (
            problem.space.grid.times(plan.constants)[0]
            if problem.space
            else problem.clock(plan.constants[0]) * shares
        )
        return StatedPlan(plan.states[0], plan.controls[0], plan.parameters[0], times).with_a_parameter()

    def by_segment(self, multipliers: Array) -> list[Array]:
        parts = jnp.split(multipliers, np.cumsum([*map(np.prod, self._dual_shapes)])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._dual_shapes, strict=True)]

    @property
    def _dual_shapes(self) -> list[tuple[int, int]]:
        shooting = self.solver.shooting
        return [(len(shooting.steps(kind)[0]), shooting.stage(kind).layout.duals) for kind in shooting.kinds]

    def instance(self, query: Array) -> tuple[Instances, Array]:
        x0, bounds = jnp.split(self.problem.numbers(query), [self.model.state_dim])
        bounds = jnp.where(jnp.abs(bounds) >= NO_BOUND, np.inf * jnp.sign(bounds), bounds).reshape(2, -1)
        instance = Instances(x0[None], bounds[:1], bounds[1:])
        return instance, jnp.isfinite(query).all() & jnp.isfinite(x0).all() & ~self.problem.misfits(
            instance
        ).any()

    def remainder(
        self, earlier: Earlier, query: Array, drawn: Array, instance: Instances
    ) -> tuple[Plans, list[Array]]:
        """What is left of the earlier plan, spread over the horizon, and its multipliers for each segment."""
        horizon = self.model.horizon
        states, sizes = earlier.states, self.solver.scales.states[: self.model.state_dim]
        done = jnp.argmin(jnp.sum(((states[:-1] - instance.x0) / sizes) ** 2, axis=1))
        # A phase's steps are its own, so a plan that has phases is not spread out.
        done *= not self.model.phased
        places = done + np.linspace(0, 1, horizon + 1) * (horizon - done)
        before = jnp.minimum(places.astype(int), horizon - 1)
        middles = ((places[:-1] + places[1:]) / 2).astype(int)
        states = states[before] + (places - before)[:, None] * (states[before + 1] - states[before])
        own = jnp.where(jnp.isnan(earlier.parameters), drawn, earlier.parameters)
        stretch = earlier.duration * (1 - done / horizon) / self.problem.clock(jnp.append(own, query))
        plan = Plans(
            states[None], earlier.controls[middles][None], jnp.where(self._timing, stretch * own, own)[None]
        )
        duals = self.by_segment(earlier.multipliers)
        duals[-2] = duals[-2][middles]
        return anchored(plan, query[None], instance), duals

    def _rounds(
        self,
        program: Any,
        instances: Any,
        starts: Plans,
        duals: list[Array],
        wanted: Array,
        limits: dict[str, Array],
    ) -> tuple[Array, Solution, Array]:
        """Until one has a feasible plan: in haste, and then with care. After each, what it has left is tightened."""
        shooting = self.solver.shooting
        variables = shooting.variables(starts, self.solver.scales, WIDEST_KINK)
        orders = jnp.argsort(~wanted, axis=1)
        hasty, careful, warm = (
            each._replace(tolerance=self.tolerance) for each in (*self.sampler.options, WARM)
        )
        table = jnp.array([hasty, CLOSING, careful, CLOSING], float)
        kept = wanted[0, 0] & (jnp.abs(duals[-1]).sum() > 0)

        def going(state: tuple[Array, Solution, Array]) -> Array:
            turn, solution, _ = state
            done = solution.outcome.feasible.any() & ((turn % 2 == 0) | (not shooting.rounds_kinks))
            return (turn < len(table)) & ~done & ~_late(solution, limits["deadline"])

        def one_round(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
            turn, before, iterations = state
            closing, fresh = turn % 2 == 1, take(variables, orders[turn // 2])
            guesses = [jnp.where(closing, old, new) for old, new in zip(before.primal, fresh, strict=True)]
            warmed = kept & (turn == 0) & (np.arange(STARTS) == 0)
            options = SolverOptions(
                *(
                    jnp.where(warmed, w, o) if w != h else o
                    for w, h, o in zip(warm, hasty, table[turn], strict=True)
                )
            )._replace(**limits)
            count, alone = wanted.sum(axis=1)[turn // 2], not self.model.simulated
            after = interior_point.solve(program, guesses, count, options, instances, duals, alone)
            closed = after.outcome._replace(
                status=before.outcome.status, first_cost=before.outcome.first_cost
            )
            tightened = after._replace(outcome=closed, duals=before.duals)
            solution = jax.tree.map(lambda a, b: jnp.where(closing, a, b), tightened, after)
            return turn + 1, solution, iterations + after.outcome.iterations.sum()

        none = Outcome.of(np.zeros(STARTS, int), np.full(STARTS, np.inf))
        unbegun = Solution(variables, none, [jnp.zeros((STARTS, *part.shape)) for part in duals])
        return jax.lax.while_loop(going, one_round, (jnp.array(0), unbegun, jnp.zeros(())))


def _late(solution: Solution, deadline: Array) -> Array:
    """The solver may have stopped a little ahead of the deadline. A start that it has not taken has no iterations."""
    stopped = (solution.outcome.status == Status.DEADLINE) & (solution.outcome.iterations > 0)
    return (traced_now() > deadline) | stopped.any()


answer = compiled(Answering.__call__, static_argnums=(0,), whole=True)
