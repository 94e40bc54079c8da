"""The best polished plans of each training query: what the bridge is fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbto_dist.learn.family.neighbours import nearest
from sbto_dist.propose.codec import Codec

ROUTES = 3
"""Kept for a query."""
APART = 0.25
"""Plans that are further apart, in the root mean square of their variables' spreads, count as two routes."""
SOFTNESS = 0.05
"""A route's weight falls by e for each such share of the best cost that it is dearer."""
EMPHASIS = 4
"""A query that was missed is learned from this many times as often."""
LINE_UP = 6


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
        return cls(
            queries,
            np.zeros((count, ROUTES, size), np.float32),
            np.full((count, ROUTES), np.inf),
            np.zeros(count, bool),
        )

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

    def nearest(self, codec: Codec, queries: np.ndarray, count: int) -> np.ndarray:
        """(len(queries), count): the places of the stored queries that are nearest to each, nearest first."""
        own, theirs = codec.conditions(self.queries), codec.conditions(queries)
        return nearest(own, theirs, min(count, len(own)))[:, np.arange(count) % len(own)]

    def suspects(
        self, around: Callable[[np.ndarray], np.ndarray], count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Random queries, each the one of some that costs most beside its neighbours, and so may be on a poor route.

        `around` gives the `nearest` of the stored queries at some places.
        """
        places = rng.integers(len(self.queries), size=(count, LINE_UP))
        neighbours = self.costs[around(places.ravel())[:, :6], 0]
        excess = (neighbours[:, 0] - neighbours.min(axis=1)).reshape(places.shape)
        return places[np.arange(count), excess.argmax(axis=1)]

    def examples(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Random queries, each with one of its plans by the weight exp(-J / temperature)."""
        chosen = rng.choice(np.arange(len(self.queries)).repeat(1 + (EMPHASIS - 1) * self.missed), count)
        costs = self.costs[chosen]
        temperatures = SOFTNESS * np.abs(costs[:, :1]) + 1e-300
        routes = np.argmax(rng.gumbel(size=costs.shape) - (costs - costs[:, :1]) / temperatures, axis=1)
        return self.queries[chosen], self.points[chosen, routes]
