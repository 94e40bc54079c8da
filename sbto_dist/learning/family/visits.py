"""A chunk's work. A visit polishes a query's draws, borrows plans and may search. Other draws are only retracted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.learning.family.replay_buffer import ReplayBuffer
from sbto_dist.plan.accuracy import without_false
from sbto_dist.plan.archive import GOOD
from sbto_dist.plan.polisher import Polisher
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import Proposer
from sbto_dist.propose.tree import Effort
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import CENTRED, DRAWN, RETRACTED
from sbto_dist.transcription.plans import Plans, put, take

DRAWS, BORROWED = 3, 4
"""For each visit."""
HASTY_FAILURES = 3
"""A full tree is grown for each so many hasty ones that fail."""
LANDED = 1e-2
"""The violation of a retracted draw that is learned from."""
STAGES, ROUGHLY = 5, 1e-3
"""A continuation's stages, and the tolerance of all but the last."""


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
    polisher: Polisher, proposer: Proposer, visits: Visits, draws: np.ndarray, rng: np.random.Generator
) -> Visited:
    """`draws` are (visits, DRAWS, size)."""
    problem, codec, queries = proposer.problem, proposer.codec, visits.queries
    starts = np.concatenate([draws, visits.borrowed], axis=1)
    owners = np.arange(len(queries)).repeat(starts.shape[1])
    solved = polisher.solve(proposer.plans(np.concatenate(starts), queries[owners]), DRAWN)
    costs = solved.outcome.feasible_costs.reshape(starts.shape[:2])
    unsolved = np.isinf(costs).all(axis=1) & (visits.places < 0)
    solved, owners = concatenate([(solved, owners), *_rescues(polisher, proposer, visits, unsolved, rng)])
    (plans, outcome), owners = take((solved, owners), solved.outcome.feasible)
    found = ReplayBuffer.blank(queries, len(codec.mean))
    found = found.with_plans(codec, owners, codec.encode(problem, plans), outcome.cost)
    if (filled := np.isfinite(found.costs)).any():
        kept = proposer.plans(found.points[filled], queries[np.nonzero(filled)[0]])
        found.points[filled] = codec.encode(problem, centred(polisher, kept))
    drawn, best = costs[:, :DRAWS].min(axis=1), found.costs[:, 0]
    missed = np.isinf(drawn) | (drawn > best + GOOD * np.abs(best))
    return Visited(visits.places, found._replace(missed=missed), np.isfinite(drawn))


def searched(
    polisher: Polisher, query: np.ndarray, style: int, rng: np.random.Generator, hasty: bool
) -> Solved:
    solved = polisher.explore(style, Effort(hasty=hasty), None, rng, query).solved
    assert solved is not None
    return solved


def centred(polisher: Polisher, plans: Plans) -> Plans:
    """Optima, eased away from their constraints. Those vary more smoothly, and a draw near one is still clear."""
    eased = polisher.solver.run(plans, CENTRED)
    kept = eased.outcome.violation < ROUGHLY
    return put(plans, kept, take(eased.plans, kept))


def retracted(
    polisher: Polisher, proposer: Proposer, queries: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points after a few of Newton's steps, and which have landed."""
    if not len(points):
        return points, np.zeros(0, bool)
    plans, outcome = polisher.solver.run(proposer.plans(points, queries), RETRACTED)
    landed = (outcome.violation < LANDED) & np.isfinite(outcome.cost)
    return proposer.codec.encode(proposer.problem, plans), landed


def _rescues(
    polisher: Polisher, proposer: Proposer, visits: Visits, unsolved: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[Solved, Any]]:
    """More plans, each with its visit: by continuation from the nearest query's plan, and by searching."""
    queries, config, failed = visits.queries, polisher.config, []
    count = int(config.family.expansions * len(queries) / config.sampler.chunk_size + rng.random())
    if len(rows := np.flatnonzero(unsolved)):
        origins = visits.lenders[rows]
        plans = proposer.plans(visits.borrowed[rows, 0], origins)
        for stage in range(1, STAGES + 1):
            between = queries[rows] - (1 - stage / STAGES) * (queries[rows] - origins)
            options = DRAWN._replace(tolerance=polisher.options.tolerance if stage == STAGES else ROUGHLY)
            starts = anchored(plans, between, proposer.problem.instances(between))
            plans, outcome = without_false(proposer.problem, polisher.solver.optimize(starts, options))
        unsolved = put(unsolved, rows, ~outcome.feasible)
        yield Solved(plans, outcome), rows
    # The searches go to queries that have no plan, and then to any, in case a better route is unknown.
    for row in np.lexsort((rng.random(len(queries)), ~unsolved))[: count + count * unsolved.any()]:
        solved = searched(polisher, queries[row], int(rng.integers(1000)), rng, hasty=True)
        failed += [row] * bool(unsolved[row] and not solved.outcome.feasible.any())
        yield solved, np.full(len(solved.outcome.cost), row)
    for row in failed[: len(failed) // HASTY_FAILURES]:
        solved = searched(polisher, queries[row], int(rng.integers(1000)), rng, hasty=False)
        yield solved, np.full(len(solved.outcome.cost), row)
