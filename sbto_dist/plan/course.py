"""The course of one problem's run: its kind's rungs, then the sampler's source, and after any training the samples.

If the plans of a stage are not true in continuous time, it is done again with a finer integrator.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.journal import Journal
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.notices import doing
from sbto_dist.plan.accuracy import TRUE, TooCoarse
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.conflicts import among, culprits
from sbto_dist.plan.crew import SpreadCrew
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.finish import Finisher
from sbto_dist.plan.instants import require_clear_start
from sbto_dist.plan.ladder import Ladder, climb
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.search import Pursuit, earlier_plans, first_plans
from sbto_dist.plan.source import Setup, prepare
from sbto_dist.problem import Target
from sbto_dist.propose.starts import Unmet
from sbto_dist.sampler.chain import Crew
from sbto_dist.sampler.state import Stream, Weights, rng_for
from sbto_dist.solver.interior_point import Outcome
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.density import Calibration

R = TypeVar("R")


class Course:
    def __init__(
        self, ladder: Ladder, executor: Executor, budget: Budget, journal: Journal | None = None
    ) -> None:
        self.config, self.budget, self.tried = ladder.config, budget, list[str]()
        self.at, self._journal = Pursuit(ladder, executor, budget, self.tried), journal or Journal()

    @property
    def ladder(self) -> Ladder:
        return self.at.ladder

    @property
    def quick(self) -> bool:
        """Whether the sampler is trained only while that helps."""
        return self.config.early_stopping and self.config.epochs > 0 and self.ladder.keeps_archive

    def crew(self, scales: Calibration) -> Crew:
        """For an SMC."""
        return SpreadCrew(self.ladder, self.at.executor, self._journal, scales)

    def refining(self, work: Callable[[], R]) -> R:
        """`work` begins again, with a new `ladder`, each time that it asks for a finer integrator."""
        while True:
            try:
                return work()
            except TooCoarse as coarse:
                finer = replace(self.ladder, subject=with_integrator(self.ladder.subject, coarse.finer))
                self.at = self.at._replace(ladder=finer)
                self.tried.append(f"plans were not true in continuous time: again with {coarse.finer}")

    def begin(self, earlier: Archive | None, may_search: bool) -> Archive | None:
        """A run's first archive."""
        if not isinstance(self.ladder.subject, Target):
            require_clear_start(self.ladder.problem)
            if not self.ladder.keeps_archive:
                self.ladder.start.require_feasible()
        if not self.ladder.keeps_archive:
            return earlier if earlier and earlier.leads else None
        return self._climbed(earlier, may_search)

    def source(self, archive: Archive | None, good_enough: bool) -> tuple[Setup | None, Archive | None]:
        """None if no sampler is to be built. With no plan in hand it is the last resort, even with no epochs."""
        config, ladder = self.config, self.ladder
        in_hand, recovers = archive and ladder.keeps_archive, ladder.allowance and ladder.allowance.noticeable
        for reason, holds in (
            ("no epochs were asked for", config.epochs == 0),
            ("the search has found the routes", self.quick and archive and archive.leads),
            ("the guesses often end near the best cost", self.quick and good_enough),
            ("the sampler needs a feasible start", recovers),
            ("half of the seconds are spent", self.budget.spent(Budget.SET_UP)),
        ):
            if holds and in_hand:
                self.tried.append(f"no training: {reason}")
                return None, archive
        if not archive and recovers:
            raise NoStart(f"no feasible plan was found: {ladder.start.trouble()}{self.at.account([])}")
        rng, seeds = rng_for(config.seed, Stream.GUESSES, 3), None
        if archive and archive.leads:
            seeds = archive.draw(config.sampler.starts, config.temperature, rng)
        try:
            return self.setup(None, seeds), archive
        except ProblemError as error:
            if in_hand:
                self.tried.append(f"no training: the sampler cannot start ({error})")
                return None, archive
            if archive or not isinstance(error, NoStart) or isinstance(ladder.subject, Target):
                raise
            # A run that keeps no archive searches only now that it must.
            if ladder.keeps_archive or not (archive := self._climbed(None, True)):
                blamed = culprits(ladder)
                cause = error.naming(among(blamed, error.misses)) if isinstance(error, Unmet) else error
                raise NoStart(f"{cause}{self.at.account(blamed)}") from None
        return self.source(archive._replace(leads=True), False)

    @doing("setting up the sampler")
    def setup(self, warm: Setup | None, seeds: Any = None) -> Setup:
        return prepare(self.ladder, self.crew, warm, seeds, partial(self.budget.spent, Budget.SET_UP))

    @doing("finishing the samples")
    def samples(
        self,
        archive: Archive | None,
        setup: Setup | None,
        weights: Weights | None,
        earned: bool,
        stop: Callable[[], Any],
    ) -> Result | Points:
        """`weights` are a sampler's, if there is one. Its draws are kept even if it has not `earned` the plans."""
        finisher = Finisher(self.ladder, setup)
        chunks = range(self.config.sample_chunks)
        spread = self.at.executor.map
        if weights and (earned or not (archive and self.ladder.keeps_archive)):
            self.tried.append(f"the samples: the sampler's draws, with the finish {self.config.finish!r}")
            drawn = concatenate(spread(finisher.draw, weights, chunks, finisher.finish, stop))
            return self._delivered(finisher.assemble(drawn, drawn.solved, archive, self.crew))
        origin = "the archive's plans, bent a little" if archive and archive.leads else "more guesses"
        self.tried.append(f"the samples: {origin}, polished")
        solved = spread(finisher.untrained, archive, chunks, stop=stop)
        drawn = weights and concatenate(spread(finisher.draw, weights, chunks[: len(solved)], finisher.land))
        return self._delivered(finisher.assemble(drawn, concatenate(solved), archive, self.crew))

    def _climbed(self, earlier: Archive | None, may_search: bool) -> Archive | None:
        """A warm start whose plans still lead to feasible ones is not searched."""
        at = first_plans(self.at._replace(archive=None))
        at = earlier_plans(earlier, at) if earlier else at
        if may_search and not (earlier and at.archive):
            at = climb(self.ladder.kind.search, at._replace(blames=()))
        self.at = at._replace(archive=None)
        return at.archive

    def _delivered(self, result: Result | Points) -> Result | Points:
        if isinstance(result, Result) and np.any(result.feasible & (result.integration_errors > TRUE)):
            costs = np.where(result.feasible, result.costs, np.inf)
            self.at.inspect(
                Solved(result.plans, Outcome.of(np.full(len(costs), Status.UNKNOWN), costs)), False
            )
        if isinstance(result, Result) and (own := self.config.own_samples) < self.config.samples:
            self.tried.append(f"{own} samples were polished, and the rest repeat them")
            return result.some(np.arange(self.config.samples) % len(result.costs))
        return result
