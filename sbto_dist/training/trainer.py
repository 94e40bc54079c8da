"""A learner with a run folder: it comes back from the newest checkpoint, logs each epoch, and saves."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import psutil

from sbto_dist.problem import Problem, Target
from sbto_dist.training import schedule
from sbto_dist.training.config import Config
from sbto_dist.training.folder import RunFolder
from sbto_dist.training.learner import Learner
from sbto_dist.training.limits import check_memory
from sbto_dist.training.scalars import Scalars
from sbto_dist.training.setup import Tree, prepare


class Position(NamedTuple):
    """Where training stands."""

    epoch: int
    setup: Tree
    weights: Tree
    previous: Tree
    warnings: list[str]


class Update(NamedTuple):
    metrics: dict[str, Any]
    weights: Tree


class Trainer:
    def __init__(
        self, subject: Problem | Target, config: Config, folder: RunFolder | None, warm: Tree | None
    ) -> None:
        self._config, self._folder = config, folder
        self._warnings: list[str] = []
        check_memory(subject, config)
        state = folder and folder.checkpoints.newest(self._warnings.append, set_aside=True)
        self._setup = state["setup"] if state else prepare(subject, config, warm)
        self._learner = Learner(subject, config, self._setup, None if state else warm)
        if state:
            self._learner.restore(state)
        if folder:
            folder.rewind_metrics(self._learner.epoch)
        self._scalars = None
        if folder and config.tensorboard:
            self._scalars = Scalars(folder.path / "tensorboard", self._learner.epoch)
        self._saved_epoch = self._learner.epoch if state else -1
        self._saved_at = self._updated_at = time.monotonic()

    def position(self) -> Position:
        learner = self._learner
        return Position(learner.epoch, self._setup, learner.weights(), learner.weights(lag=1), self._warnings)

    def warm_up(self) -> None:
        self._learner.compile()

    def update(self, epoch: int, chunks: Sequence[Tree]) -> Update:
        config, repeat, began = self._config, epoch < self._learner.epoch, time.monotonic()
        numbers = self._learner.update(epoch, chunks)
        now = time.monotonic()
        metrics = {"epoch": epoch, "stage": schedule.stage(config, epoch).name}
        numbers |= {"seconds": now - self._updated_at, "learner_seconds": now - began}
        numbers["memory_mb"] = psutil.Process().memory_info().rss / 1e6
        metrics |= {name: value for name, value in numbers.items() if math.isfinite(value)}
        self._updated_at = now
        if self._folder and not repeat:
            self._folder.add_metrics(metrics)
            if self._scalars:
                self._scalars.add(metrics)
            late = now - self._saved_at >= config.checkpoint.seconds
            if late or (epoch + 1) % config.checkpoint.epochs == 0:
                self._checkpoint()
        return Update(metrics, self._learner.weights())

    def save(self) -> None:
        """Put everything on disk, at the end of training or before a stop."""
        self._checkpoint()
        if self._scalars:
            self._scalars.close()

    def _checkpoint(self) -> None:
        if self._folder and self._saved_epoch != self._learner.epoch:
            self._folder.checkpoints.save(self._learner.epoch, self.state(), self._config.checkpoint.keep)
            self._saved_epoch, self._saved_at = self._learner.epoch, time.monotonic()

    def state(self) -> Tree:
        return self._learner.state()
