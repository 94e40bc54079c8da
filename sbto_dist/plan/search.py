"""When to search, with how much effort, and when to stop. It is judged from plans alone, so a run repeats."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbto_dist.config import SearchConfig
from sbto_dist.plan.archive import Archive
from sbto_dist.propose.survey import Survey
from sbto_dist.propose.tree import Blame, Effort
from sbto_dist.solver.local import Solved

FAILING, SUCCEEDING = 1 / 3, 0.75
"""Shares of the first guesses that lead to a feasible plan."""
BETTER, RIVAL = 2e-3, 0.2
"""A round gains if the best cost falls by the first share, or a new route is within the second of it."""
MOST_DOUBLINGS = 4


class Round(NamedTuple):
    """What a worker needs for any of its sweeps."""

    number: int
    effort: Effort
    parameters: np.ndarray | None
    """Of the best plan so far; None if there is none."""


class Finding(NamedTuple):
    """Of one sweep."""

    solved: Solved | None
    blame: Blame


class Search(NamedTuple):
    """How far a search has got."""

    patience: int
    rounds: int = 0
    idle: int = 0
    gained: bool = False
    blames: tuple[Blame, ...] = ()

    def next_round(self, config: SearchConfig, archive: Archive | None, timed: bool) -> Round | None:
        """None when it is over. A search that is `timed` does not give up by itself."""
        patience = self.patience if archive else 2 * config.patience
        if (self.idle >= patience or self.rounds >= config.rounds) and (
            archive or not timed or not config.rounds
        ):
            return None
        doublings = min(self.idle, MOST_DOUBLINGS)
        effort = Effort(config.particles << doublings, round(Effort().strides * 1.4**doublings))
        return Round(self.rounds, effort, archive.solved.plans.parameters[0] if archive else None)

    def after(self, findings: Sequence[Finding], old: Archive | None, new: Archive | None) -> "Search":
        gain = new is not None and (
            old is None
            or new.costs[0] < old.costs[0] - BETTER * abs(old.costs[0])
            or new.within(RIVAL) > old.within(RIVAL)
        )
        blames = (*self.blames, *(finding.blame for finding in findings))
        return Search(
            self.patience, self.rounds + 1, 0 if gain else self.idle + 1, self.gained or gain, blames
        )

    def account(self) -> str:
        """Of a search that has found nothing."""
        if not self.blames:
            return ""
        stopped = sum((Counter(blame.stopped) for blame in self.blames), Counter[str]())
        causes = ", ".join(
            f"{name} ({count / stopped.total():.0%})" for name, count in stopped.most_common(3)
        )
        nearest = min(self.blames, key=lambda blame: blame.distance).misses
        missed = ", ".join(f"{name} by {size:.3g}" for name, size in nearest.items() if size > 0)
        parts = [f"The search made {len(self.blames)} sweeps"]
        parts += [f"its particles were stopped by {causes}"] * bool(causes)
        parts += [f"the nearest one missed {missed}"] * bool(missed)
        return "; ".join(parts) + ". To search for longer, give seconds or raise search.patience"


def first_search(
    config: SearchConfig, survey: Survey, archive: Archive | None, doubtful: bool
) -> Search | None:
    """None if the first guesses will do, or if there can be no trap.

    Where nothing is in the way, they do unless they fail or the caller is `doubtful` of them.
    """
    terrain, routes = survey.terrain, len(archive.costs) if archive else 0
    # A ridge, unlike an obstacle, lets every guess succeed, so guesses that cross it show nothing.
    if config.always or terrain.ridges or (terrain.obstacles and (survey.success < SUCCEEDING or routes < 2)):
        return Search(config.patience)
    wanted = survey.success < FAILING or (doubtful and not terrain.shooting.model.simulated)
    return Search(1) if wanted and not terrain.convex else None
