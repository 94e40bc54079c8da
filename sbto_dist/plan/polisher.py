"""The local solver as the pipeline uses it, on whatever is proposed: for one problem, or for a family's queries."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.accuracy import without_false
from sbto_dist.plan.archive import succeeded
from sbto_dist.plan.instants import clearings
from sbto_dist.problem import Problem
from sbto_dist.problem.clear import at_more_points
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import LocalSolver, Solved
from sbto_dist.solver.options import BENT, SolverOptions, Status
from sbto_dist.solver.scaling import measure_scales
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.plans import Plans, put, take

RESTARTS, RESTART_SHIFT = 3, 0.02
"""A failed plan begins again this share of the way from one that succeeded to another."""


class Polisher(NamedTuple):
    solver: LocalSolver
    options: SolverOptions
    smooth: LocalSolver | None = None
    """A discrete choice has no slope, so a problem with smooth stand-ins is solved in that form first."""

    @property
    def problem(self) -> Problem:
        return self.solver.shooting.problem

    @property
    def first(self) -> LocalSolver:
        return self.smooth or self.solver

    @in_float64
    def solve(self, plans: Plans, options: SolverOptions | None = None) -> Solved:
        options = (options or self.options)._replace(tolerance=self.options.tolerance)
        return self.exactly(self.first.optimize(plans, options))

    @in_float64
    def exactly(self, solved: Solved) -> Solved:
        """From what the `first` solver gave."""
        if not self.smooth:
            return without_false(self.problem, solved)
        plans, outcome = self.nearby(solved.plans)
        return Solved(plans, outcome._replace(first_cost=solved.outcome.first_cost))

    @in_float64
    def nearby(self, plans: Plans) -> Solved:
        """From plans that are close to optima of the real problem."""
        return without_false(self.problem, self.solver.optimize(plans, self.options.nearby()))

    def improve(self, draws: Plans, costs: np.ndarray) -> Solved:
        """`costs` are infinite for draws that are not feasible. No plan comes back worse than its draw."""
        plans, outcome = self.solve(draws)
        worse = np.isfinite(costs) & ~(outcome.feasible_costs <= costs)
        settled = outcome.converged & np.isclose(outcome.cost, costs, 10 * self.options.tolerance, 0)
        kept = Solved(draws, Outcome.of(np.where(settled, Status.CONVERGED, Status.UNPOLISHED), costs))
        return put(Solved(plans, outcome), worse, take(kept, worse))

    @in_float64
    def at_more_points(self, slipped: Solved) -> Solved:
        """Plans that touch a world between their points, solved again with more. One that fails stays as it was."""
        frozen = freeze(self.problem)
        closer = replace(frozen, constraints=[*frozen.constraints, *map(at_more_points, clearings(frozen))])
        shooting = Shooting.of(closer, False, self.solver.shooting.second_order)
        scales = measure_scales(shooting, slipped.plans, self.solver.scales.sizes(len(frozen.x0)))
        again = LocalSolver(shooting, scales).optimize(slipped.plans, self.options._replace(**BENT))
        return put(slipped, again.outcome.feasible, take(again, again.outcome.feasible))

    def restarted(self, solved: Solved, spare: Solved, rng: np.random.Generator) -> Solved:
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
            plans, again = self.nearby(jax.tree.map(lambda a, b: a + RESTART_SHIFT * (b - a), near, far))
            again = again._replace(first_cost=solved.outcome.first_cost[failed], restarted=again.feasible)
            solved = put(solved, failed[again.feasible], take(Solved(plans, again), again.feasible))
        return solved
