"""The optima of a problem that lie nearest to some given plans."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.notices import doing
from sbto_dist.plan.accuracy import refining, require_accuracy, stabilised, without_false
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.result import Result
from sbto_dist.plan.verify import trusting_jax, verify
from sbto_dist.problem import Problem
from sbto_dist.problem.embedding import Embedding
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import REPAIR, TIGHTEN, Status
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.plans import Plans, put, take


@in_float64
@doing("polishing")
def nearest_optima(problem: Problem, result: Result, indices: Any) -> Result:
    problem, config, indices = freeze(problem), Config(), np.asarray(indices)
    plans, times = take((result.plans, result.times), indices)
    if problem.embedding:
        guesses = _by_phase(
            problem.embedding, plans, times, result.diagnostics.get("phases", [0, len(times[0]) - 1])
        )
    else:
        guesses = _carried_over(problem, plans, times[:, -1:])

    def work(problem: Problem) -> Result:
        ladder = ladder_for(problem, config, scales=scales_of(Shooting.of(problem), guesses))
        allowance = next(ladder.start.allowances(lambda: guesses.parameters[0]))
        polisher = replace(ladder, eased=allowance).polisher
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
        return verify(
            problem, solved, {"finish": "polish", "warnings": []}, config.temperature, None, allowance
        )

    return trusting_jax(partial(refining, stabilised(problem), work))


def _by_phase(embedding: Embedding, plans: Plans, times: np.ndarray, boundaries: list[int]) -> Plans:
    _require_sizes(plans, (embedding.states, embedding.controls))
    if len(boundaries) != len(embedding.boundaries) or plans.parameters.shape[1] < embedding.parameters:
        raise ProblemError("the problem has other phases or parameters than the plans")
    timed = np.dstack([plans.states, times])
    parts = [
        Plans(timed[:, first : last + 1], plans.controls[:, first:last], None).resampled(steps)
        for (first, last), steps in zip(pairwise(boundaries), embedding.steps, strict=True)
    ]
    timed = np.hstack([*(part.states[:, :-1] for part in parts), timed[:, -1:]])
    controls = np.hstack([part.controls for part in parts])
    return Plans(*embedding.embedded(timed[:, :, :-1], controls, plans.parameters, timed[:, :, -1]))


def _require_sizes(plans: Plans, wanted: tuple[int, int]) -> None:
    if (sizes := (plans.states.shape[2], plans.controls.shape[2])) != wanted:
        raise ProblemError(
            f"the plans have {sizes[0]} states and {sizes[1]} controls, but the problem {wanted[0]} and {wanted[1]}"
        )


def _carried_over(problem: Problem, plans: Plans, durations: np.ndarray) -> Plans:
    _require_sizes(plans, (len(problem.x0), problem.control_dim))
    parameters = plans.parameters[:, : (count := problem.own_bounds.shape[1])]
    if count not in (0, plans.parameters.shape[1]):
        if count > 1 or not callable(problem.duration):
            raise ProblemError("the problem has other parameters than the plans")
        parameters = durations
    parameters = problem.stretched(parameters, durations[:, 0] / problem.times(parameters)[:, -1])
    return plans._replace(parameters=parameters).resampled(problem.horizon).posed(problem.query)
