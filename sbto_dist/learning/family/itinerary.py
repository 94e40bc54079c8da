"""The queries that a chunk visits next. A worker draws them and finds their neighbours; the learner lends plans."""

from typing import Any, NamedTuple

import numpy as np

from sbto_dist.learning.family.neighbours import nearest
from sbto_dist.learning.family.replay_buffer import ReplayBuffer
from sbto_dist.learning.family.visits import BORROWED
from sbto_dist.propose.codec import Codec
from sbto_dist.transcription.lifting import ParametricProblem

REVISITS, LINE_UP = 0.25, 6
"""This share of the visits goes to stored queries, each the one of so many that costs most beside its neighbours."""
NEIGHBOURS = 12
"""Plans are borrowed from the nearest query, and from any of this many."""


class Directory(NamedTuple):
    """What workers are told of the replay buffer. That only grows, so the places in an old one stay right."""

    conditions: np.ndarray
    costs: np.ndarray
    """Of each query's best plan."""

    def nearest(self, conditions: np.ndarray) -> np.ndarray:
        """(len(conditions), NEIGHBOURS + 1): the places of the stored queries that are nearest to each, in order."""
        stored, count = len(self.costs), NEIGHBOURS + 1
        return nearest(self.conditions, conditions, min(count, stored))[:, np.arange(count) % stored]


class Itinerary(NamedTuple):
    """Enough for the most visits that a chunk can have. The learner's arrays have the chunks first."""

    suspects: Any
    """The places of stored queries."""
    around: Any
    """Their neighbours, from themselves on."""
    fresh: Any
    """New queries."""
    beside: Any

    @classmethod
    def of(cls, saved: dict[str, np.ndarray]) -> "Itinerary":
        """Small chunks have no suspects, and an array with no entries is not stored."""
        none = saved["beside"][:, :0]
        return cls(**{"suspects": none[..., 0], "around": none} | saved)


def itinerary(
    problem: ParametricProblem, codec: Codec, directory: Directory, visits: int, rng: np.random.Generator
) -> Itinerary:
    line_ups = rng.integers(len(directory.costs), size=int(REVISITS * visits) * LINE_UP)
    fresh = np.array([problem.draw(rng) for _ in range(visits - len(line_ups) // LINE_UP)])
    both = directory.nearest(np.vstack([directory.conditions[line_ups], codec.conditions(fresh)]))
    around, beside = np.split(both, [len(line_ups)])
    costs = directory.costs[around[:, :LINE_UP]]
    suspects = (costs[:, 0] - costs.min(axis=1)).reshape(-1, LINE_UP).argmax(axis=1)
    suspects += LINE_UP * np.arange(len(suspects))
    return Itinerary(line_ups[suspects], around[suspects], fresh, beside)


def with_loans(
    buffer: ReplayBuffer, chunks: Itinerary, visits: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """The queries, places, borrowed plans and lenders of so many `Visits` for each chunk."""
    old = int(REVISITS * visits)
    suspects, fresh, turn = chunks.suspects[:, :old], chunks.fresh[:, : visits - old], np.arange(BORROWED)
    places = np.hstack([suspects, np.full(fresh.shape[:2], -1)])
    near = np.hstack([chunks.around[:, :old], chunks.beside[:, : visits - old]])
    # A stored query is its own nearest. The first loan is the nearest's best plan, and the last is of any route.
    ranks = (places >= 0)[..., None] + rng.integers(NEIGHBOURS, size=(*places.shape, BORROWED)) * (turn > 0)
    lenders = np.take_along_axis(near, ranks, 2)
    routes = rng.integers(np.isfinite(buffer.costs[lenders]).sum(axis=3)) * (turn == BORROWED - 1)
    queries = np.hstack([buffer.queries[suspects], fresh])
    return queries, places, buffer.points[lenders, routes], buffer.queries[lenders[..., 0]]
