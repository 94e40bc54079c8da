"""The rungs that fill an archive: the first plans, and rounds of expansions with more effort after each in vain."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from sbto_dist.errors import NoStart
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.notices import doing
from sbto_dist.plan.accuracy import require_accuracy, require_stability
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.conflicts import among, conflict, culprits, unmet_phase
from sbto_dist.plan.executor import Budget, Executor, Workspace
from sbto_dist.plan.expansion import FAILING, FEW, guesses
from sbto_dist.plan.ladder import Ladder, climb
from sbto_dist.propose.proposal import Blame, Effort
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved

BETTER = 2e-3
"""A round gains if the best cost falls by this share."""
MOST_DOUBLINGS, LENGTHENING = 4, 1.4
"""After a round with no gain the particles double, and the strides grow by about the root of that."""
SUCCEEDING = 0.75
"""Among obstacles, the first guesses are trusted if this share of them succeeds, on two routes or more."""
FEW_SAMPLES = 256
"""A request for no more is taken as one for speed."""
HURRIED = 32
"""In a world, a request for no more gets no search beyond the first trees, if those have led to a plan."""
ENOUGH = 1 / 3
"""If this share of the guesses ends near the best cost, the best is found so often that no sampler is needed."""


class Pursuit(NamedTuple):
    """What these rungs pass on."""

    ladder: Ladder
    executor: Executor
    budget: Budget
    tried: list[str]
    """The log, which outlasts a change of integrator."""
    archive: Archive | None = None
    blames: tuple[Blame, ...] = ()
    """One for each expansion."""
    settled: bool = False
    """Whether the integrator is, as a trained planner's."""
    heard: Callable[[Ladder, Archive], None] | None = None
    """It is told of the archive, each time that plans are filed."""

    def inspect(self, solved: Solved, roughly: bool = True) -> None:
        """With little time left, plans that are a little off in continuous time are kept, and warned of."""
        late = self.budget.spent(Budget.SET_UP) and (self.archive or solved.outcome.feasible.any())
        if not (late or self.settled):
            best = self.archive.costs[0] if self.archive else np.inf
            require_accuracy(self.ladder.problem, solved, best, roughly=roughly)

    def filing(self, solved: Solved) -> "Pursuit":
        self.inspect(solved)
        if (archive := self.ladder.filed(self.archive, solved)) and self.heard:
            self.heard(self.ladder, archive)
        return self._replace(archive=archive)

    def leading(self, leads: bool) -> "Pursuit":
        """If so, new plans start from the archive's."""
        return self._replace(archive=self.archive._replace(leads=True)) if self.archive and leads else self

    def noting(self, what: str) -> "Pursuit":
        found = "no route"
        if self.archive:
            count = len(self.archive.costs)
            found = f"{count} route{'s' * (count > 1)}, the best of cost {self.archive.costs[0]:.6g}"
        self.tried.append(f"{what} {found}")
        return self

    def account(self, blamed: list[str] | None = None) -> str:
        """Of a search that has found nothing, to follow a sentence. Particles also stop at harmless limits, so if
        the culprits are known, no other is named as stopping them."""
        blamed = culprits(self.ladder) if blamed is None else blamed
        said = unmet_phase(self.ladder) + conflict(blamed)
        if not self.blames:
            return said
        stopped = sum((Counter(blame.stopped) for blame in self.blames), Counter[str]())
        commonest = list(among(blamed, dict(stopped.most_common())).items())[:3]
        causes = ", ".join(f"{name} ({n / stopped.total():.0%})" for name, n in commonest)
        nearest = min(self.blames, key=lambda blame: blame.distance).misses
        missed = ", ".join(f"{name} by {size:.3g}" for name, size in nearest.items() if size > 0)
        said += f". The search made {len(self.blames)} expansions"
        said += f"; its particles were stopped by {causes}" * bool(causes)
        said += f"; the nearest one missed {missed}" * bool(missed)
        more = "more seconds" if self.budget.seconds else "seconds or raise search.patience"
        return said if self.settled else f"{said}. To search for longer, give {more}"


class Searcher(Workspace[None]):
    def expand(
        self, round_: tuple[int, Effort, np.ndarray | None], chunk: int
    ) -> tuple[Solved | None, Blame | None]:
        number, effort, parameters = round_
        rng = rng_for(self.config.seed, Stream.EXPANSIONS, number, chunk)
        number = number * self.config.search.expansions + chunk
        at = self.ladder.attempt(rng, number=number, effort=effort, parameters=parameters)
        at = climb(self.ladder.kind.expansion, at)
        return at.solved, at.blame


