"""The balls round a link or a load, as trees. They are data, so finer ones compile nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbto_dist.collision.balls import BallCover
from sbto_dist.collision.world import World
from sbto_dist.lanes.walks import hierarchy

WIDTH = 5
"""Of a tree's rows: the place past it, a centre and a radius."""


class Skin(NamedTuple):
    """How one link meets the world."""

    padding: float = 0.0
    scale: float = 1.0
    may_touch: bool = False
    exceptions: tuple[tuple[int, int], ...] = ()
    """The first and the last of each run of the world's pieces for which `may_touch` is the other way round."""


PLAIN = Skin()


@dataclass(frozen=True, eq=False)
class Suit:
    """In its link's frame."""

    name: str
    covers: Sequence[tuple[BallCover, np.ndarray]]
    """Of each solid, with the middle about which that is scaled."""
    skin: Skin = PLAIN

    @cached_property
    def trees(self) -> tuple[np.ndarray, np.ndarray]:
        """For `walk`: as it meets other links; and as it meets the world, padded and scaled."""
        inner = _tree_of(np.vstack([cover.balls for cover, _ in self.covers] or [np.zeros(4)]))
        if self.skin[:2] == PLAIN[:2]:
            return inner, inner
        return inner, _tree_of(
            np.vstack([self.outward(cover.balls, middle) for cover, middle in self.covers])
        )

    @cached_property
    def centres(self) -> np.ndarray:
        return np.vstack([tree[tree[:, 0] == np.arange(len(tree)) + 1, 1:4] for tree in self.trees])

    @cached_property
    def bulge(self) -> float:
        return max((cover.bulges.max() for cover, _ in self.covers), default=0.0)

    @cached_property
    def solids(self) -> World:
        return World(cover.solid for cover, _ in self.covers)

    def outward(self, balls: np.ndarray, middle: np.ndarray) -> np.ndarray:
        centres = balls[:, :3] + (self.skin.scale - 1) * (balls[:, :3] - middle)
        return np.column_stack([centres, self.skin.scale * balls[:, 3] + self.skin.padding])

    def finer(
        self, coarse: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray], finest: float
    ) -> "Suit":
        """`coarse` is given balls, the same as the world meets them, and how far they stand out."""

        def own(cover: BallCover, middle: np.ndarray) -> BallCover:
            return cover.finer(
                lambda balls, bulges: coarse(balls, self.outward(balls, middle), bulges), finest
            )

        covers = [(own(*each), each[1]) for each in self.covers]
        same = all(new[0] is old[0] for new, old in zip(covers, self.covers, strict=True))
        return self if same else replace(self, covers=covers)


def _tree_of(balls: np.ndarray) -> np.ndarray:
    if len(balls) == 1:
        return np.append(1, balls)[None]
    nodes = hierarchy(balls[:, :3])
    low, high = (
        nodes.reduced(end, balls[:, :3] + sign * balls[:, 3:])
        for end, sign in ((np.minimum, -1), (np.maximum, 1))
    )
    centres, sizes = (low + high) / 2, nodes.end - nodes.first
    firsts = np.cumsum(sizes) - sizes
    held = balls[nodes.order[np.arange(sizes.sum()) + np.repeat(nodes.first - firsts, sizes)]]
    reaches = np.linalg.norm(held[:, :3] - np.repeat(centres, sizes, axis=0), axis=1) + held[:, 3]
    return np.column_stack([nodes.past, centres, np.maximum.reduceat(reaches, firsts)])
