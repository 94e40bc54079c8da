"""The search's plans, along which episodes start. They lead where noise would not: up a swing, or through a door."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.control.closing import Cases, ClosedLoop
from sbto_dist.control.fleet import reached
from sbto_dist.control.motion import Held
from sbto_dist.control.tracking.chart import Chart
from sbto_dist.control.tracking.regulator import Reference, regulator, secants
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.accuracy import refining, require_accuracy, require_stability, stabilised
from sbto_dist.plan.kinds import kind_for, ladder_for
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.visiting import searched
from sbto_dist.problem import Problem
from sbto_dist.propose.codec import anchored
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.continuous import integrator_of
from sbto_dist.transcription.lifting import instances_of
from sbto_dist.transcription.plans import Plans, query_in, take

SEARCHES = 3
"""For the first query. Only the first of them is hasty."""
MOST_FAILURES = 3
SECANT, LEAST_SPREAD = 1e-3, 1e-2
"""The width of the differences, in a variable's spread; and the least of those, as a share of the largest."""


class Guides(NamedTuple):
    """Each array has the plans first."""

    places: np.ndarray
    """Of their queries, in the pool."""
    states: np.ndarray
    controls: np.ndarray
    gains: np.ndarray
    """Of a regulator that tracks the plan. The first controller is fitted to it."""

    def advice(self, places: np.ndarray, steps: np.ndarray, delays: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The regulator's controls (T, B, m) in states (T, B, n) at steps (T, B), for the plans' own queries."""
        plans = np.searchsorted(self.places, places).clip(max=len(self.places) - 1)
        last = self.controls.shape[1] - 1
        acting = np.minimum(steps + delays.astype(int), last)
        errors = x - self.states[plans, np.minimum(steps, last)]
        return self.controls[plans, acting] + np.einsum("tbmn,tbn->tbm", self.gains[plans, acting], errors)


def guides_for(
    closed: ClosedLoop, pool: Cases, config: Config, late: Callable[[], bool], warn: Callable[[str], Any]
) -> tuple[ClosedLoop, Guides | None]:
    """And the loop with an integrator under which they are true. Where things touch, the search has nothing to add."""
    problem = stabilised(closed.problem)
    if not (config.control.plans and kind_for(problem).guided):
        return closed.integrated(integrator_of(problem)), None
    queries = query_in(pool.parameters[: config.control.plans], problem.query_dim)
    try:
        problem, found = refining(problem, lambda finer: (finer, _solved(finer, queries, config, late)))
        reason = "no plan that is feasible"
    except ProblemError as error:
        found, reason = [], f"no plan ({error})"
    if not found:
        warn(f"the search found {reason}, so every episode starts at x0")
        return closed.integrated(integrator_of(problem)), None
    places, (plans, _) = concatenate(found)
    closed = closed.integrated(integrator_of(problem))
    return closed, Guides(places, plans.states, plans.controls, _gains(closed, plans))


def _gains(closed: ClosedLoop, plans: Plans) -> np.ndarray:
    """Each state and control weighs as much as any other, in its spread along the plans."""
    (count, horizon, m), n = plans.controls.shape, plans.states.shape[2]
    points = np.dstack([plans.states[:, :-1], plans.controls])
    scales = points.std(axis=(0, 1))
    scales = np.concatenate(
        [np.maximum(part, LEAST_SPREAD * (part.max() or 1.0)) for part in np.split(scales, [n])]
    )

    def advance(constants: np.ndarray, steps: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return reached(closed, x, Held(u, steps.astype(float), np.tile(constants, (len(x), 1)), x[:, :0]))[0]

    gains, efforts = np.zeros((count, horizon, m, n)), np.tile(np.eye(m), (horizon, 1, 1))
    for own, states, controls, constants in zip(gains, *plans[:2], plans.constants, strict=True):
        along = Reference(np.arange(horizon), states[:-1], controls, states[1:])
        slopes = secants(partial(advance, constants), Chart(n), along, SECANT * scales)
        own[:] = (
            regulator(slopes * scales / scales[:n, None], np.eye(n), efforts) * scales[n:, None] / scales[:n]
        )
    return gains


def _solved(
    problem: Problem, queries: np.ndarray, config: Config, late: Callable[[], bool]
) -> list[tuple[np.ndarray, Solved]]:
    """The best plan of each query that has one, with its place.

    A later query begins from the first one's plan, and is searched only if that fails. So the plans keep to one route
    where they can, as one controller must.
    """
    ladder, rng, found = ladder_for(problem, config), rng_for(config.seed, Stream.EXPANSIONS), list[Any]()
    for place, query in enumerate(queries if problem.query_dim else queries[:1]):
        tries = [_moved(ladder, found[0][1], query)] if found else []
        if not found:
            tries += [searched(ladder, query, i, rng, not i) for i in range(SEARCHES) if not (i and late())]
        elif not tries[0].outcome.feasible.any():
            tries.append(searched(ladder, query, place, rng, hasty=True))
        solved = concatenate(tries)
        require_accuracy(problem, solved, may_give_up=False)
        if not found:
            require_stability(problem, solved)
        if solved.outcome.feasible.any():
            found.append((np.array([place]), take(solved, [solved.outcome.feasible_costs.argmin()])))
        if late() or (not found and place + 1 >= MOST_FAILURES):
            break
    return found


def _moved(ladder: Ladder, solved: Solved, query: np.ndarray) -> Solved:
    return ladder.polisher.solve(
        anchored(solved.plans, query[None], instances_of(ladder.problem, query[None]))
    )
