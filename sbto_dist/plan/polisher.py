"""The local solver as the pipeline uses it, on whatever is proposed: for one problem, or for a family's queries."""

from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import numpy as np

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.plan.accuracy import without_false
from sbto_dist.plan.archive import Archive, archived, succeeded
from sbto_dist.plan.instants import clearings
from sbto_dist.problem import Problem, Target
from sbto_dist.problem.clear import at_more_points
from sbto_dist.propose.expansions import grow
from sbto_dist.propose.first_trees import for_trees
from sbto_dist.propose.guesses import STRAIGHT, draw_guesses, first_range
from sbto_dist.propose.recovery import Start
from sbto_dist.propose.survey import (
    Survey,
    among_obstacles,
    from_guesses,
    naming_derivatives,
    survey,
    unless_jumping,
)
from sbto_dist.propose.tree import PATIENCE, Blame, Effort
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.feedback import feedback_gains
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import QUEUE, LocalSolver, Solved
from sbto_dist.solver.options import BENT, CURVED, SolverOptions, Status
from sbto_dist.solver.scaling import extents, measure_scales, typical
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.solver.tracking import tracking_gains
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import build_model, control_bounds, engine_of, is_rough
from sbto_dist.transcription.plans import Plans, put, take

NO_QUERY = np.zeros(0)
"""A single problem is a family with this query."""
FAILING = 1 / 3
"""Cheap guesses are not worth repeating if a smaller share of the first ones led to a feasible plan."""
BESIDE_A_TREE, FEW_BESIDE_A_TREE = 16, 4
"""Cheap guesses. The few are for a world, and for a family, which has other queries waiting.
A family also gives a tree's guesses half the patience."""
RESTARTS, RESTART_SHIFT = 3, 0.02
"""A failed plan begins again this share of the way from one that succeeded to another."""


class Finding(NamedTuple):
    """Of one expansion."""

    solved: Solved | None
    blame: Blame | None


