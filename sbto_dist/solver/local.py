"""The local solver: from any plans to the nearest optima, or to the nearest feasible plans."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from sbto_dist import lanes
from sbto_dist.lanes.compiling import compiled, concatenate
from sbto_dist.solver import interior_point
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.options import TIGHTEN, WIDEST_KINK, SolverOptions, Status
from sbto_dist.solver.program import Program
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.plans import Plans, put, take

QUEUE = 32
"""The starts in one call of the compiled solver."""
HOPELESS = 1e-2
"""A plan that ends with this violation is not tightened, unless no plan is feasible and none was given up early."""

_solve = compiled(interior_point.solve, static_argnums=(6,), whole=True)
_to_device = compiled(lambda tree: tree)
"""For many small arrays, it is ten times as quick as `jax.device_put`."""


class Solved(NamedTuple):
    plans: Plans
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class LocalSolver:
    shooting: Shooting
    scales: Scales
    queue: int = QUEUE
    """A shorter one is quicker for a few starts. In a queue of one, the steps are in the lanes."""

    def optimize(self, guesses: Plans, options: SolverOptions) -> Solved:
        """A plan that has not converged is still made feasible if it can be."""
        return self.tightened(self.run(guesses, options), options)

    def tightened(self, solved: Solved, options: SolverOptions) -> Solved:
        outcome = solved.outcome
        # With its kinks rounded, a plan has been solved for slightly other functions than the true ones.
        loose = np.flatnonzero(~(outcome.converged & outcome.feasible) | self.shooting.rounds_kinks)
        if outcome.feasible.any() or options.patience < np.inf:
            loose = loose[outcome.violation[loose] < HOPELESS]
        if not len(loose):
            return solved
        before = take(outcome, loose)
        after = self.run(take(solved.plans, loose), TIGHTEN._replace(deadline=options.deadline))
        outcome = after.outcome._replace(
            status=np.where(before.converged & ~after.outcome.feasible, Status.INFEASIBLE, before.status),
            first_cost=before.first_cost,
            iterations=before.iterations + after.outcome.iterations,
        )
        return put(solved, loose, Solved(after.plans, outcome))

    @cached_property
    def program(self) -> Program:
        program = self.shooting.program(self.scales)
        return jax.tree.map(np.asarray, program) if lanes.uses_kernels() else _to_device(program)

    def run(self, guesses: Plans, options: SolverOptions) -> Solved:
        """The method alone, with no tightening after it."""
        count, parts = len(guesses.states), []
        variables = self.shooting.variables(guesses, self.scales, min(options.gap, WIDEST_KINK))
        numbers = SolverOptions(*map(np.float64, options))
        instances = self.shooting.instance_data(guesses, self.scales)
        for first in range(0, count, self.queue):
            rows = np.minimum(np.arange(first, first + self.queue), count - 1)
            starts, theirs = take((variables, instances), rows)
            used = np.int64(min(count - first, self.queue))
            solved = _solve(self.program, starts, used, numbers, theirs, None, self.queue == 1)
            parts.append(take(jax.tree.map(np.array, solved), slice(count - first)))
        solution = concatenate(parts)
        return Solved(self.shooting.plans(solution.primal, self.scales, guesses), solution.outcome)
