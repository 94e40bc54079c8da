"""A learner whose epochs are timed and recorded, and that comes back from where its record ends."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import psutil

from sbto_dist.compiling import concatenate, in_float64
from sbto_dist.errors import ProblemError
from sbto_dist.problem import Problem, Target
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.state import Stream, Weights
from sbto_dist.training import review, schedule
from sbto_dist.training.collector import Collector
from sbto_dist.training.config import Config
from sbto_dist.training.learner import Learner
from sbto_dist.training.limits import check_memory
from sbto_dist.training.polisher import Polisher, polisher_for
from sbto_dist.training.setup import ANOTHER_SHAPE, Setup, prepare
from sbto_dist.training.state import TrainingState
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans


class Recorder(Protocol):
    """Keeps a run's metrics and checkpoints."""

    def restore(self, warn: Callable[[str], Any]) -> TrainingState | None:
        """The latest state that was kept."""

    def begin(self, epoch: int) -> None:
        """Training goes on from this epoch, so any metrics from it on are dropped."""

    def record(self, metrics: dict[str, Any], state: TrainingState) -> None:
        """An epoch is done."""

    def save(self, state: TrainingState) -> None:
        """Keep everything, at the end of training or before a stop."""


class Position(NamedTuple):
    """Where training stands."""

    epoch: int
    setup: Setup | None
    weights: Weights | None
    previous: Weights | None
    """All three are None while there is no sampler."""
    finished: bool
    draws_with: Weights | None
    """None: the final plans come from the polisher's own guesses."""
    known: Plans | None
    """The best plans seen so far."""
    warnings: list[str]


class Update(NamedTuple):
    metrics: dict[str, Any]
    position: Position


class Trainer:
    """It builds a sampler only when one is to be trained, or when the polisher's guesses will not do."""

    @in_float64
    def __init__(
        self, subject: Problem | Target, config: Config, recorder: Recorder | None, warm: TrainingState | None
    ) -> None:
        self._subject, self._config, self._recorder, began = subject, config, recorder, time.monotonic()
        self._warnings: list[str] = []
        self._learner: Learner | None = None
        self._reviewer: Collector | None = None
        self.polisher = polisher_for(subject, config)
        check_memory(subject, config)
        restored = recorder.restore(self._warnings.append) if recorder else None
        learned, self._review = restored or TrainingState()
        self._known = _fitting(subject, warm.review.plans) if warm and warm.review else None
        if learned:
            self._learner = Learner(subject, config, learned.setup)
            self._learner.restore(learned)
        elif warm and warm.learned:
            self._learner = Learner(
                subject, config, prepare(subject, config, warm.learned.setup), warm.learned.sampler
            )
        if self._reviews and not restored:
            self._hold_review()
        self._give_up = config.seconds is not None and time.monotonic() - began > config.seconds / 2
        if not self._learner and not (self._guesses_do and self._finished):
            self._build_sampler()
        if recorder:
            recorder.begin(self.state.epoch)
        self._updated_at = time.monotonic()

    @property
    def state(self) -> TrainingState:
        return TrainingState(self._learner.state if self._learner else None, self._review)

    def position(self) -> Position:
        learner, known = self._learner, self._review.plans if self._review else None
        if self._known is not None:
            known = self._known if known is None else concatenate([known, self._known])
        if learner is None:
            return Position(0, None, None, None, True, None, known, self._warnings)
        state, weights = learner.state, learner.weights()
        draws_with = weights if uses_sampler(self.state, self._config, self.polisher) else None
        return Position(
            state.epoch,
            state.setup,
            weights,
            state.previous,
            self._finished,
            draws_with,
            known,
            self._warnings,
        )

    def warm_up(self) -> None:
        if self._learner:
            self._learner.compile()

    def update(self, epoch: int, chunks: Sequence[Buffer]) -> Update:
        assert self._learner is not None
        repeat, began = epoch < self.state.epoch, time.monotonic()
        numbers = self._learner.update(epoch, chunks)
        if self._reviews and not repeat and review.is_due(self._config, epoch + 1):
            self._hold_review()
        now = time.monotonic()
        metrics = {"epoch": epoch, "stage": schedule.stage(self._config, epoch).name}
        numbers |= {"seconds": now - self._updated_at, "learner_seconds": now - began}
        numbers["memory_mb"] = psutil.Process().memory_info().rss / 1e6
        metrics |= {name: value for name, value in numbers.items() if math.isfinite(value)}
        self._updated_at = now
        if self._recorder and not repeat:
            self._recorder.record(metrics, self.state)
        return Update(metrics, self.position()._replace(setup=None, previous=None))

    def save(self) -> None:
        if self._recorder:
            self._recorder.save(self.state)

    @property
    def _reviews(self) -> bool:
        return self._config.early_stopping and self._config.epochs > 0 and self.polisher is not None

    @property
    def _finished(self) -> bool:
        stopped = self._reviews and self._review is not None and self._review.stop
        return stopped or self._give_up or self.state.epoch >= self._config.epochs

    @property
    def _guesses_do(self) -> bool:
        return self.polisher is not None and bool(self.polisher.first_plans.outcome.feasible.any())

    def _build_sampler(self) -> None:
        try:
            self._learner = Learner(self._subject, self._config, prepare(self._subject, self._config))
        except ProblemError as error:
            if not self._guesses_do:
                raise
            if not self._config.early_stopping:
                self._warnings.append(f"nothing was trained, because the sampler cannot start ({error})")

    @in_float64
    def _hold_review(self) -> None:
        polisher, config, learner = self.polisher, self._config, self._learner
        assert polisher is not None
        count, size = -(-review.PLANS // config.sampler.chunk_size), config.sampler.chunk_size
        if learner is None:
            chunks: list[Any] = [
                polisher.from_guesses(chunk, size) for chunk in range(count * self._guesses_do)
            ]
        else:
            self._reviewer = self._reviewer or Collector(self._subject, config, learner.state.setup, polisher)
            numbers = range(count * learner.state.epoch, count * (learner.state.epoch + 1))
            draws = [self._reviewer.draw(learner.weights(), number, Stream.REVIEWS) for number in numbers]
            chunks = [self._reviewer.finish(*pair).solved for pair in zip(numbers, draws, strict=True)]
        if chunks:
            first, model = self._review is None, build_model(polisher.problem)
            self._review = review.reviewed(model, self._review, concatenate(chunks), config.temperature)
            if first and learner and self._review:
                self._review = self._review._replace(trained=True)


def uses_sampler(state: TrainingState, config: Config, polisher: Polisher | None) -> bool:
    """Whether the final samples are the sampler's draws. An untrained one is no better than the guesses."""
    if state.learned is None or polisher is None:
        return polisher is None
    if config.early_stopping and state.review is not None:
        return state.review.trained
    return state.epoch > 0 or state.learned.setup.warm or not polisher.first_plans.outcome.feasible.any()


def _fitting(subject: Problem | Target, plans: Plans) -> Plans:
    shapes = tuple(part.shape[1:] for part in plans)
    if isinstance(subject, Target) or shapes != (
        (subject.horizon + 1, len(subject.x0)),
        (subject.horizon, subject.control_dim),
        (subject.parameter_dim,),
    ):
        raise ProblemError(ANOTHER_SHAPE)
    return plans