def first_plans(at: Pursuit) -> Pursuit:
    survey, filed = at.ladder.survey, at.filing(at.ladder.first_plans)
    require_stability(at.ladder.problem, at.ladder.first_plans)
    cheap = f"cheap guesses: {survey.success:.0%} led to a feasible plan,"
    return filed.leading(not survey.success).noting("first trees:" if survey.by_trees else cheap)


def earlier_plans(earlier: Archive, at: Pursuit) -> Pursuit:
    """They may be another problem's."""
    at = at.filing(at.ladder.polisher.nearby(earlier.solved.plans))
    return at.leading(earlier.leads or not at.ladder.survey.success).noting("earlier plans:")


def hurried(at: Pursuit) -> bool:
    config = at.ladder.config
    wanted = config.own_samples <= HURRIED and not config.search.always
    return wanted and has_a_plan(at) and at.ladder.survey.by_trees


def another_side(at: Pursuit) -> Pursuit:
    """Trees that are pulled toward each other may all pass an obstacle on one side."""
    if at.archive and len(at.archive.costs) > 1:
        return at
    return at.filing(guesses(FEW, at.ladder.attempt(rng_for(at.ladder.config.seed, Stream.GUESSES, 6))).plans)


def among_traps(at: Pursuit) -> bool:
    """A ridge, unlike an obstacle, lets every guess succeed, so guesses that cross it show nothing."""
    survey, routes = at.ladder.survey, len(at.archive.costs) if at.archive else 0
    trapped = survey.probe.obstacles and (survey.success < SUCCEEDING or routes < 2)
    return at.ladder.config.search.always or survey.probe.ridges or trapped


def has_a_plan(at: Pursuit) -> bool:
    return bool(at.archive)


def trusted_guesses(at: Pursuit) -> Pursuit:
    """They pass the ends of the phases already, so with nothing in the way no tree is grown."""
    return at.leading(at.ladder.survey.success < SUCCEEDING)


def not_convex(at: Pursuit) -> bool:
    return not at.ladder.survey.probe.convex


def failing(at: Pursuit) -> bool:
    return at.ladder.survey.success < FAILING and not_convex(at)


def doubtful(at: Pursuit) -> bool:
    """Whether the first guesses all agree, or are so poor that training would be tried. A search is quicker."""
    ladder, config = at.ladder, at.ladder.config
    if not (at.archive and ladder.keeps_archive):
        return False
    agreeing = len(at.archive.costs) == 1 and config.samples > FEW_SAMPLES
    poor = at.archive.good_share(ladder.first_plans.outcome) < ENOUGH
    return (agreeing or (poor and config.epochs > 0)) and not_convex(at)


def long_search(at: Pursuit) -> Pursuit:
    return _rounds(at, at.ladder.config.search.patience)


def short_search(at: Pursuit) -> Pursuit:
    return _rounds(at, 1)


@doing("searching for routes")
def _rounds(at: Pursuit, patience: int) -> Pursuit:
    """Until so many in a row gain nothing. While nothing is feasible, a budget of seconds is all spent."""
    config, searcher, budget = at.ladder.config.search, Searcher(at.ladder, None), at.budget
    idle, gained = 0, False
    for number in count():
        old = at.archive
        late = partial(budget.spent, Budget.IMPROVING if old else Budget.ANSWERING)
        tired = idle >= (patience if old else 2 * config.patience) or number >= config.rounds
        if (tired and (old or not budget.seconds or not config.rounds)) or late():
            break
        doublings = min(idle, MOST_DOUBLINGS)
        effort = Effort(config.particles << doublings, round(Effort().strides * LENGTHENING**doublings))
        round_ = number, effort, old and old.solved.plans.parameters[0]
        findings = at.executor.map(searcher.expand, round_, range(config.expansions), stop=late)
        found, blames = zip(*findings, strict=True)
        at = at.filing(concatenate([*filter(None, found)])) if any(found) else at
        at = at._replace(blames=(*at.blames, *filter(None, blames)))
        idle = 0 if at.archive and at.archive.gains_on(old, BETTER, at.ladder.kind.rival) else idle + 1
        gained |= not idle
    probe = at.ladder.survey.probe
    if not at.archive and probe.obstacles and budget.spent(Budget.ANSWERING):
        raise NoStart(f"no feasible start was found in {budget.seconds:g} s{at.account()}")
    at = at.leading(bool(at.blames) and (gained or probe.obstacles or probe.ridges))
    return at.noting(f"the search: {len(at.blames)} tree expansions,") if at.blames else at
