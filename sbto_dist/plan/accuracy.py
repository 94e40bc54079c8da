"""Whether plans are true in continuous time, and which integrator would make them so.

A search that finds cheap plans also finds the integrator's errors. Where the integrator is ours to choose, a plan that
is grossly false counts as not feasible, and work that needs a finer integrator raises `TooCoarse`, to be done again.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sbto_dist.plan.routes import originals
from sbto_dist.problem import Problem
from sbto_dist.problem.integrators import Integrator, amplification
from sbto_dist.problem.ode import Ode
from sbto_dist.propose.guesses import parameters_at
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.continuous import (
    Errors,
    Replay,
    eigenvalues,
    ode_of,
    rough_errors,
    with_integrator,
)
from sbto_dist.transcription.model import control_bounds
from sbto_dist.transcription.plans import Plans, take

R = TypeVar("R")

TRUE = 5e-4
"""The drift of a true plan. It is half of the 0.1% that is promised, since it is an estimate."""
GROSS = 0.1
"""A plan that is further off is no approximation of a true one."""
ROUGHNESS = 30.0
"""The factor by which a rough estimate may fall short. The last check takes none, so it catches the rest."""
MARGIN = 3.0
"""A finer integrator is to be this much better than it must, since the plans will change."""
SUBSTEPS = {"rk4": (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64), "implicit": (1, 2, 3, 4, 6, 8, 12, 16)}
"""Each is written out in the kernels, so more would take minutes to compile."""
WORK = {"rk4": 1.0, "implicit": 4.0}
"""Of a substep."""
STABLE, STIFF = 2.5, 8.0
"""In eigenvalues times the step. RK4 is stable a little beyond the first; past the second, it is the dearer method."""
SECOND_LOOK = 4
"""The substeps for a problem that has true plans, and a cheaper one that is grossly false."""
COPY = 1e-3
"""Plans that are this close, in each variable's spread, have the same error."""


class TooCoarse(Exception):
    def __init__(self, finer: Integrator) -> None:
        super().__init__(finer)
        self.finer = finer


def refining(subject: Any, work: Callable[[Any], R]) -> R:
    """`work(subject)`, with a finer integrator each time that it asks for one."""
    while True:
        try:
            return work(subject)
        except TooCoarse as coarse:
            subject = with_integrator(subject, coarse.finer)


def stabilised(problem: Any) -> Any:
    """With an integrator that follows the modes of the dynamics at the start, if the first one is far from it."""
    if not ((found := ode_of(problem)) and found.refinable):
        return problem
    low, high = problem.parameter_bounds or np.zeros((2, 0))
    idle = np.clip(0.0, *control_bounds(problem))
    start = Plans(np.tile(problem.x0, (1, 2, 1)), idle[None, None], np.clip(0.0, low, high)[None])
    modes = longer = eigenvalues(found, start)
    if np.any(low < high):
        # The first guesses try long durations too, and one that blows up there spoils the scales of all.
        longer = eigenvalues(
            found, start._replace(parameters=parameters_at(low, high, np.ones((1, len(low)))))
        )

    def error(integrator: Integrator) -> float:
        """A mode's error adds up over the steps that it lasts."""
        with np.errstate(all="ignore"):
            lasting = np.where(
                modes.real < 0, np.minimum(-1 / np.expm1(modes.real), problem.horizon), problem.horizon
            )
            missed = np.abs(amplification(integrator, modes) - np.exp(modes)) / np.exp(
                np.maximum(modes.real, 0)
            )
        return float(np.max(missed * np.where(modes.real > 1e-3, 1, lasting), initial=0.0))

    blows_up = found.integrator.method == "rk4" and np.any(longer.real < -STIFF * found.integrator.substeps)
    if not (blows_up or error(found.integrator) > GROSS):
        return problem
    fit = _fit_integrators(found, longer)
    return with_integrator(problem, next((each for each in fit if error(each) <= TRUE / 2), fit[-1]))


def integration_errors(found: Ode, solved: Solved, harmless: float = 0.0) -> Errors:
    """For each plan; NaN for one that is not feasible. A rough estimate will do if it is far below `harmless`."""
    errors, usable = np.full((len(solved.outcome.cost), 2), np.nan), np.flatnonzero(solved.outcome.feasible)
    if len(usable):
        plans, costs = take((solved.plans, solved.outcome.cost), usable)
        variables = np.concatenate([plans.states[:, 1:], plans.controls], axis=2)
        distinct, places = np.unique(originals(variables, costs, COPY), return_inverse=True)
        each, sizes = np.full((len(distinct), 2), np.inf), _cost_sizes(solved.outcome)[usable[distinct]]
        if harmless:
            each[:] = rough_errors(found, take(plans, distinct), sizes)[:, None]
        for row in np.flatnonzero(~(ROUGHNESS * each[:, 0] < harmless)):
            each[row] = _replay(found, solved, usable[distinct[row]]).errors(found.integrator)
        errors[usable] = each[places]
    return Errors(*errors.T)


