"""What failing and missing a constraint cost, and how a trial is marked by those prices."""

from typing import Any, NamedTuple

import numpy as np

from sbto_dist.control.plant import Plant
from sbto_dist.control.trial import Trial
from sbto_dist.learning.controller.critic import MARGIN, Prices

DEARER = 0.5
"""Failing costs more than the dearest step by this share of the steps' spread."""
FORGETTING = 0.005
"""The share by which the price of failing falls toward an epoch's own estimate, where that is lower."""
SPARE = MARGIN / 2
"""A trial misses an inequality if it has less room than this. Else its price would rest where the trial's worst episode
just grazes it, and a rarer plant would cross."""
LUCK = 1.5
"""An earlier controller is kept only if it is better by so many standard errors. One fall more is mostly luck."""
RISE, MOST_RISES = 2.0, 8
"""A constraint's price grows by this factor after each trial that misses it, so many times at most."""
NEAR_ENOUGH, DEAR_ENOUGH = 0.01, 0.3
"""No controller meets an equality exactly. Its price rests once the mean miss is this share of its scale, or costs
this share of the first price."""


class Marks(NamedTuple):
    """Of a trial. Each array has its episodes first."""

    costs: Any
    lost: Any
    """The steps that a failure cut off, counting the one at which it came."""
    misses: Any
    """The worst of each constraint, in its own scale."""

    def scores(self, prices: Prices) -> np.ndarray:
        """The lower the better."""
        failures = self.lost * prices.failure + (self.lost > 0) * prices.unfinished
        return self.costs + failures + self.misses @ prices.constraints

    def mean_score(self, prices: Prices) -> float:
        """Infinite in place of NaN."""
        return float(np.nan_to_num(self.scores(prices).mean(), nan=np.inf))

    def is_worse(self, earlier: "Marks", prices: Prices) -> bool:
        excess = self.scores(prices) - earlier.scores(prices)
        return not excess.mean() <= LUCK * excess.std() / len(excess) ** 0.5

    def metrics(self, strict: np.ndarray) -> dict[str, Any]:
        missed = (self.misses[:, strict] > 0).any(axis=1)
        return {
            "trial_cost": self.costs.mean(),
            "trial_failed": np.mean(self.lost > 0),
            "trial_missed": missed.mean(),
        }


def marks_of(plant: Plant, row_scales: np.ndarray, trial: Trial, worst_rows: np.ndarray) -> Marks:
    scaled = np.maximum(worst_rows / row_scales + SPARE * plant.strict, 0.0)
    misses = [scaled[:, plant.owners == place].max(axis=1) for place in range(len(plant.blocks))]
    lost = trial.failed * (trial.controls.shape[1] - trial.lengths + 1)
    return Marks(trial.costs, lost, np.column_stack([scaled[:, :0], *misses]))


def with_costs(prices: Prices, costs: np.ndarray, final_costs: np.ndarray) -> Prices:
    """Failing is dearer than nearly any step that is seen, by their spread, so it never pays to end an episode."""

    def dear(price: float, values: np.ndarray, otherwise: float) -> float:
        low, high = np.quantile(values, [0.01, 0.99])
        seen = high + (DEARER * (high - low) or otherwise)
        return float(seen if seen > price or not price else price + FORGETTING * (seen - price))

    if not len(costs):
        return prices
    failure = dear(prices.failure, costs, 1.0)
    return prices._replace(failure=failure, unfinished=dear(prices.unfinished, final_costs, 0.0))


def with_trial(prices: Prices, first: Prices, strict: np.ndarray, marks: Marks) -> Prices:
    mean = marks.misses.mean(axis=0)
    loose = (mean > NEAR_ENOUGH) & (mean * prices.constraints < DEAR_ENOUGH * first.constraints)
    missed = np.where(strict, marks.misses.max(axis=0) > 0, loose)
    return prices._replace(
        constraints=np.minimum(prices.constraints * RISE**missed, first.constraints * RISE**MOST_RISES)
    )
