"""The optima of a problem that lie nearest to some given plans."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.accuracy import refining, require_accuracy, stabilised, without_false
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.plan.verify import trusting_jax, verify
from sbto_dist.problem import Problem
from sbto_dist.propose.recovery import Start
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import REPAIR, TIGHTEN, Status
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.plans import Plans, put, take


@in_float64
def nearest_optima(problem: Problem, result: Result, indices: Any) -> Result:
    problem, config, indices = freeze(problem), Config(), np.asarray(indices)
    guesses = _carried_over(problem, take(result.plans, indices), result.times[indices, -1:])

    def work(problem: Problem) -> Result:
        shooting = Shooting.of(problem)
        scales = scales_of(shooting, guesses)
        start = Start(
            shooting.model, problem.x0, shooting.decision_bounds, lambda: scales.sizes(len(problem.x0))
        )
        allowance = next(start.allowances(lambda: guesses.parameters[0]))
        polisher = Polisher(problem, config, scales, allowance=allowance)
        solved = polisher.solve(guesses, polisher.options.nearby())
        # A plan in a narrow passage may be lost on the way to an optimum, and yet be made feasible where it is.
        for options in (polisher.options, TIGHTEN, REPAIR):
            done = solved.outcome.feasible & (solved.outcome.converged | (options.cost == 0))
            if len(failed := np.flatnonzero(~done)):
                plans, again = without_false(
                    problem, polisher.solver.optimize(take(guesses, failed), options)
                )
                again = again._replace(status=np.where(options.cost > 0, again.status, Status.UNPOLISHED))
                better = again.feasible_costs < solved.outcome.feasible_costs[failed]
                solved = put(solved, failed[better], take(Solved(plans, again), better))
        require_accuracy(problem, solved)
        result = verify(
            problem, solved, {"finish": "polish", "warnings": []}, config.temperature, None, allowance
        )
        return replace(result, feedback=Polisher(problem, config).gains)

    return trusting_jax(partial(refining, stabilised(problem), work))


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
