"""A learner whose epochs are timed and recorded, and that comes back from where its record ends."""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from sbto_dist.config import Config
from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learn import early_stopping as review
from sbto_dist.learn import schedule
from sbto_dist.learn.collector import Collector
from sbto_dist.learn.journal import Journal, Recorder
from sbto_dist.learn.learner import Learner
from sbto_dist.learn.limits import check_memory
from sbto_dist.learn.state import TrainingState
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.polisher import Polisher, polisher_for
from sbto_dist.plan.search import Finding, Round, Search, first_search
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.source import ANOTHER_SHAPE, prepare
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.state import Stream

FEW_SAMPLES = 256
"""A request for no more is taken as one for speed."""


class Position(NamedTuple):
    """Where training stands."""

    epoch: int
    setup: Any
    weights: Any
    previous: Any
    """What the workers need once, and for an epoch, and what they needed for the one before. For one problem they
    are a `Setup` and `Weights`, or None while there is no sampler."""
    finished: bool
    draws_with: Any
    """None: the final plans come from the polisher's own guesses."""
    archive: Archive | None
    search: Round | None
    """The round that must come before any training."""
    sweeps: int
    """How many this process has seen made."""
    warnings: list[str]
    training_ends: float = 0.6
    """The share of a budget of seconds at which training, or a search that has found something, ends."""


class Update(NamedTuple):
    metrics: dict[str, Any]
    position: Position