class Polisher:
    """All that it keeps follows from the subject and the seed, and is worked out when it is first needed."""

    def __init__(
        self,
        subject: Problem | Target,
        config: Config,
        scales: Scales | None = None,
        queue: int = QUEUE,
        allowance: Allowance | None = None,
    ) -> None:
        """A family gives the `scales` that all its queries share, and the `allowance` of one query's start."""
        self.subject, self.config, self._scales, self._queue = subject, config, scales, queue
        own, self._allowance = config.finishing, allowance
        curved = CURVED if isinstance(subject, ParametricProblem) else np.inf
        self.options = SolverOptions(tolerance=own.tolerance, iterations=own.iterations, curved=curved)

    @property
    def problem(self) -> Problem:
        assert isinstance(self.subject, Problem)
        return self.subject

    @cached_property
    @in_float64
    def method(self) -> Literal["interior point", "lbfgs", "lbfgs, on the cheapest", "none"]:
        """Of the run's own samples. Through contact, each gradient costs dozens of rollouts."""
        subject = self.subject
        if self.config.finish != "polish":
            return "none"
        allowed = isinstance(subject, Problem) and self.config.finishing.method != "lbfgs"
        if allowed and (self.problem.constraints or not build_model(self.problem).simulated):
            return "interior point"
        return "lbfgs, on the cheapest" if is_rough(subject) else "lbfgs"

    @property
    def keeps_archive(self) -> bool:
        return self.method == "interior point"

    @property
    def survey(self) -> Survey:
        return self._surveyed[0]

    @cached_property
    @in_float64
    def start(self) -> Start:
        shooting, rng = self._shooting(relaxed=False), rng_for(self.config.seed, Stream.GUESSES, 5)

        def sizes() -> np.ndarray:
            low, high = shooting.decision_bounds
            span = first_range(shooting, low, high, rng)
            otherwise = np.pad(span.states, (0, len(low)), constant_values=1.0)
            return typical(extents(draw_guesses(shooting, span, QUEUE, 1.0, rng)), otherwise)

        return Start(shooting.model, self.problem, sizes)

    @property
    def allowance(self) -> Allowance | None:
        """For a start that is a little past a constraint. Only the local solver can use one."""
        if self._scales or not self.keeps_archive:
            return self._allowance
        return self.survey.probe.shooting.allowance

    @cached_property
    def solver(self) -> LocalSolver:
        """Of the real problem, and not of its smooth stand-ins."""
        shooting, scales = self._shooting(relaxed=False), self._scales or self.survey.scales
        shooting = replace(shooting, allowance=self.allowance or shooting.allowance)
        if self._two_stages:
            scales = measure_scales(shooting, self._surveyed[1].plans, scales.sizes(len(self.problem.x0)))
        return LocalSolver(shooting, scales, self._queue)

    @cached_property
    @in_float64
    def first_plans(self) -> Solved:
        """Those that the scales were measured on."""
        return self._exactly(self._surveyed[1])

    @in_float64
    def solve(self, plans: Plans, options: SolverOptions | None = None) -> Solved:
        """A discrete choice has no slope, so a problem with smooth stand-ins is solved in that form first."""
        options = (options or self.options)._replace(tolerance=self.options.tolerance)
        return self._exactly((self._smooth if self._two_stages else self.solver).optimize(plans, options))

    @in_float64
    def nearby(self, plans: Plans) -> Solved:
        """From plans that are close to optima of the real problem."""
        return without_false(self.problem, self.solver.optimize(plans, self.options.nearby()))

    @in_float64
    def guess(self, count: int, rng: np.random.Generator, query: np.ndarray = NO_QUERY) -> Solved:
        found = self._survey_at(query)
        guesses = draw_guesses(found.probe.shooting, found.span, count, found.width, rng)
        options = among_obstacles(self.options, found.probe)
        if self.problem.phases > 1:
            return self._exactly(from_guesses(self.solver, guesses, options))
        return self.solve(guesses, options)

    @in_float64
    def explore(
        self,
        style: int,
        effort: Effort,
        parameters: np.ndarray | None,
        rng: np.random.Generator,
        query: np.ndarray = NO_QUERY,
    ) -> Finding:
        """One expansion of the tree, more cheap guesses unless those are known to fail, and last a straight line."""
        probe, new, grown, blame, solved = self._survey_at(query).probe, len(query) > 0, None, None, []
        if not (new and probe.convex):
            grown, blame = grow(probe, style, effort, parameters, rng)
        if grown:
            solved.append(self.solve(grown, for_trees(self.options, probe, 1 / (1 + new))))
        # A new query, unlike the one that was surveyed, has had no guess yet.
        untried = self.survey.by_trees and not new
        if self.survey.success >= FAILING or untried or (new and not (grown and probe.obstacles)):
            solved.append(self.guess(FEW_BESIDE_A_TREE if new or untried else BESIDE_A_TREE, rng, query))
        if new and not any(each.outcome.feasible.any() for each in solved):
            solved.append(self._straight(rng, query))
        return Finding(concatenate(solved) if solved else None, blame)

    @in_float64
    def untrained(self, archive: Archive | None, chunk: int, count: int) -> Solved:
        """A chunk of plans that no sampler drew: the archive's, bent a little, if it leads; or else guesses."""
        rng = rng_for(self.config.seed, Stream.GUESSES, 1, chunk)
        if archive and archive.leads:
            bent = archive.draw(count, self.config.temperature, rng)
            solved = self.solve(bent, self.options._replace(**BENT, patience=PATIENCE))
            return self._restart_failures(solved, archive.solved, rng)
        surveyed = chunk == 0 and count <= len(self.first_plans.outcome.cost)
        solved = take(self.first_plans, slice(count)) if surveyed else self.guess(count, rng)
        return self._restart_failures(solved, self.first_plans, rng)

    @in_float64
    def improve(self, draws: Plans, costs: np.ndarray, chunk: int) -> Solved:
        """`costs` are infinite for draws that are not feasible. No plan comes back worse than its draw."""
        plans, outcome = self.solve(draws)
        worse = np.isfinite(costs) & ~(outcome.feasible_costs <= costs)
        settled = outcome.converged & np.isclose(outcome.cost, costs, 10 * self.options.tolerance, 0)
        kept = Solved(draws, Outcome.of(np.where(settled, Status.CONVERGED, Status.UNPOLISHED), costs))
        solved = put(Solved(plans, outcome), worse, take(kept, worse))
        rng = rng_for(self.config.seed, Stream.GUESSES, 2, chunk)
        return self._restart_failures(solved, self.first_plans, rng)

    @in_float64
    def at_more_points(self, slipped: Solved) -> Solved:
        """Plans that touch a world between their points, solved again with more. One that fails stays as it was."""
        frozen = freeze(self.problem)
        closer = replace(frozen, constraints=[*frozen.constraints, *map(at_more_points, clearings(frozen))])
        shooting = Shooting.of(closer, False, self.solver.shooting.second_order)
        scales = measure_scales(shooting, slipped.plans, self.solver.scales.sizes(len(frozen.x0)))
        again = LocalSolver(shooting, scales).optimize(slipped.plans, self.options._replace(**BENT))
        return put(slipped, again.outcome.feasible, take(again, again.outcome.feasible))

    @in_float64
    def filed(self, archive: Archive | None, found: Solved) -> Archive | None:
        return archived(self.problem, archive, found, self.config.temperature)

    @in_float64
    def gains(self, plan: Plans, converged: bool) -> np.ndarray:
        if (engine := engine_of(self.problem)) and (is_rough(self.problem) or not engine.stand_in):
            return tracking_gains(engine, control_bounds(self.problem), plan)
        return feedback_gains(self.solver, plan, converged)

    @property
    def _two_stages(self) -> bool:
        return bool(self.problem.relaxed) and not self._scales

    @cached_property
    def _smooth(self) -> LocalSolver:
        return LocalSolver(self.survey.probe.shooting, self.survey.scales)

    @cached_property
    @in_float64
    def _surveyed(self) -> tuple[Survey, Solved]:
        """With the first allowance under which a guess succeeds, if the start needs any."""
        config, shooting = self.config, self._shooting(relaxed=True)

        def surveyed(allowance: Allowance | None) -> tuple[Survey, Solved]:
            width, rng = config.sampler.source_width or 1.0, rng_for(config.seed, Stream.GUESSES)
            eased = replace(shooting, allowance=allowance or shooting.allowance)
            return survey(eased, self.options, width, rng, config.search.rounds > 0)

        def parameters() -> np.ndarray:
            if not shooting.model.free_parameters:
                return np.zeros(0)
            plans, outcome = surveyed(self.start.widest())[1]
            return plans.parameters[outcome.feasible_costs.argmin()]

        with naming_derivatives(shooting):
            if self.problem.query_dim:
                return surveyed(self._allowance)
            for allowance in self.start.allowances(parameters):
                found = surveyed(allowance)
                if found[1].outcome.feasible.any() or not (allowance and allowance.noticeable):
                    break
        return found

    def _shooting(self, relaxed: bool) -> Shooting:
        return Shooting.of(self.problem, relaxed, self.config.finishing.method == "newton")

    def _exactly(self, solved: Solved) -> Solved:
        if not self._two_stages:
            return without_false(self.problem, solved)
        plans, outcome = self.nearby(solved.plans)
        return Solved(plans, outcome._replace(first_cost=solved.outcome.first_cost))

    def _straight(self, rng: np.random.Generator, query: np.ndarray) -> Solved:
        """From the straight line, with patience."""
        found = self._survey_at(query)
        guesses = draw_guesses(found.probe.shooting, found.span, STRAIGHT + 1, found.width, rng, line=True)
        return unless_jumping(self.solve(take(guesses, [STRAIGHT])), 0, found.probe)

    def _survey_at(self, query: np.ndarray) -> Survey:
        found, problem = self.survey, self.problem
        if not (len(query) and isinstance(problem, ParametricProblem)):
            return found
        own = found.probe.shooting
        moved = replace(own, problem=problem.at(query))
        # Where the survey has narrowed a range that was far too wide, that holds for every query.
        narrowed = np.not_equal(found.span[:2], own.decision_bounds)
        low, high = np.where(narrowed, found.span[:2], moved.decision_bounds)
        span = found.span._replace(low=low, high=high)
        return found._replace(span=span, probe=found.probe.moved_to(moved, span))

    def _restart_failures(self, solved: Solved, spare: Solved, rng: np.random.Generator) -> Solved:
        """Solve again for each plan that has failed, from near one that has not: of these, or else a `spare`.

        A plan has failed if it is not feasible, or has stopped short of an optimum at over twice the best cost.
        """
        best = min(each.outcome.feasible_costs.min() for each in (solved, spare))
        for _ in range(RESTARTS):
            failed = np.flatnonzero(~succeeded(solved.outcome, best, 1.0))
            pool = solved if len(failed) < len(solved.outcome.cost) else spare
            if not len(failed) or not len(good := np.flatnonzero(succeeded(pool.outcome, best, 1.0))):
                break
            near, far = (take(pool.plans, rng.choice(good, len(failed))) for _ in range(2))
            starts = jax.tree.map(lambda a, b: a + RESTART_SHIFT * (b - a), near, far)
            plans, again = self.nearby(starts)
            again = again._replace(first_cost=solved.outcome.first_cost[failed], restarted=again.feasible)
            solved = put(solved, failed[again.feasible], take(Solved(plans, again), again.feasible))
        return solved
