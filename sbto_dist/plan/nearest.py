"""The optima of a problem that lie nearest to some given plans."""

from typing import Any

import numpy as np

from sbto_dist import lanes
from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learn.team import trusting_jax
from sbto_dist.plan.finish import Finished
from sbto_dist.plan.result import Result
from sbto_dist.plan.verify import plans_result
from sbto_dist.problem import Problem
from sbto_dist.propose.survey import scales_of
from sbto_dist.solver.lane import SolverOptions
from sbto_dist.solver.local import REPAIR, TIGHTEN, LocalSolver, Solved
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.plans import Plans, put, take


@in_float64
def nearest_optima(problem: Problem, result: Result, indices: np.ndarray, config: Config) -> Result:
    """`problem` is frozen."""
    guesses = _carried_over(problem, take(result.plans, indices), result.times[indices, -1:])
    aim = SolverOptions(tolerance=config.finishing.tolerance, iterations=config.finishing.iterations)

    def work() -> Result:
        shooting = Shooting.of(problem)
        solver = LocalSolver(shooting, scales_of(shooting, guesses))
        solved: Solved = solver.optimize(guesses, aim.nearby())
        # A plan in a narrow passage may be lost on the way to an optimum, and yet be made feasible where it is.
        for other in (aim, TIGHTEN, REPAIR):
            done = solved.outcome.feasible & (solved.outcome.converged | (other.cost == 0))
            if len(failed := np.flatnonzero(~done)):
                again = solver.optimize(take(guesses, failed), other)
                outcome = again.outcome._replace(converged=again.outcome.converged & (other.cost > 0))
                better = outcome.feasible_costs < solved.outcome.feasible_costs[failed]
                solved = put(solved, failed[better], take(Solved(again.plans, outcome), better))
        diagnostics: dict[str, Any] = {"finish": "polish", "warnings": []}
        return plans_result(problem, None, Finished.of_guesses(solved), diagnostics, config.temperature)

    polished = trusting_jax(work, lanes.through_xla)
    assert isinstance(polished, Result)
    return polished


def _carried_over(problem: Problem, plans: Plans, durations: np.ndarray) -> Plans:
    sizes, wanted = (plans.states.shape[2], plans.controls.shape[2]), (len(problem.x0), problem.control_dim)
    if sizes != wanted:
        raise ProblemError(
            f"the plans have {sizes[0]} states and {sizes[1]} controls, but the problem {wanted[0]} and {wanted[1]}"
        )
    parameters = plans.parameters[:, : problem.parameter_dim]
    if problem.parameter_dim not in (0, plans.parameters.shape[1]):
        if problem.parameter_dim > 1 or not callable(problem.duration):
            raise ProblemError("the problem has other parameters than the plans")
        parameters = durations
    parameters = problem.stretched(parameters, durations[:, 0] / problem.times(parameters)[:, -1])
    return plans._replace(parameters=parameters).resampled(problem.horizon)
