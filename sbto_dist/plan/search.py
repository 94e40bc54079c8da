"""The search: rounds of tree expansions, with more effort after each that gains nothing."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.conflicts import among, conflict
from sbto_dist.plan.executor import Budget, Executor, Workspace
from sbto_dist.plan.polisher import Finding, Polisher
from sbto_dist.propose.tree import Blame, Effort
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved

BETTER, RIVAL = 2e-3, 0.2
"""A round gains if the best cost falls by the first share, or a new route is within the second of it."""
MOST_DOUBLINGS, LENGTHENING = 4, 1.4
"""After a round with no gain the particles double, and the strides grow by about the root of that."""


class Searched(NamedTuple):
    archive: Archive | None
    gained: bool = False
    blames: tuple[Blame, ...] = ()
    """One for each expansion."""

    def account(self, culprits: list[str]) -> str:
        """Of a search that has found nothing, to follow a sentence. Particles also stop at harmless limits, so if
        the `culprits` are known, no other is named as stopping them."""
        if not self.blames:
            return conflict(culprits)
        stopped = sum((Counter(blame.stopped) for blame in self.blames), Counter[str]())
        commonest = list(among(culprits, dict(stopped.most_common())).items())[:3]
        causes = ", ".join(f"{name} ({n / stopped.total():.0%})" for name, n in commonest)
        nearest = min(self.blames, key=lambda blame: blame.distance).misses
        missed = ", ".join(f"{name} by {size:.3g}" for name, size in nearest.items() if size > 0)
        parts = [f"{conflict(culprits)}. The search made {len(self.blames)} expansions"]
        parts += [f"its particles were stopped by {causes}"] * bool(causes)
        parts += [f"the nearest one missed {missed}"] * bool(missed)
        return "; ".join(parts)


class Searcher(Workspace[None]):
    def explore(self, round_: tuple[int, Effort, np.ndarray | None], chunk: int) -> Finding:
        number, effort, parameters = round_
        rng = rng_for(self.config.seed, Stream.EXPANSIONS, number, chunk)
        return self.polisher.explore(number * self.config.search.expansions + chunk, effort, parameters, rng)


def search(
    polisher: Polisher,
    archive: Archive | None,
    patience: int,
    executor: Executor,
    budget: Budget,
    inspect: Callable[[Solved, Archive | None], None] = lambda *_: None,
) -> Searched:
    """Until `patience` rounds in a row gain nothing. While nothing is feasible, a budget of seconds is all spent.

    `inspect` sees the plans of each round, and the archive before it.
    """
    config, searcher, found, idle = polisher.config.search, Searcher(polisher, None), Searched(archive), 0
    # Clutter has rival routes without end.
    rival = 0.0 if polisher.solver.shooting.model.has_world else RIVAL
    for number in count():
        old = found.archive
        late = partial(budget.spent, Budget.IMPROVING if old else Budget.ANSWERING)
        tired = idle >= (patience if old else 2 * config.patience) or number >= config.rounds
        if (tired and (old or not budget.seconds or not config.rounds)) or late():
            break
        doublings = min(idle, MOST_DOUBLINGS)
        effort = Effort(config.particles << doublings, round(Effort().strides * LENGTHENING**doublings))
        round_ = number, effort, old and old.solved.plans.parameters[0]
        findings = executor.map(searcher.explore, round_, range(config.expansions), stop=late)
        solved = [finding.solved for finding in findings if finding.solved]
        new = old
        if solved:
            inspect(joined := concatenate(solved), old)
            new = polisher.filed(old, joined)
        idle = 0 if new and new.gains_on(old, BETTER, rival) else idle + 1
        found = Searched(new, found.gained or not idle, (*found.blames, *(each.blame for each in findings)))
    return found
