"""The local solver: from any plans to the nearest optima, or to the nearest feasible plans."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np

from sbto_dist.lanes.compiling import compiled, concatenate, in_float64
from sbto_dist.solver import interior_point
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.lane import SolverOptions
from sbto_dist.solver.program import Program
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.plans import Plans, put, take

QUEUE = 32
"""The starts in one call of the compiled solver."""
REPAIR = SolverOptions(cost=0.0, gap=1e-4, push=1e-2, damping=1.0, tolerance=1e-3, penalty=1e3)
"""It ends well inside the inequalities, where they leave room."""
TIGHTEN = SolverOptions(
    cost=0.0, gap=1e-13, push=1e-9, damping=1.0, tolerance=1e-12, iterations=40, penalty=1e3
)
"""For a plan that is all but feasible, and should hardly move."""
HOPELESS = 1e-2
"""A plan that ends with this violation is not tightened, unless no plan is feasible and none was given up early."""

_solve = compiled(interior_point.solve)


class Solved(NamedTuple):
    plans: Plans
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class LocalSolver:
    shooting: Shooting
    scales: Scales
    queue: int = QUEUE
    """A shorter one is quicker for a few starts."""

    def optimize(self, guesses: Plans, aim: SolverOptions) -> Solved:
        """A plan that has not converged is still made feasible if it can be."""
        solved = self.run(guesses, aim)
        # With its kinks rounded, a plan has been solved for slightly other functions than the true ones.
        loose = np.flatnonzero(
            ~(solved.outcome.converged & solved.outcome.feasible) | self.shooting.rounds_kinks
        )
        if solved.outcome.feasible.any() or aim.patience < np.inf:
            loose = loose[solved.outcome.violation[loose] < HOPELESS]
        if not len(loose):
            return solved
        before, after = take(solved.outcome, loose), self.run(take(solved.plans, loose), TIGHTEN)
        outcome = after.outcome._replace(
            converged=before.converged & after.outcome.feasible,
            first_cost=before.first_cost,
            iterations=before.iterations + after.outcome.iterations,
        )
        return put(solved, loose, Solved(after.plans, outcome))

    def repair(self, guesses: Plans) -> Solved:
        return self.run(guesses, REPAIR)

    @cached_property
    def program(self) -> Program:
        return jax.device_put(self.shooting.program(self.scales))

    def run(self, guesses: Plans, aim: SolverOptions) -> Solved:
        """The method alone, with no tightening after it."""
        count, parts = len(guesses.states), []
        variables = self.shooting.variables(guesses, self.scales, aim.kink_width)
        numbers, own = _on_device(aim), self.shooting.own(guesses, self.scales)
        for first in range(0, count, self.queue):
            rows, size = (
                np.minimum(np.arange(first, first + self.queue), count - 1),
                min(count - first, self.queue),
            )
            starts, theirs = take((variables, own), rows)
            solved = _solve(self.program, starts, np.int64(size), numbers, theirs)
            parts.append(jax.tree.map(lambda leaf, size=size: np.array(leaf)[:size], solved))
        solution = concatenate(parts)
        return Solved(self.shooting.plans(solution.primal, self.scales, guesses), solution.outcome)


@lru_cache(maxsize=32)
@in_float64
def _on_device(aim: SolverOptions) -> SolverOptions:
    return jax.device_put(SolverOptions(*map(np.float64, aim)))
