"""An epoch's work goes to retraction while the draws are infeasible, and to visits while their routes are poor."""

from typing import NamedTuple

import numpy as np

from sbto_dist.config import Config

RETRACTIONS = 16
"""The draws that are retracted in place of one visit."""
FEWEST_VISITS = 1 / 16
"""Of a chunk's. They measure what fails."""
FEWEST_ANCHORS = 0.1
"""Of a minibatch."""
REMEMBERED = 200
"""The new queries over which the failures are averaged."""
TOLERATED = 0.01
"""This share of each kind of failure is always assumed, so that two small shares are not compared."""
POOR_WEIGHT = 3.0
"""A poor route counts for more than an infeasible draw, as retracted draws favour routes that are easy to repair."""


class Failures(NamedTuple):
    """Counts among the latest new queries that have a plan."""

    infeasible: float = 0.1
    """The draws are taken to be so, but only until the first visits."""
    poor: float = 0.0
    """The draws led to a plan, but another was much cheaper."""
    queries: float = 0.1

    def after(self, infeasible: int, poor: int, queries: int) -> "Failures":
        kept = np.exp(-queries / REMEMBERED)
        return Failures(
            *(kept * old + new for old, new in zip(self, (infeasible, poor, queries), strict=True))
        )


def retracting(config: Config, failures: Failures) -> float:
    """The share of the work that goes to retracted draws."""
    if config.family.matching != "both":
        return float(config.family.matching == "adjoint")
    floor = TOLERATED * failures.queries
    return (failures.infeasible + floor) / (failures.infeasible + POOR_WEIGHT * failures.poor + 2 * floor)


def visits(config: Config, share: float) -> int:
    """In a chunk."""
    return int(np.ceil(max(1 - share, FEWEST_VISITS) * config.sampler.chunk_size))


def retractions(config: Config, share: float) -> int:
    """In a chunk."""
    return RETRACTIONS * round(share * config.sampler.chunk_size)


def anchors(config: Config, share: float) -> int:
    """In a minibatch."""
    return round(max(1 - share, FEWEST_ANCHORS) * config.family.batch_size)
