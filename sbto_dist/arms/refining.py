"""Finer balls where a motion's end needs them, so that contact is true there to under a millimetre."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sbto_dist.arms.linkage import Linkage, dressed
from sbto_dist.collision.world import World

RESTING = 2.5
"""In the finest bulges: how far a load that rests on something may seem to be within it."""
ROOMY = 2.0
"""In its own bulges: the gap that a ball must have. Then the balls of two links leave a third of the true gap."""


class _Beside(NamedTuple):
    """Something that a link must keep clear of."""

    world: World
    placings: np.ndarray
    """(K, 4, 4): of the link, in that world's frame."""
    outer: bool = False
    """Whether the link's padding counts."""


def refined(linkage: Linkage, world: World, margin: float, angles: np.ndarray) -> Linkage:
    """For each of these angles (K, n) at which it is within its balls' error of the margin."""
    robot, suits = linkage.robot, linkage.suits
    finest, bulge = robot.shapes.finest, max(suit.bulge * suit.skin.scale for suit in suits)
    if bulge <= finest:
        return linkage
    gaps = linkage.gaps(world, margin + finest, angles)
    if not len(angles := angles[(gaps < 0) & (gaps > -margin - 2 * bulge - (1 + RESTING) * finest)]):
        return linkage
    placings = np.tile(np.eye(4), (len(suits), len(angles), 1, 1))
    for i, data in enumerate(map(robot.posed, angles)):
        for own, link in zip(placings, robot.links, strict=True):
            own[i, :3, :3], own[i, :3, 3] = data.xmat[link.body].reshape(3, 3), data.xpos[link.body]
    beside = [
        [_Beside(world, own, True), _Beside(link.fixtures, own)]
        for own, link in zip(placings, robot.links, strict=True)
    ]
    for a, b in (*robot.pairs, *(pair[::-1] for pair in robot.pairs)):
        beside[a].append(_Beside(suits[b].solids, np.linalg.solve(placings[b], placings[a])))
    finer = (
        suit.finer(partial(_coarse, own, margin, finest), finest)
        for suit, own in zip(suits, beside, strict=True)
    )
    return dressed(linkage.bare, tuple(finer))


def _coarse(
    beside: Sequence[_Beside],
    margin: float,
    finest: float,
    inner: np.ndarray,
    outer: np.ndarray,
    bulges: np.ndarray,
) -> np.ndarray:
    """Those that stand out too far to tell whether their solid is within the margin, or whether it touches."""
    doubtful = np.zeros(len(bulges), bool)
    for world, placings, padded in beside if len(bulges) else ():
        balls = outer if padded else inner
        centres = balls[:, :3] @ placings[:, :3, :3].swapaxes(1, 2) + placings[:, None, :3, 3]
        gaps = (
            world.broad_phase.gaps(centres, (balls[:, 3] + ROOMY * bulges).max() + margin + finest)
            - balls[:, 3]
        )
        for own in (gaps, gaps - margin):
            doubtful |= ((own < ROOMY * bulges) & (own > -bulges - RESTING * finest)).any(axis=0)
    return doubtful
