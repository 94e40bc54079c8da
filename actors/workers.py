"""The two actors, which wrap the collector and the trainer."""

import os
from collections import Counter
from functools import cached_property
from typing import Any

import jax
import ray
from filelock import FileLock, Timeout

from sbto_dist.errors import RunError
from sbto_dist.families.team import collector_for, trainer_for
from sbto_dist.problem import Problem
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.training.collector import Collector
from sbto_dist.training.config import Config
from sbto_dist.training.state import TrainingState
from sbto_dist.training.trainer import Trainer

LOCK_SECONDS = 60


class _Actor:
    def __init__(self, recipe: Recipe, config: Config) -> None:
        self._recipe, self._config = recipe, config
        self._calls: Counter[str] = Counter()

    def describe(self) -> dict[str, Any]:
        """Where this actor runs, how it is set up, and what it has done."""
        context = ray.get_runtime_context()
        return {
            "pid": os.getpid(),
            "node": context.get_node_id(),
            "resources": context.get_assigned_resources(),
            "calls": dict(self._calls),
            "platform": jax.default_backend(),
            "environment": {k: v for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_", "PJRT_"))},
        }


class RolloutWorker(_Actor):
    _collector: Collector | None = None
    _setup: Any = None

    def call(self, setup: list[Any], method: str, *arguments: Any) -> Any:
        """Call a method of the collector. `setup` holds a reference, fetched only when it is new."""
        if self._collector is None or setup[0] != self._setup:
            self._setup, polisher = setup[0], self._collector.polisher if self._collector else None
            self._collector = collector_for(self._problem, self._config, ray.get(self._setup), polisher)
        self._calls[method] += 1
        return getattr(self._collector, method)(*arguments)

    def hand_over(self, setup: list[Any], method: str, *arguments: Any) -> tuple[None, Any]:
        """As `call`, behind a receipt that the driver can fetch without moving the result."""
        return None, self.call(setup, method, *arguments)

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self._recipe)


class LearnerActor(_Actor):
    def __init__(self, recipe: Recipe, config: Config, folder: RunFolder, warm: TrainingState | None) -> None:
        super().__init__(recipe, config)
        self._folder, self._warm = folder, warm
        self._lock = FileLock(folder.path / ".learner.lock")

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the trainer."""
        return getattr(self._trainer, method)(*arguments)

    @cached_property
    def _trainer(self) -> Trainer:
        # Built on first use, so that its errors reach the driver as themselves.
        self._folder.confirm_visible()
        try:
            # The learner of a driver that was killed may outlive it for a moment.
            self._lock.acquire(timeout=LOCK_SECONDS)
        except Timeout:
            raise RunError(f"an earlier learner is still writing to {self._folder.path}") from None
        recorder = FolderRecorder(self._folder, self._config)
        return trainer_for(build_problem(self._recipe), self._config, recorder, self._warm)
