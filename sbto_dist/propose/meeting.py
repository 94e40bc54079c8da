"""Two clouds of particles that meet: one from the start, and one from the goal, back in time.

A narrow place is much easier to leave than to enter, and each cloud has only half the way to go. A guess follows the
first cloud to a particle that is near one of the second, and that one on to the goal.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sbto_dist.propose.convexity import TURN, ConvexityProbe
from sbto_dist.propose.guesses import goal_states
from sbto_dist.propose.tree import Cloud, Effort, Expansion, Style
from sbto_dist.transcription.plans import Plans, take

STYLES = (
    Style(0.04, 0.0, 5.0, False, 0.03),
    Style(0.03, 0.8, 3.0, False, 0.03),
    Style(0.02, 0.4, 2.0, False, 0.03),
    Style(0.04, 0.5, 5.0, False, 0.03),
    Style(0.06, 0.2, 2.0, False, 0.03),
    Style(0.04, 0.0, 0.0, True, 0.03),
)
"""A pull toward the other's root keeps a cloud from spending itself on open ground. In a maze it misleads.
The second goes deep into obstacles, which is what opens a narrow passage."""
LOOKS = (12, 16, 21, 28, 37, 49, 65, 86)
"""The strides after which the clouds are compared. They stop one look after they have met, by when other ways have."""
MET = 4
"""Clouds have met if so many pairs of particles are within a stride of each other."""
REACHES = (1.5, 4.0, np.inf)
"""In strides. Pairs are sought within each in turn, since a near one is much quicker to find."""
CANDIDATES, ENDS = 64, 16
"""The pairs whose paths are traced, and the states at the goal that are drawn."""


class Pairs(NamedTuple):
    """Of particles, one of each cloud."""

    misses: np.ndarray
    """How far apart, in strides: the root mean square over the states."""
    generations: np.ndarray
    places: np.ndarray
    """These two are (pairs, 2)."""


def meet(
    probe: ConvexityProbe, style: int, effort: Effort, parameters: np.ndarray | None, rng: np.random.Generator
) -> Expansion:
    """As `expand`. If the goal's cloud dies at once, the start's goes on alone."""
    own, ends = STYLES[style % len(STYLES)], goal_states(probe.shooting, probe.span, ENDS, rng)
    ahead = Cloud(probe, own, effort, parameters, rng)
    behind = Cloud(probe, own, effort, ahead.parameters, rng, ends.T)
    strides, going, met, pairs = 0, True, False, None
    with np.errstate(all="ignore"):
        while going:
            going, strides = ahead.spread() | behind.spread(), strides + 1
            if ahead.states and behind.states and (strides in LOOKS or not going):
                pairs = _nearest(ahead, behind, probe.angles, REACHES[: 1 if going else None])
                going, met = going and not met, len(pairs.misses[pairs.misses < 1]) >= MET
        alone = ahead.trace_back()
        if pairs is None or not len(pairs.misses):
            return alone
        return alone._replace(guesses=_joined(ahead, behind, probe.angles, pairs))


def _nearest(ahead: Cloud, behind: Cloud, angles: np.ndarray, reaches: tuple[float, ...]) -> Pairs:
    """The nearest pair of each two generations; of those, the ones that are nearest for the length of their way."""
    units = np.maximum(ahead.units, behind.units) * len(angles) ** 0.5
    per_unit = np.divide(1, units, np.zeros(len(units)), where=units > 0)

    def particles(cloud: Cloud) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, counts = np.hstack(cloud.states).T, [each.shape[1] for each in cloud.states]
        turns = np.sin(states[:, angles]) * per_unit[angles]
        states[:, angles] = np.cos(states[:, angles])
        numbers = np.repeat(np.arange(len(counts)), counts), np.concatenate([*map(np.arange, counts)])
        return np.hstack([states * per_unit, turns]), *numbers

    (ours, *first), (theirs, *second) = particles(ahead), particles(behind)
    tree = KDTree(theirs, balanced_tree=False, compact_nodes=False)
    for reach in reaches:
        misses, nearest = tree.query(ours, eps=0.5, distance_upper_bound=reach)
        if len(found := np.flatnonzero(np.isfinite(misses))) >= 2 * MET:
            break
    both = (np.column_stack([a[found], b[nearest[found]]]) for a, b in zip(first, second, strict=True))
    pairs = Pairs(misses[found], *both)
    pairs = take(pairs, np.argsort((pairs.misses + 1) * (pairs.generations.sum(axis=1) + 6)))
    firsts = np.unique(pairs.generations @ [len(behind.states), 1], return_index=True)[1]
    return take(pairs, np.sort(firsts)[:CANDIDATES])


def _joined(ahead: Cloud, behind: Cloud, angles: np.ndarray, pairs: Pairs) -> Plans:
    (there, pushes), (back, pulls) = (
        cloud.ancestries(pairs.generations[:, side], pairs.places[:, side])
        for side, cloud in enumerate((ahead, behind))
    )
    states, controls = np.concatenate([there, back], axis=1), np.concatenate([pushes, pulls], axis=1)
    for i, (a, b) in enumerate(pairs.generations + 1):
        rest = back[i, b::-1] + angles * TURN * np.round((there[i, a] - back[i, b]) / TURN)
        states[i, a : a + b + 1], controls[i, a : a + b] = rest, pulls[i, b - 1 :: -1]
        states[i, a] = (there[i, a] + rest[0]) / 2
    return ahead.guesses(states, controls, pairs.generations.sum(axis=1) + 2, pairs.misses)
