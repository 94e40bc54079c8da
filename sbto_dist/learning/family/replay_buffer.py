"""The best polished plans of each training query: what the bridge is fitted to."""

from typing import NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.propose.codec import Codec
from sbto_dist.transcription.plans import put, take

ROUTES = 3
"""Kept for a query."""
APART = 0.25
"""Plans that are further apart, in the root mean square of their variables' spreads, count as two routes."""
SOFTNESS = 0.05
"""A route's weight falls by e for each such share of the best cost that it is dearer."""
EMPHASIS = 4
"""A query that was missed is learned from this many times as often."""


class ReplayBuffer(NamedTuple):
    queries: np.ndarray
    points: np.ndarray
    """(queries, ROUTES, size), cheapest first."""
    costs: np.ndarray
    """Infinite for an empty place."""
    missed: np.ndarray
    """Whether the sampler's draws fell short of the best plan, at the query's last visit."""

    @classmethod
    def blank(cls, queries: np.ndarray, size: int) -> "ReplayBuffer":
        count = len(queries)
        points = np.zeros((count, ROUTES, size), np.float32)
        return cls(queries, points, np.full((count, ROUTES), np.inf), np.zeros(count, bool))

    def with_plans(
        self, codec: Codec, owners: np.ndarray, points: np.ndarray, costs: np.ndarray
    ) -> "ReplayBuffer":
        """A copy, in which each plan has been offered to the query that `owners` gives."""
        new = self._replace(points=self.points.copy(), costs=self.costs.copy())
        for owner in np.unique(owners[np.isfinite(costs)]):
            offered = np.vstack([self.points[owner], points[owners == owner]])
            prices = np.concatenate([self.costs[owner], costs[owners == owner]])
            new.costs[owner] = np.inf
            for place in range(ROUTES):
                if prices[best := prices.argmin()] == np.inf:
                    break
                new.points[owner, place], new.costs[owner, place] = offered[best], prices[best]
                prices[codec.distances(offered, offered[best]) < APART] = np.inf
        return new

    def with_visits(
        self, codec: Codec, places: np.ndarray, found: "ReplayBuffer", capacity: int
    ) -> "ReplayBuffer":
        """`places` are -1 for new queries. Once it is full, only the plans of its own queries improve."""
        again, size = places >= 0, found.points.shape[2]
        rows, owners = np.unique(places[again], return_inverse=True)
        offers = owners.repeat(ROUTES), found.points[again].reshape(-1, size), found.costs[again].ravel()
        buffer = put(self, rows, take(self, rows).with_plans(codec, *offers))
        buffer.missed[places[again]] = found.missed[again]
        new = np.flatnonzero(~again & np.isfinite(found.costs[:, 0]))[: max(capacity - len(self.queries), 0)]
        return concatenate([buffer, take(found, new)])

    def examples(self, codec: Codec, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The conditions of random queries, each with one of its plans by the weight exp(-J / temperature)."""
        chosen = rng.choice(np.arange(len(self.queries)).repeat(1 + (EMPHASIS - 1) * self.missed), count)
        costs = self.costs[chosen]
        temperatures = SOFTNESS * np.abs(costs[:, :1]) + 1e-300
        routes = np.argmax(rng.gumbel(size=costs.shape) - (costs - costs[:, :1]) / temperatures, axis=1)
        return codec.conditions(self.queries[chosen]), self.points[chosen, routes]