class Trainer:
    """It also files what the search finds. It builds a sampler only to train one, or if nothing else will do."""

    @in_float64
    def __init__(
        self, subject: Problem | Target, config: Config, recorder: Recorder | None, warm: TrainingState | None
    ) -> None:
        self._subject, self._config, self._journal, self._began = (
            subject,
            config,
            Journal(recorder),
            time.monotonic(),
        )
        self._warnings: list[str] = []
        self._learner: Learner | None = None
        self._search: Search | None = None
        self._round: Round | None = None
        self._give_up = False
        self.polisher = self._scout = polisher_for(subject, config)
        check_memory(subject, config)
        restored = recorder.restore(self._warnings.append) if recorder else None
        learned, self._review, self._archive = TrainingState.of(restored or {})
        earlier = _fitting(subject, warm.archive) if warm and warm.archive else None
        if learned:
            self._learner = Learner(subject, config, learned.setup)
            self._learner.restore(learned)
        elif warm and warm.learned:
            self._learner = Learner(
                subject, config, prepare(subject, config, warm.learned.setup), warm.learned.sampler
            )
        if self.polisher and not self._archive:
            self._archive = self.polisher.first_archive(earlier)
            if not (restored or self._learner or (earlier and self._archive)):
                self._search = first_search(
                    config.search, self.polisher.survey, self._archive, self._doubtful
                )
        elif earlier and earlier.leads and not self._archive:
            self._archive = earlier
        self._fresh = not restored
        self._go_on(late=False)
        if recorder:
            recorder.begin(self.state.epoch)

    @property
    def state(self) -> TrainingState:
        return TrainingState(self._learner.state if self._learner else None, self._review, self._archive)

    def position(self) -> Position:
        sweeps = len(self._search.blames) if self._search else 0
        position = Position(
            0, None, None, None, True, None, self._archive, self._round, sweeps, self._warnings
        )
        if self._learner is None:
            return position
        state, weights = self._learner.state, self._learner.weights()
        return position._replace(
            epoch=state.epoch,
            setup=state.setup,
            weights=weights,
            previous=state.previous,
            finished=self._finished,
            draws_with=weights if uses_sampler(self.state, self._config, self.polisher) else None,
        )

    @in_float64
    def searched(self, findings: Sequence[Finding], late: bool) -> Position:
        """A round is done, or as much of it as there was time for."""
        assert self._search is not None and self._scout is not None
        old, solved = self._archive, [finding.solved for finding in findings if finding.solved]
        if solved:
            self._archive = self._scout.filed(old, concatenate(solved))
        self._search = self._search.after(findings, old, self._archive)
        self._go_on(late)
        return self.position()

    def warm_up(self) -> None:
        if self._learner:
            self._learner.compile()

    def update(self, epoch: int, chunks: Sequence[Buffer]) -> Update:
        assert self._learner is not None
        repeat, began = epoch < self.state.epoch, time.monotonic()
        numbers = self._learner.update(epoch, chunks)
        if self.polisher and not repeat and (plans := self._collector.strangers(chunks, self._archive)):
            self._archive = self.polisher.filed(self._archive, self.polisher.optimize(plans))
        if self._reviews and not repeat and review.is_due(self._config, epoch + 1):
            self._hold_review()
        stage = schedule.stage(self._config, epoch).name
        metrics = self._journal.entry(epoch, stage, numbers, began, None if repeat else self.state)
        return Update(metrics, self.position()._replace(setup=None, previous=None))

    def save(self) -> None:
        self._journal.save(self.state)

    @property
    def _reviews(self) -> bool:
        return self._config.early_stopping and self._config.epochs > 0 and self.polisher is not None

    @property
    def _finished(self) -> bool:
        stopped = self._reviews and self._review is not None and self._review.stop
        # What the search has found is drawn from directly, so an untrained run already has mostly good plans.
        spared = self._reviews and self._review is None and self._archive is not None and self._archive.leads
        return stopped or spared or self._give_up or self.state.epoch >= self._config.epochs

    @property
    def _doubtful(self) -> bool:
        """Whether the first guesses all agree, or are so poor that training would be tried. A search is quicker."""
        if self.polisher is None or self._archive is None:
            return False
        agreeing = len(self._archive.costs) == 1 and self._config.samples > FEW_SAMPLES
        first = self.polisher.first_plans.outcome
        return agreeing or (self._reviews and not review.reviewed(None, first, self._archive).stop)

    @cached_property
    def _collector(self) -> Collector:
        assert self._learner is not None
        return Collector(self._subject, self._config, self._learner.state.setup, self.polisher)

    def _go_on(self, late: bool) -> None:
        """To the next round of the search; or if that is over, to where training can begin."""
        config, search = self._config, self._search
        self._round = None
        if search and self._scout:
            terrain = self._scout.survey.terrain
            if not late and (
                next_round := search.next_round(config.search, self._archive, bool(config.seconds))
            ):
                self._round = next_round
                return
            if self._archive and search.blames and (search.gained or terrain.obstacles or terrain.ridges):
                self._archive = self._archive._replace(leads=True)
            if late and not self._archive and terrain.obstacles:
                raise NoStart(
                    f"no feasible start was found in {config.seconds:g} s. {search.account()}".strip()
                )
        if self._reviews and self._fresh and (self._learner or not self._finished):
            self._hold_review()
        self._give_up = config.seconds is not None and time.monotonic() - self._began > config.seconds / 2
        if not self._learner and not (self.polisher and self._archive and self._finished):
            self._build_sampler()
        self._journal.restart_clock()

    def _build_sampler(self) -> None:
        subject, config = self._subject, self._config
        try:
            self._learner = Learner(subject, config, prepare(subject, config, archive=self._archive))
        except ProblemError as error:
            if self.polisher and self._archive:
                if not config.early_stopping:
                    self._warnings.append(f"nothing was trained, because the sampler cannot start ({error})")
                return
            if not isinstance(error, NoStart) or not isinstance(subject, Problem) or self._archive:
                raise
            if self._scout is not None:
                raise NoStart(
                    ". ".join(filter(None, [str(error), self._search and self._search.account()]))
                ) from None
            # A run that polishes nothing searches only now that it must.
            self._scout = Polisher(subject, config)
            self._archive = self._scout.first_archive(None)
            self._search = first_search(config.search, self._scout.survey, self._archive, False)
            self._go_on(late=False)

    @in_float64
    def _hold_review(self) -> None:
        polisher, config, learner = self.polisher, self._config, self._learner
        assert polisher is not None
        count, size = -(-review.PLANS // config.sampler.chunk_size), config.sampler.chunk_size
        if learner is None:
            chunks: list[Any] = [
                polisher.untrained(chunk, size, self._archive) for chunk in range(count * bool(self._archive))
            ]
        else:
            numbers = range(count * learner.state.epoch, count * (learner.state.epoch + 1))
            draws = [self._collector.draw(learner.weights(), number, Stream.REVIEWS) for number in numbers]
            chunks = [self._collector.finish(*pair).solved for pair in zip(numbers, draws, strict=True)]
        if chunks:
            solved = concatenate(chunks)
            self._archive = polisher.filed(self._archive, solved)
        if chunks and self._archive:
            first, self._review = (
                self._review is None,
                review.reviewed(self._review, solved.outcome, self._archive),
            )
            if first and learner:
                self._review = self._review._replace(trained=True)


def uses_sampler(state: TrainingState, config: Config, polisher: Polisher | None) -> bool:
    """Whether the final samples are the sampler's draws. An untrained one is no better than the guesses."""
    if state.learned is None or polisher is None:
        return polisher is None
    if config.early_stopping and state.review is not None:
        return state.review.trained
    return state.epoch > 0 or state.learned.setup.warm or state.archive is None


def _fitting(subject: Problem | Target, archive: Archive) -> Archive:
    shapes = tuple(part.shape[1:] for part in archive.solved.plans)
    if isinstance(subject, Target) or shapes != (
        (subject.horizon + 1, len(subject.x0)),
        (subject.horizon, subject.control_dim),
        (subject.parameter_dim,),
    ):
        raise ProblemError(ANOTHER_SHAPE)
    return archive
