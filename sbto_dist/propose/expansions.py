"""Which kind of tree an expansion of the search grows."""

from typing import Any

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.propose.convexity import ConvexityProbe
from sbto_dist.propose.meeting import meet
from sbto_dist.propose.slowly import follow
from sbto_dist.propose.through_phases import through_phases
from sbto_dist.propose.tree import Effort, Expansion, expand

BOTH_WAYS = 4
"""Among obstacles that are no world, one expansion in so many also has two clouds that meet."""
LIGHTER = 4
"""Two clouds that meet need fewer particles than one that must find the goal, by this factor."""
MANY = 3
"""The coordinates from which two trees of straight edges do better than particles."""


def grow(probe: ConvexityProbe, *how: Any) -> Expansion:
    found = _grow(probe, *how)
    return found._replace(guesses=found.guesses and found.guesses.posed(probe.shooting.problem.query))


def _grow(
    probe: ConvexityProbe,
    number: int,
    effort: Effort,
    parameters: np.ndarray | None,
    rng: np.random.Generator,
) -> Expansion:
    """`parameters` are those of the best plan so far, if there is one."""
    model, lighter = probe.shooting.model, effort._replace(particles=effort.particles // LIGHTER)
    if model.phased:
        return through_phases(probe, number, effort, parameters, rng)
    if not (probe.obstacles and probe.reversible):
        return expand(probe, number, effort, parameters, rng)
    if model.has_world:
        if model.control_dim >= MANY and probe.accelerated and (followed := follow(probe, rng)).guesses:
            return followed
        return meet(probe, number, lighter, parameters, rng)
    alone = expand(probe, number, effort, parameters, rng)
    if model.query_dim or number % BOTH_WAYS < BOTH_WAYS - 1:
        return alone
    both = [alone.guesses, meet(probe, 1 + number // BOTH_WAYS % 2, lighter, parameters, rng).guesses]
    return alone._replace(guesses=concatenate(both) if all(both) else both[0] or both[1])
