"""What every proposer is told, and what it gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.propose.particles import SLAB
from sbto_dist.propose.settings import SearchSettings, Style
from sbto_dist.propose.survey import Survey
from sbto_dist.transcription.plans import Plans


class Effort(NamedTuple):
    particles: int = SLAB
    strides: int = 100
    hasty: bool = False
    """Take a quarter of a slab of particles, and end soon after the first reaches the goal."""


class Prompt(NamedTuple):
    survey: Survey
    settings: SearchSettings
    rng: np.random.Generator
    number: int = 0
    """Which expansion of a search it is."""
    effort: Effort = Effort()
    parameters: np.ndarray | None = None
    """Those of the best plan so far, if there is one."""
    journey: Any = None
    """For paths, the `Journey`, if it is known."""

    def style(self, styles: tuple[Style, ...]) -> Style:
        return styles[self.number % len(styles)]


class Blame(NamedTuple):
    """What kept a tree from the goal."""

    stopped: dict[str, int]
    """How many particles each cause dropped."""
    misses: dict[str, float]
    """Each terminal constraint's violation, at the particle that came nearest."""
    distance: float
    """From the goal, of that particle, in strides."""


class Proposal(NamedTuple):
    guesses: Plans | None
    """None if a tree got nowhere."""
    blame: Blame | None = None


Proposer = Callable[[Prompt], Proposal]


def unlike(outlines: np.ndarray, penalties: np.ndarray, count: int) -> list[int]:
    """Of some paths: the best, and then each time the one that is furthest from those chosen, for its penalty."""
    flat, chosen = outlines.reshape(len(outlines), -1), [int(penalties.argmin())]
    distances = np.full(len(flat), np.inf)
    while len(chosen) < min(count, len(flat)):
        distances = np.minimum(distances, np.linalg.norm(flat - flat[chosen[-1]], axis=1))
        chosen.append(int(np.argmax(distances / penalties)))
    return chosen
