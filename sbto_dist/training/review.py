"""Whether training still helps, judged from polished plans alone and never from the clock."""

from typing import NamedTuple

import numpy as np

from sbto_dist.optimize.local import Solved
from sbto_dist.optimize.routes import find_routes
from sbto_dist.training.config import Config
from sbto_dist.training.result import Result
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.plans import Plans, take

PLANS = 64
REVIEWS = 6
"""In the whole schedule."""
PATIENCE = 2
"""Training stops after this many reviews in a row with no gain."""
GOOD = 0.05
"""A plan is good if it is within this share of the best cost."""
ENOUGH = 1 / 3
"""If this share of the untrained plans is good, the best is found so often that nothing is trained."""
CONTENDER = 0.5
"""A route counts if it is within this share of the best cost."""


class Review(NamedTuple):
    plans: Plans
    """The best one seen of each route that counts, cheapest first."""
    costs: np.ndarray
    good_share: float
    median: float
    """These two are of the last review that improved them."""
    idle: int
    """Reviews since the last gain."""
    trained: bool
    """Whether any review has shown the sampler to be better than the guesses."""

    @classmethod
    def of(cls, result: Result) -> "Review":
        """A finished run's routes, for a warm start."""
        leaders = np.array([route.best for route in result.routes])
        return cls(take(result.plans, leaders), result.costs[leaders], 0.0, np.inf, 0, False)

    @property
    def stop(self) -> bool:
        return self.idle >= PATIENCE


def is_due(config: Config, epochs_done: int) -> bool:
    return epochs_done % max((config.schedule_epochs or config.epochs) // REVIEWS, 1) == 0


def reviewed(model: Model, earlier: Review | None, solved: Solved, temperature: float) -> Review | None:
    """A gain is a better plan, a new route, or more good plans. None until some plan is feasible."""
    feasible = solved.outcome.feasible
    found = np.where(feasible, solved.outcome.cost, np.inf)
    plans, costs = take(solved.plans, feasible), found[feasible]
    if earlier is not None:
        plans = Plans(*map(np.concatenate, zip(earlier.plans, plans, strict=True)))
        costs = np.concatenate([earlier.costs, costs])
    if not len(costs):
        return None
    best = costs.min()
    # A best cost of about zero sets no scale, so then the guesses' costs do.
    first = np.abs(solved.outcome.first_cost)
    size = max(
        abs(best), 1e-6 * float(np.median(first[np.isfinite(first)])) if np.isfinite(first).any() else 0.0
    )
    order = np.argsort(costs, kind="stable")[: np.sum(costs <= best + CONTENDER * size)]
    plans, costs = take(plans, order), costs[order]
    leaders = np.sort(
        np.unique(find_routes(model, plans.seen, plans.controls, costs, temperature), return_index=True)[1]
    )
    share, median = float(np.mean(found <= best + GOOD * size)), float(np.median(found))
    if earlier is None:
        return Review(
            take(plans, leaders), costs[leaders], share, median, PATIENCE * (share >= ENOUGH), False
        )
    more_good = share >= earlier.good_share + 0.1 or median < earlier.median - GOOD * size
    gained = more_good or best < earlier.costs[0] - 1e-3 * size or len(leaders) > len(earlier.costs)
    share, median = (share, median) if more_good else (earlier.good_share, earlier.median)
    idle = 0 if gained else earlier.idle + 1
    return Review(take(plans, leaders), costs[leaders], share, median, idle, bool(earlier.trained or gained))