def is_gross(errors: Errors) -> Any:
    return np.minimum(errors.drift, errors.steps) > GROSS


def without_false(problem: Problem, solved: Solved, errors: Errors | None = None) -> Solved:
    """The plans, of which those that only our own integrator takes for feasible are flagged."""
    if not ((found := ode_of(problem)) and found.refinable):
        return solved
    false, outcome = is_gross(errors or integration_errors(found, solved, GROSS)), solved.outcome
    status = np.where(false, Status.INACCURATE, outcome.status)
    return solved._replace(outcome=outcome._replace(feasible=outcome.feasible & ~false, status=status))


def require_accuracy(
    problem: Problem,
    solved: Solved,
    best: float = np.inf,
    allowed: float = TRUE,
    may_give_up: bool = True,
    roughly: bool = False,
) -> None:
    """Raise `TooCoarse` if a finer integrator would help these plans, which have been through `without_false`.

    `best` is the cost of the cheapest plan that is known besides.
    """
    if not ((found := ode_of(problem)) and found.refinable):
        return
    outcome, integrator = solved.outcome, found.integrator
    best, false = min(best, outcome.feasible_costs.min()), outcome.status == Status.INACCURATE
    drifts = np.where(outcome.feasible, integration_errors(found, solved, allowed * roughly).drift, 0.0)
    if drifts.max() > allowed:
        _refine_for(found, solved, int(drifts.argmax()), allowed)
    elif best == np.inf and false.any():
        _refine_for(found, solved, int(np.where(false, outcome.cost, np.inf).argmin()), allowed)
        if may_give_up:
            raise TooCoarse(integrator._replace(last_resort=True))
    # It may be the shadow of a true plan. But a search can find new ones for ever, so it is looked into only once.
    if np.any(false & (outcome.cost < best)) and integrator.substeps < SECOND_LOOK:
        raise TooCoarse(integrator._replace(substeps=SECOND_LOOK))


def require_stability(problem: Problem, failed: Solved) -> None:
    """Raise `TooCoarse` if the integrator may be why none of these plans is feasible."""
    found, violations = ode_of(problem), np.nan_to_num(failed.outcome.violation, nan=np.inf)
    if found and found.refinable and not failed.outcome.feasible.any():
        nearest = int(violations.argmin())
        if is_gross(_replay(found, failed, nearest).errors(found.integrator)):
            _refine_for(found, failed, nearest, TRUE)


def accuracy_warnings(found: Ode, errors: Errors, feasible: np.ndarray, best: int) -> list[str]:
    off = feasible & (errors.drift > 2 * TRUE if found.choices else is_gross(errors))
    if not off.any():
        return []
    which = "the best plan is" if off[best] else f"{off.sum()} of the plans, but not the best, are"
    size = errors.drift[best] if off[best] else errors.drift[off].max()
    by = f"by {100 * size:.2g}% of a state's range" if size < 1 else "by more than a state's range"
    advice = "Take more steps, or look for a jump or a blow-up in the dynamics"
    if not found.choices:
        advice = "Raise substeps, or leave it and method out of from_ode"
    return [f"{which} off {by} in continuous time, with the integrator ({found.integrator}). {advice}"]


def _replay(found: Ode, solved: Solved, index: int) -> Replay:
    return Replay(found, take(solved.plans, [index]), _cost_sizes(solved.outcome)[index])


def _cost_sizes(outcome: Outcome) -> np.ndarray:
    """A cost of about zero sets no scale, so then the first cost of its start does."""
    cost, first = np.nan_to_num(np.abs([outcome.cost, outcome.first_cost]))
    return cost + 1e-6 * first


def _refine_for(found: Ode, solved: Solved, index: int, allowed: float) -> None:
    """Raise `TooCoarse` with the quickest integrator under which this plan is true, or else much truer."""
    replay, drifts = _replay(found, solved, index), {}
    for integrator in _fit_integrators(found, eigenvalues(found, take(solved.plans, [index]))):
        if _work(integrator) > _work(found.integrator):
            drifts[integrator] = replay.errors(integrator).drift
            if drifts[integrator] <= allowed / MARGIN:
                raise TooCoarse(integrator)
    least = min(drifts.values(), default=np.inf)
    if least < replay.errors(found.integrator).drift / 2:
        raise TooCoarse(next(integrator for integrator, drift in drifts.items() if drift <= 1.5 * least))


def _fit_integrators(found: Ode, modes: np.ndarray) -> list[Integrator]:
    """Those that suit dynamics with these eigenvalues, the quickest first."""
    fastest, stiff = np.abs(modes).max(initial=0.0), np.any(modes.real < -STIFF)
    fit = [
        Integrator("rk4", count)
        for count in SUBSTEPS["rk4"]
        if "rk4" in found.choices and fastest <= STABLE * count
    ]
    if stiff or not fit or found.integrator.method == "implicit":
        fit += [Integrator("implicit", count) for count in SUBSTEPS["implicit"]]
    return sorted(fit, key=_work)


def _work(integrator: Integrator) -> float:
    return WORK[integrator.method] * integrator.substeps
