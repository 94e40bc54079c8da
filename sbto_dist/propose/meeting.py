"""Two clouds of particles that meet: one from the start, and one from the goal, back in time.

A narrow place is much easier to leave than to enter, and each cloud has only half the way to go. A guess follows the
first cloud to a particle that is near one of the second, and that one on to the goal.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sbto_dist.propose.convexity import TURN
from sbto_dist.propose.guesses import goal_states
from sbto_dist.propose.proposal import Prompt, Proposal
from sbto_dist.propose.tree import Cloud
from sbto_dist.transcription.plans import Plans, take


class Pairs(NamedTuple):
    """Of particles, one of each cloud."""

    misses: np.ndarray
    """How far apart, in strides: the root mean square over the states."""
    generations: np.ndarray
    places: np.ndarray
    """These two are (pairs, 2)."""


def two_clouds(prompt: Prompt) -> Proposal:
    """If the goal's cloud dies at once, the start's goes on alone."""
    probe, own, effort = prompt.survey.probe, prompt.settings.meeting, prompt.effort
    prompt = prompt._replace(effort=effort._replace(particles=effort.particles // own.lighter))
    style, ends = prompt.style(own.styles), goal_states(probe.shooting, probe.span, own.ends, prompt.rng)
    ahead = Cloud(prompt, style)
    behind = Cloud(prompt._replace(parameters=ahead.parameters), style, ends.T)
    strides, going, met, pairs = 0, True, False, None
    with np.errstate(all="ignore"):
        while going:
            going, strides = ahead.spread() | behind.spread(), strides + 1
            if ahead.states and behind.states and (strides in own.looks or not going):
                pairs = _nearest(ahead, behind, prompt, own.reaches[: 1 if going else None])
                going, met = going and not met, len(pairs.misses[pairs.misses < 1]) >= own.met
        alone = ahead.trace_back()
        if pairs is None or not len(pairs.misses):
            return alone
        return alone._replace(guesses=_joined(ahead, behind, probe.angles, pairs))


def _nearest(ahead: Cloud, behind: Cloud, prompt: Prompt, reaches: tuple[float, ...]) -> Pairs:
    """The nearest pair of each two generations; of those, the ones that are nearest for the length of their way."""
    angles = prompt.survey.probe.angles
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
        if len(found := np.flatnonzero(np.isfinite(misses))) >= 2 * prompt.settings.meeting.met:
            break
    both = (np.column_stack([a[found], b[nearest[found]]]) for a, b in zip(first, second, strict=True))
    pairs = Pairs(misses[found], *both)
    pairs = take(pairs, np.argsort((pairs.misses + 1) * (pairs.generations.sum(axis=1) + 6)))
    firsts = np.unique(pairs.generations @ [len(behind.states), 1], return_index=True)[1]
    return take(pairs, np.sort(firsts)[: prompt.settings.cloud.candidates])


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
