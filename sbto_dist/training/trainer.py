"""A learner whose epochs are timed and recorded, and that comes back from where its record ends."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import psutil

from sbto_dist.problem import Problem, Target
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.state import Weights
from sbto_dist.training import schedule
from sbto_dist.training.config import Config
from sbto_dist.training.learner import Learner
from sbto_dist.training.limits import check_memory
from sbto_dist.training.setup import Setup, prepare
from sbto_dist.training.state import TrainingState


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
    setup: Setup
    weights: Weights
    previous: Weights
    warnings: list[str]


class Update(NamedTuple):
    metrics: dict[str, Any]
    weights: Weights


class Trainer:
    def __init__(
        self, subject: Problem | Target, config: Config, recorder: Recorder | None, warm: TrainingState | None
    ) -> None:
        self._config, self._recorder = config, recorder
        self._warnings: list[str] = []
        check_memory(subject, config)
        if state := recorder.restore(self._warnings.append) if recorder else None:
            self._learner = Learner(subject, config, state.setup)
            self._learner.restore(state)
        else:
            setup = prepare(subject, config, warm.setup if warm else None)
            self._learner = Learner(subject, config, setup, warm.sampler if warm else None)
        if recorder:
            recorder.begin(self.state.epoch)
        self._updated_at = time.monotonic()

    @property
    def state(self) -> TrainingState:
        return self._learner.state

    def position(self) -> Position:
        state = self.state
        return Position(state.epoch, state.setup, self._learner.weights(), state.previous, self._warnings)

    def warm_up(self) -> None:
        self._learner.compile()

    def update(self, epoch: int, chunks: Sequence[Buffer]) -> Update:
        repeat, began = epoch < self.state.epoch, time.monotonic()
        numbers = self._learner.update(epoch, chunks)
        now = time.monotonic()
        metrics = {"epoch": epoch, "stage": schedule.stage(self._config, epoch).name}
        numbers |= {"seconds": now - self._updated_at, "learner_seconds": now - began}
        numbers["memory_mb"] = psutil.Process().memory_info().rss / 1e6
        metrics |= {name: value for name, value in numbers.items() if math.isfinite(value)}
        self._updated_at = now
        if self._recorder and not repeat:
            self._recorder.record(metrics, self.state)
        return Update(metrics, self._learner.weights())

    def save(self) -> None:
        if self._recorder:
            self._recorder.save(self.state)
