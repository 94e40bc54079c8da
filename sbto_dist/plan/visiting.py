"""The rungs for some of a family's queries at once, in training."""

from typing import NamedTuple

import numpy as np

from sbto_dist.plan.accuracy import without_false
from sbto_dist.plan.ladder import Ladder, climb
from sbto_dist.propose.codec import anchored
from sbto_dist.propose.proposal import Effort
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import DRAWN
from sbto_dist.transcription.lifting import instances_of
from sbto_dist.transcription.plans import Plans, put, take

STAGES, ROUGHLY = 5, 1e-3
"""A continuation's stages, and the tolerance of all but the last."""


class Tour(NamedTuple):
    """What these rungs pass on."""

    ladder: Ladder
    rng: np.random.Generator
    queries: np.ndarray
    needy: np.ndarray
    """Which of them still want a plan."""
    searches: int = 1
    thrift: int = 1
    """A full tree is grown for each so many hasty ones that fail."""
    lent: Plans | None = None
    """For each, a plan of the nearest query that has one."""
    found: tuple[tuple[Solved, np.ndarray], ...] = ()
    """Each plan with the place of its query."""
    failed: tuple[int, ...] = ()

    def can_continue(self) -> bool:
        return self.lent is not None and bool(self.needy.any())

    def searching(self, row: int, hasty: bool) -> "Tour":
        solved = searched(self.ladder, self.queries[row], int(self.rng.integers(1000)), self.rng, hasty)
        failed = (row,) * bool(self.needy[row] and not solved.outcome.feasible.any())
        found = solved, np.full(len(solved.outcome.cost), row)
        return self._replace(found=(*self.found, found), failed=self.failed + failed)


def searched(ladder: Ladder, query: np.ndarray, number: int, rng: np.random.Generator, hasty: bool) -> Solved:
    return climb(
        ladder.kind.new_query, ladder.attempt(rng, query, number=number, effort=Effort(hasty=hasty))
    ).plans


def continuation(at: Tour) -> Tour:
    """From the nearest query's plan, by way of queries in between."""
    problem, rows = at.ladder.problem, np.flatnonzero(at.needy)
    plans, queries = take(at.lent, rows), at.queries[rows]
    ways = queries - plans.queries
    for stage in range(1, STAGES + 1):
        between = queries - (1 - stage / STAGES) * ways
        options = DRAWN._replace(tolerance=at.ladder.options.tolerance if stage == STAGES else ROUGHLY)
        starts = anchored(plans, between, instances_of(problem, between))
        plans, outcome = without_false(problem, at.ladder.polisher.solver.optimize(starts, options))
    return at._replace(
        needy=put(at.needy, rows, ~outcome.feasible), found=(*at.found, (Solved(plans, outcome), rows))
    )


def hasty_trees(at: Tour) -> Tour:
    """For queries that have no plan, and then for any, in case a better route is unknown."""
    for row in np.lexsort((at.rng.random(len(at.queries)), ~at.needy))[: at.searches * (1 + at.needy.any())]:
        at = at.searching(row, hasty=True)
    return at


def full_trees(at: Tour) -> Tour:
    for row in at.failed[: len(at.failed) // at.thrift]:
        at = at.searching(row, hasty=False)
    return at
