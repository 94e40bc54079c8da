"""Paths for a system that can follow any path slowly: two trees grow toward each other, many edges at once.

This is RRT-Connect (Kuffner and LaValle, 2000) in batches. The solver repairs a path that cuts a corner, so edges are
checked coarsely.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.problem.space import ConfigurationSpace
from sbto_dist.propose.proposal import unlike
from sbto_dist.propose.settings import PathSettings

TURNING = 4.0
"""How far from the start a coordinate with no limits is explored: a little over half a turn."""


class Space(NamedTuple):
    clear: Callable[[np.ndarray], np.ndarray]
    """Whether each of some points (..., n) is."""
    low: np.ndarray
    high: np.ndarray
    resolution: np.ndarray
    """For each coordinate. An edge is checked each time that its moves, in these, add up to one."""
    speeds: np.ndarray
    settings: PathSettings = PathSettings()
    onto: Callable[[np.ndarray], np.ndarray] | None = None
    """The declared one. A path stays near the points that it gives, and stands for them."""

    @classmethod
    def of(
        cls, declared: ConfigurationSpace, start: np.ndarray, clear: Any, settings: PathSettings
    ) -> "Space":
        def clear_nearby(points: np.ndarray) -> np.ndarray:
            moved = onto(points.reshape(-1, len(start))).reshape(points.shape)
            near = np.abs(moved - points).max(axis=-1) < settings.aside
            return near & clear(np.where(near[..., None], moved, points))

        low, high = np.where(np.isfinite(declared[:2]), declared[:2], [start - TURNING, start + TURNING])
        onto: Any = declared.onto
        space = cls(
            clear_nearby if onto else clear, low, high, declared.resolution, declared.speed, settings, onto
        )
        return space.holding(declared.locked, start)

    def reaching(self, points: np.ndarray) -> "Space":
        """Wide enough for these too."""
        return self._replace(
            low=np.minimum(self.low, points.min(axis=0)), high=np.maximum(self.high, points.max(axis=0))
        )

    def settled(self, points: np.ndarray) -> np.ndarray:
        """Each of these (N, n) where it stands for, if it stands for any."""
        moved = self.onto(points) if self.onto else points
        return np.where(np.isnan(moved) | (self.low == self.high), points, moved)

    def holding(self, held: np.ndarray, point: np.ndarray) -> "Space":
        """With these coordinates kept at the point's."""
        return self._replace(low=np.where(held, point, self.low), high=np.where(held, point, self.high))

    def duration(self, moves: np.ndarray) -> np.ndarray:
        """The slowest coordinate's, and a little of the others', which breaks ties."""
        times = np.abs(moves) / self.speeds
        return times.max(axis=-1) + 0.2 * np.linalg.norm(times, axis=-1)

    def reached(self, starts: np.ndarray, ends: np.ndarray, most: float = np.inf) -> np.ndarray:
        """The share of each edge that is clear from its start, up to `most` resolutions."""
        counts = np.ceil((np.abs(ends - starts) / self.resolution).sum(axis=1) + 1e-9)
        done, going, size = np.zeros(len(starts)), np.arange(len(starts)), self.settings.points
        while len(going):
            shares = np.minimum((done[going, None] + np.arange(1, size + 1)) / counts[going, None], 1)
            clear = self.clear(starts[going, None] + shares[..., None] * (ends - starts)[going, None])
            done[going] += np.cumprod(clear, axis=1).sum(axis=1)
            going = going[clear.all(axis=1) & (done[going] < np.minimum(counts[going], most))]
            size = max(
                self.settings.points, self.settings.edges * self.settings.points // (2 * len(going) + 1)
            )
        return np.minimum(np.minimum(done, most) / counts, 1)

    def passable(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether each edge is clear, by points that halve what is left of it. Most that are not show it at once."""
        counts = (np.abs(ends - starts) / self.resolution).sum(axis=1)
        clear, parts = np.ones(len(starts), bool), 4
        shares = np.arange(1, parts) / parts
        while len(
            going := np.flatnonzero(clear & (counts > self.settings.coarser * parts / 2 * (parts > 4)))
        ):
            clear[going] = self.clear(
                starts[going, None] + shares[:, None] * (ends - starts)[going, None]
            ).all(axis=1)
            parts *= 2
            shares = np.arange(1, parts, 2) / parts
        return clear


class _Growth:
    def __init__(self, space: Space, roots: np.ndarray) -> None:
        self._space, self.nodes, self._parents = space, roots, np.full(len(roots), -1)

    def toward(self, targets: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
        """The new nodes, and the number of the target that each has reached, or -1."""
        own, scale = self.nodes / self._space.resolution, self._space.resolution
        nearest = (np.sum(own**2, axis=1) - 2 * (targets / scale) @ own.T).argmin(axis=1)
        shares = self._space.reached(self.nodes[nearest], targets, most)
        grown, first = np.flatnonzero(shares > 0), len(self.nodes)
        starts = self.nodes[nearest[grown]]
        self.nodes = np.vstack([self.nodes, starts + shares[grown, None] * (targets[grown] - starts)])
        self._parents = np.append(self._parents, nearest[grown])
        return first + np.arange(len(grown)), np.where(shares[grown] == 1, grown, -1)

    def from_the_root(self, node: int) -> np.ndarray:
        path = [node]
        while self._parents[path[-1]] >= 0:
            path.append(self._parents[path[-1]])
        return self.nodes[path[::-1]]


def connect(
    space: Space, start: np.ndarray, goals: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """At most so many unlike paths from the start to any of the goals. None, if the trees grow too large first."""
    trees, paths = (_Growth(space, start[None]), _Growth(space, goals)), list[np.ndarray]()
    turn, most, edges, stride = 0, space.settings.most_nodes, space.settings.edges, space.settings.stride
    last = 2 * most // edges
    while (turn := turn + 1) <= last and len(paths) < count and sum(len(t.nodes) for t in trees) < most:
        # The smaller tree is the one in a narrow place, where most far targets lead straight into a wall.
        own, other = sorted(trees, key=lambda tree: len(tree.nodes))
        targets = rng.uniform(space.low, space.high, (edges, len(start)))
        steps = stride * space.resolution * rng.standard_normal((edges // 2, len(start))) / len(start)
        targets[::2] = np.clip(rng.choice(own.nodes, edges // 2) + steps, space.low, space.high)
        new = own.toward(space.settled(targets), stride)[0]
        for node, target in zip(*other.toward(own.nodes[new], np.inf), strict=True):
            if target >= 0:
                path = np.vstack([own.from_the_root(new[target]), other.from_the_root(node)[-2::-1]])
                paths.append(path if own is trees[0] else path[::-1])
                last = min(last, int(space.settings.onward * turn))
    return _shortened(space, _unlike(space, sorted(paths, key=len)[: space.settings.rivals * count], count))


def along(space: Space, path: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The points at these shares of its duration."""
    times = np.append(0, np.cumsum(space.duration(np.diff(path, axis=0))))
    return np.column_stack([np.interp(shares * times[-1], times, column) for column in path.T])


def _unlike(space: Space, paths: list[np.ndarray], count: int) -> list[np.ndarray]:
    if len(paths) <= count:
        return paths
    durations = np.array([space.duration(np.diff(path, axis=0)).sum() for path in paths])
    if count == 1:
        return [paths[durations.argmin()]]
    outlines = np.array([along(space, path, np.linspace(0, 1, 7)) for path in paths])
    return [paths[index] for index in unlike(outlines, durations**3, count)]


def _shortened(space: Space, paths: list[np.ndarray]) -> list[np.ndarray]:
    """For each, the quickest way through some of its corners. The shortcuts of all are checked at once."""
    if not paths:
        return paths
    shortcuts = []
    for path in paths:
        kept = np.unique(np.linspace(0, len(path) - 1, space.settings.most_corners).round().astype(int))
        pairs = kept[np.array(np.triu_indices(len(kept), 1))]
        shortcuts.append(pairs[:, pairs[1] > pairs[0] + 1])
    ends = np.concatenate([path[pairs] for path, pairs in zip(paths, shortcuts, strict=True)], axis=1)
    clear = np.split(space.passable(*ends), np.cumsum([pairs.shape[1] for pairs in shortcuts]))
    return [
        _through(space, path, pairs[:, own])
        for path, pairs, own in zip(paths, shortcuts, clear, strict=False)
    ]


def _through(space: Space, path: np.ndarray, shortcuts: np.ndarray) -> np.ndarray:
    usable, through = np.eye(len(path), k=1, dtype=bool), np.zeros(len(path), int)
    usable[tuple(shortcuts)] = True
    durations, quickest = np.where(usable, space.duration(path[:, None] - path), np.inf), np.zeros(len(path))
    for end in range(1, len(path)):
        through[end] = np.argmin(arrivals := quickest[:end] + durations[:end, end])
        quickest[end] = arrivals.min()
    corners = [len(path) - 1]
    while corners[-1]:
        corners.append(through[corners[-1]])
    return path[corners[::-1]]
