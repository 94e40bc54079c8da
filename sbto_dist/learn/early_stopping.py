"""Whether training still helps, judged from polished plans alone and never from the clock."""

from typing import NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.plan.archive import CONTENDER, Archive
from sbto_dist.solver.interior_point import Outcome

PLANS = 64
REVIEWS = 6
"""In the whole schedule."""
PATIENCE = 2
"""Training stops after this many reviews in a row with no gain."""
GOOD = 0.05
"""A plan is good if it is within this share of the best cost."""
ENOUGH = 1 / 3
"""If this share of the untrained plans is good, the best is found so often that nothing is trained."""


class EarlyStopping(NamedTuple):
    best: float
    routes: int
    """That are contenders."""
    good_share: float
    median: float
    """These two are of the last review that improved them."""
    idle: int
    """Reviews since the last gain."""
    trained: bool
    """Whether any review has shown the sampler to be better than the guesses."""

    @property
    def stop(self) -> bool:
        return self.idle >= PATIENCE


def is_due(config: Config, epochs_done: int) -> bool:
    return epochs_done % max((config.schedule_epochs or config.epochs) // REVIEWS, 1) == 0


def reviewed(earlier: EarlyStopping | None, outcome: Outcome, archive: Archive) -> EarlyStopping:
    """A gain is a better plan, a new route, or more good plans. The `archive` has seen these plans."""
    found, best, routes = outcome.feasible_costs, float(archive.costs[0]), archive.within(CONTENDER)
    # A best cost of about zero sets no scale, so then the guesses' costs do.
    first = np.abs(outcome.first_cost)
    size = max(
        abs(best), 1e-6 * float(np.median(first[np.isfinite(first)])) if np.isfinite(first).any() else 0.0
    )
    share, median = float(np.mean(found <= best + GOOD * size)), float(np.median(found))
    if earlier is None:
        return EarlyStopping(best, routes, share, median, PATIENCE * (share >= ENOUGH), False)
    more_good = share >= earlier.good_share + 0.1 or median < earlier.median - GOOD * size
    gained = more_good or best < earlier.best - 1e-3 * size or routes > earlier.routes
    share, median = (share, median) if more_good else (earlier.good_share, earlier.median)
    return EarlyStopping(
        best, routes, share, median, 0 if gained else earlier.idle + 1, earlier.trained or gained
    )
