"""What is tried for a problem, in what order, and why. Each rung proposes plans, solves them and files them.

1. `guess`: cheap guesses, or in a world those of a few trees; and the plans of a warm start.
2. `search`: trees of particles, where the guesses may be trapped.
3. `source`: the sampler's, seeded by the archive, unless a quick solve can do without training.
4. `samples`: the final plans, from the sampler if it has earned that, or else from the archive or more guesses.

If the plans of a rung are not true in continuous time, it is climbed again with a finer integrator.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.journal import Journal
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.plan.accuracy import TRUE, TooCoarse, require_accuracy, require_stability
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.conflicts import among, culprits, unmet_phase
from sbto_dist.plan.crew import SpreadCrew
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.finish import Finisher
from sbto_dist.plan.instants import require_clear_start
from sbto_dist.plan.polisher import FAILING, FEW_BESIDE_A_TREE, Polisher
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.search import Searched, search
from sbto_dist.problem import Target
from sbto_dist.propose.source import Setup, prepare
from sbto_dist.propose.starts import Unmet
from sbto_dist.sampler.chain import Crew
from sbto_dist.sampler.state import Stream, Weights, rng_for
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.density import Calibration

R = TypeVar("R")

SUCCEEDING = 0.75
"""Among obstacles, the first guesses are trusted if this share of them succeeds, on two routes or more."""
FEW_SAMPLES = 256
"""A request for no more is taken as one for speed."""
HURRIED = 32
"""In a world, a request for no more gets no search beyond the first trees, if those have led to a plan."""
ENOUGH = 1 / 3
"""If this share of the guesses ends near the best cost, the best is found so often that no sampler is needed."""


class Ladder:
    def __init__(
        self, polisher: Polisher, executor: Executor, budget: Budget, journal: Journal | None = None
    ) -> None:
        self.polisher, self.config, self.executor, self.budget = polisher, polisher.config, executor, budget
        self.searched, self._journal = Searched(None), journal or Journal()
        self.tried: list[str] = []

    @property
    def quick(self) -> bool:
        """Whether the sampler is trained only while that helps."""
        return self.config.early_stopping and self.config.epochs > 0 and self.polisher.keeps_archive

    def crew(self, scales: Calibration) -> Crew:
        """For an SMC."""
        return SpreadCrew(self.polisher, self.executor, self._journal, scales)

    def refining(self, work: Callable[[], R]) -> R:
        """`work` begins again, with a new `polisher`, each time that it asks for a finer integrator."""
        while True:
            try:
                return work()
            except TooCoarse as coarse:
                self.polisher = Polisher(with_integrator(self.polisher.subject, coarse.finer), self.config)
                self.tried.append(f"plans were not true in continuous time: again with {coarse.finer}")

    def begin(self, earlier: Archive | None, may_search: bool) -> Archive | None:
        """A run's first archive. A warm start whose plans still lead to feasible ones is not searched."""
        if not isinstance(self.polisher.subject, Target):
            require_clear_start(self.polisher.problem)
            if not self.polisher.keeps_archive:
                self.polisher.start.require_feasible()
        if not self.polisher.keeps_archive:
            return earlier if earlier and earlier.leads else None
        archive = self.guess(earlier)
        return self.search(archive) if may_search and not (earlier and archive) else archive

    def guess(self, earlier: Archive | None = None) -> Archive | None:
        """An `earlier` archive may be another problem's."""
        polisher, success = self.polisher, self.polisher.survey.success
        self._inspect(polisher.first_plans, None)
        require_stability(polisher.problem, polisher.first_plans)
        archive = polisher.filed(None, polisher.first_plans)
        cheap = f"cheap guesses: {success:.0%} led to a feasible plan,"
        self.tried.append(f"{'first trees:' if polisher.survey.by_trees else cheap} {_routes(archive)}")
        if earlier:
            moved = polisher.nearby(earlier.solved.plans)
            self._inspect(moved, archive)
            archive = polisher.filed(archive, moved)
            self.tried.append(f"earlier plans: {_routes(archive)}")
        return archive and archive._replace(leads=not success or bool(earlier and earlier.leads))

    def search(self, archive: Archive | None) -> Archive | None:
        probe, success = self.polisher.survey.probe, self.polisher.survey.success
        routes = len(archive.costs) if archive else 0
        trapped = probe.obstacles and (success < SUCCEEDING or routes < 2)
        hurried = self.polisher.survey.by_trees and self.config.samples <= HURRIED
        if hurried and archive and not self.config.search.always:
            return archive if routes > 1 else self._with_cheap_guesses(archive)
        # A ridge, unlike an obstacle, lets every guess succeed, so guesses that cross it show nothing.
        if self.config.search.always or probe.ridges or trapped:
            patience = self.config.search.patience
        elif archive and self.polisher.problem.phases > 1:
            # The guesses already pass the ends of the phases, so with nothing in the way no tree is grown.
            return archive._replace(leads=archive.leads or success < SUCCEEDING)
        elif (success < FAILING or self._doubts(archive)) and not probe.convex:
            patience = 1
        else:
            return archive
        self.searched = search(self.polisher, archive, patience, self.executor, self.budget, self._inspect)
        archive, gained, blames = self.searched
        if blames:
            self.tried.append(f"the search: {len(blames)} tree expansions, {_routes(archive)}")
        if archive and blames and (gained or probe.obstacles or probe.ridges):
            return archive._replace(leads=True)
        if not archive and probe.obstacles and self.budget.spent(Budget.ANSWERING):
            raise NoStart(
                f"no feasible start was found in {self.config.seconds:g} s{self._account(self._culprits())}"
            )
        return archive

    def source(self, archive: Archive | None, good_enough: bool) -> tuple[Setup | None, Archive | None]:
        """None if no sampler is to be built. With no plan in hand it is the last resort, even with no epochs."""
        config, in_hand = self.config, bool(archive and self.polisher.keeps_archive)
        for reason, holds in (
            ("no epochs were asked for", config.epochs == 0),
            ("the search has found the routes", self.quick and archive and archive.leads),
            ("the guesses often end near the best cost", self.quick and good_enough),
            ("the sampler needs a feasible start", self._recovers),
            ("half of the seconds are spent", self.budget.spent(Budget.SET_UP)),
        ):
            if holds and in_hand:
                self.tried.append(f"no training: {reason}")
                return None, archive
        if not archive and self._recovers:
            raise NoStart(f"no feasible plan was found: {self.polisher.start.trouble()}{self._account([])}")
        rng, seeds = rng_for(config.seed, Stream.GUESSES, 3), None
        if archive and archive.leads:
            seeds = archive.draw(config.sampler.starts, config.temperature, rng)
        try:
            late = partial(self.budget.spent, Budget.SET_UP)
            return prepare(self.polisher.subject, config, None, seeds, late, self.crew), archive
        except ProblemError as error:
            if in_hand:
                self.tried.append(f"no training: the sampler cannot start ({error})")
                return None, archive
            if archive or not isinstance(error, NoStart) or isinstance(self.polisher.subject, Target):
                raise
            # A run that keeps no archive searches only now that it must.
            if self.polisher.keeps_archive or not (archive := self.search(self.guess())):
                blamed = self._culprits()
                cause = error.naming(among(blamed, error.misses)) if isinstance(error, Unmet) else error
                raise NoStart(f"{cause}{self._account(blamed)}") from None
        return self.source(archive._replace(leads=True), False)

    def samples(
        self,
        archive: Archive | None,
        setup: Setup | None,
        weights: Weights | None,
        earned: bool,
        stop: Callable[[], Any],
    ) -> Result | Points:
        """`weights` are a sampler's, if there is one. Its draws are kept even if it has not `earned` the plans."""
        finisher, chunks = Finisher(self.polisher, setup), range(self.config.sample_chunks)
        if weights and (earned or not (archive and self.polisher.keeps_archive)):
            self.tried.append(f"the samples: the sampler's draws, with the finish {self.config.finish!r}")
            drawn = concatenate(self.executor.map(finisher.draw, weights, chunks, finisher.finish, stop))
            return self._inspected(finisher.assemble(drawn, drawn.solved, archive, self.crew))
        origin = "the archive's plans, bent a little" if archive and archive.leads else "more guesses"
        self.tried.append(f"the samples: {origin}, polished")
        solved = self.executor.map(finisher.untrained, archive, chunks, stop=stop)
        chunks = chunks[: len(solved)]
        drawn = weights and concatenate(self.executor.map(finisher.draw, weights, chunks, finisher.land))
        return self._inspected(finisher.assemble(drawn, concatenate(solved), archive, self.crew))

    def _with_cheap_guesses(self, archive: Archive) -> Archive | None:
        """Trees that are pulled toward each other may all pass an obstacle on one side."""
        solved = self.polisher.guess(FEW_BESIDE_A_TREE, rng_for(self.config.seed, Stream.GUESSES, 6))
        self._inspect(solved, archive)
        return self.polisher.filed(archive, solved)

    def _inspected(self, result: Result | Points) -> Result | Points:
        if isinstance(result, Result) and np.any(result.feasible & (result.integration_errors > TRUE)):
            costs = np.where(result.feasible, result.costs, np.inf)
            self._inspect(
                Solved(result.plans, Outcome.of(np.full(len(costs), Status.UNKNOWN), costs)), None, False
            )
        return result

    def _inspect(self, solved: Solved, archive: Archive | None, roughly: bool = True) -> None:
        """With little time left, plans that are a little off are kept, and warned of."""
        if not (self.budget.spent(Budget.SET_UP) and (archive or solved.outcome.feasible.any())):
            require_accuracy(
                self.polisher.problem, solved, archive.costs[0] if archive else np.inf, roughly=roughly
            )

    @property
    def _recovers(self) -> bool:
        return bool(self.polisher.allowance and self.polisher.allowance.noticeable)

    def _culprits(self) -> list[str]:
        return [] if self.polisher.solver.shooting.model.simulated else culprits(self.polisher)

    def _account(self, blamed: list[str]) -> str:
        more = "more seconds" if self.budget.seconds else "seconds or raise search.patience"
        return (
            unmet_phase(self.polisher)
            + self.searched.account(blamed)
            + f". To search for longer, give {more}" * bool(self.searched.blames)
        )

    def _doubts(self, archive: Archive | None) -> bool:
        """Whether the first guesses all agree, or are so poor that training would be tried. A search is quicker."""
        if not archive or not self.polisher.keeps_archive or self.polisher.solver.shooting.model.simulated:
            return False
        agreeing = len(archive.costs) == 1 and self.config.samples > FEW_SAMPLES
        poor = archive.good_share(self.polisher.first_plans.outcome) < ENOUGH
        return agreeing or (poor and self.config.epochs > 0)


def _routes(archive: Archive | None) -> str:
    if not archive:
        return "no route"
    count = len(archive.costs)
    return f"{count} route{'s' * (count > 1)}, the best of cost {archive.costs[0]:.6g}"
