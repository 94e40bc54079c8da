"""The rungs of a problem that declares its configuration space: paths, and the solver on those."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.ladder import Attempt, Rung, climb
from sbto_dist.plan.opening import in_scales_of
from sbto_dist.problem.constraints import Throughout
from sbto_dist.problem.space import StepGrid
from sbto_dist.propose.journeys import journey_of
from sbto_dist.propose.proposal import Proposer
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import BENT, SolverOptions
from sbto_dist.transcription.plans import Plans, take

BOLD = SolverOptions(
    gap=0.4, push=0.05, regularisation=0.03, penalty=3.0, tolerance=2e-3, iterations=100, patience=40
)
LEAN = BOLD._replace(gap=0.1, penalty=10.0, curved=-np.inf)
"""With no curvature an iteration takes a third less time, and one path in ten fails."""
PATIENT = BOLD._replace(gap=0.1, push=1e-3, regularisation=10.0, penalty=100.0, iterations=200, patience=100)
"""Short first steps keep a path on its side of a thin obstacle."""
AS_QUICK, AS_QUICK_KEEPING, AS_QUICK_IN_LEGS = 1.01, 1.06, 1.6
"""Of the least time, which knows only the joints' own limits. Torques cost a little more, and straight ends much."""
CLIMBS = 3
"""Of a solve's opening, each with new angles for a pose. A solve has time for more than the first that succeeds."""


def motions(
    propose: Proposer, options: SolverOptions, when: Callable[[Attempt], bool] = Attempt.unsolved
) -> Rung[Attempt]:
    """It is not taken once the trees have found no path."""

    def solve(at: Attempt, guesses: Plans) -> Solved:
        """As many at a time as the solver takes, until one is as quick as can be."""
        parts, size, enough = list[Solved](), at.solver.queue, AS_QUICK * at.prompt.journey.least_time
        for first in range(0, len(guesses.states), size):
            parts.append(
                at.solver.run(take(guesses, slice(first, first + size)), options._replace(enough=enough))
            )
            done = (solved := concatenate(parts)).outcome.converged & solved.outcome.feasible
            if np.any(solved.outcome.cost[done] <= enough):
                break
        return take(solved, done) if done.any() else at.solver.tightened(solved, options)

    return Rung(lambda at: at.solving(propose(at.prompt), solve), lambda at: when(at) and not parted(at))


def slow(at: Attempt) -> bool:
    journey = at.prompt.journey
    kept = any(type(each) is Throughout for each in journey.problem.constraints)
    allowed = near_the_least(journey.declared.grid, AS_QUICK_KEEPING if kept else AS_QUICK)
    return at.unsolved() or at.plans.outcome.feasible_costs.min() > allowed * journey.least_time


def near_the_least(grid: StepGrid, in_one_leg: float) -> float:
    """The factor on its least time within which a motion leaves nothing to look for."""
    return AS_QUICK_IN_LEGS if len(grid.legs) > 1 else in_one_leg


def parted(at: Attempt) -> bool:
    return bool(at.blame and at.blame.distance)


def to_optima(rungs: tuple[Rung[Attempt], ...], at: Attempt) -> Attempt:
    """Those rungs as a solve's opening, whose plans are to be optima to the run's own tolerance."""
    space, found, scaled = at.ladder.problem.space, list[Solved](), None
    for _ in range(CLIMBS * bool(at.ladder.config.search.rounds)):
        if not (space and (journey := journey_of(at.prompt))):
            break
        straight: Any = journey.along(
            journey.searched(lambda start, goals: [np.array([start, goals[0]])])
        ).guesses
        scaled = scaled or in_scales_of(at, straight.posed(at.query), space.sizes)
        if (
            moved := climb(rungs, scaled._replace(prompt=scaled.prompt._replace(journey=journey)))
        ).unsolved():
            break
        found.append(take(moved.plans, moved.plans.outcome.feasible))
        if found[-1].outcome.cost.min() <= AS_QUICK * journey.least_time:
            break
    if not (found and scaled):
        return at
    options = at.ladder.options._replace(**BENT)
    settled = scaled._replace(solved=scaled.solver.optimize(concatenate(found).plans, options))
    return at if settled.unsolved() else settled
