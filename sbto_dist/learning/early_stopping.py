"""Whether training still helps, judged from polished plans alone and never from the clock."""

from typing import NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.plan.archive import CONTENDER, GOOD, Archive
from sbto_dist.plan.search import ENOUGH
from sbto_dist.solver.interior_point import Outcome

PLANS = 64
REVIEWS = 6
"""In the whole schedule."""
PATIENCE = 2
"""Training stops after this many reviews in a row with no gain."""
MORE_GOOD, CHEAPER = 0.1, 1e-3
"""A gain in the share of good plans, and in the best cost, that is more than chance."""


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
    best, routes, size = float(archive.costs[0]), archive.within(CONTENDER), archive.cost_size(outcome)
    share, median = archive.good_share(outcome), float(np.median(outcome.feasible_costs))
    if earlier is None:
        return EarlyStopping(best, routes, share, median, PATIENCE * (share >= ENOUGH), False)
    more_good = share >= earlier.good_share + MORE_GOOD or median < earlier.median - GOOD * size
    gained = more_good or best < earlier.best - CHEAPER * size or routes > earlier.routes
    share, median = (share, median) if more_good else (earlier.good_share, earlier.median)
    idle = 0 if gained else earlier.idle + 1
    return EarlyStopping(best, routes, share, median, idle, earlier.trained or gained)
