"""A chunk's work. A visit polishes a query's draws, borrows plans and may search. Other draws are only retracted."""

from typing import Any, NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.learning.family.replay_buffer import ReplayBuffer
from sbto_dist.plan.archive import GOOD
from sbto_dist.plan.kinds import VISIT
from sbto_dist.plan.ladder import Ladder, climb
from sbto_dist.plan.visiting import ROUGHLY, Tour
from sbto_dist.propose.conditional import QuerySampler
from sbto_dist.solver.options import CENTRED, DRAWN, RETRACTED
from sbto_dist.transcription.plans import Plans, put, take

DRAWS, BORROWED = 3, 4
"""For each visit."""
HASTY_FAILURES = 3
"""A full tree is grown for each so many hasty ones that fail."""
LANDED = 1e-2
"""The violation of a retracted draw that is learned from."""


class Visits(NamedTuple):
    """A chunk's task. Each array has the visits first."""

    chunk: Any
    queries: np.ndarray
    places: np.ndarray
    """In the replay buffer; -1 for a query that is new."""
    borrowed: np.ndarray
    """Plans of nearby queries, the first of which is the nearest."""
    lenders: np.ndarray
    """That nearest query."""
    retracting: Any
    """The share of the chunk's work that goes to retracted draws instead."""


class Visited(NamedTuple):
    places: np.ndarray
    found: ReplayBuffer
    solved: np.ndarray
    """Whether the sampler's own draws led to a feasible plan."""


def visit(
    ladder: Ladder, sampler: QuerySampler, visits: Visits, draws: np.ndarray, rng: np.random.Generator
) -> Visited:
    """`draws` are (visits, DRAWS, size)."""
    problem, codec, queries, config = sampler.problem, sampler.codec, visits.queries, ladder.config
    starts = np.concatenate([draws, visits.borrowed], axis=1)
    owners = np.arange(len(queries)).repeat(starts.shape[1])
    solved = ladder.polisher.solve(sampler.plans(np.concatenate(starts), queries[owners]), DRAWN)
    costs = solved.outcome.feasible_costs.reshape(starts.shape[:2])
    unsolved = np.isinf(costs).all(axis=1) & (visits.places < 0)
    searches = int(config.family.expansions * len(queries) / config.sampler.chunk_size + rng.random())
    lent = sampler.plans(visits.borrowed[:, 0], visits.lenders) if unsolved.any() else None
    tour = climb(VISIT, Tour(ladder, rng, queries, unsolved, searches, HASTY_FAILURES, lent))
    solved, owners = concatenate([(solved, owners), *tour.found])
    (plans, outcome), owners = take((solved, owners), solved.outcome.feasible)
    found = ReplayBuffer.blank(queries, len(codec.mean))
    found = found.with_plans(codec, owners, codec.encode(problem, plans), outcome.cost)
    if (filled := np.isfinite(found.costs)).any():
        kept = sampler.plans(found.points[filled], queries[np.nonzero(filled)[0]])
        found.points[filled] = codec.encode(problem, centred(ladder, kept))
    drawn, best = costs[:, :DRAWS].min(axis=1), found.costs[:, 0]
    missed = np.isinf(drawn) | (drawn > best + GOOD * np.abs(best))
    return Visited(visits.places, found._replace(missed=missed), np.isfinite(drawn))


def centred(ladder: Ladder, plans: Plans) -> Plans:
    """Optima, eased away from their constraints. Those vary more smoothly, and a draw near one is still clear."""
    eased = ladder.polisher.solver.run(plans, CENTRED)
    kept = eased.outcome.violation < ROUGHLY
    return put(plans, kept, take(eased.plans, kept))


def retracted(
    ladder: Ladder, sampler: QuerySampler, queries: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points after a few of Newton's steps, and which have landed."""
    if not len(points):
        return points, np.zeros(0, bool)
    plans, outcome = ladder.polisher.solver.run(sampler.plans(points, queries), RETRACTED)
    landed = (outcome.violation < LANDED) & np.isfinite(outcome.cost)
    return sampler.codec.encode(sampler.problem, plans), landed
