"""The actors, which wrap the collector, the trainer and one run of a sweep."""

import os
import socket
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import jax
import ray
from filelock import FileLock, Timeout

from actors.parcels import Broadcast, Missing, Parcel, opened, unpacked
from sbto_dist.errors import RunError
from sbto_dist.families.team import collector_for, trainer_for
from sbto_dist.problem import Problem
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.training.collector import Collector
from sbto_dist.training.config import Config
from sbto_dist.training.state import TrainingState
from sbto_dist.training.trainer import Position, Trainer, Update

LOCK_SECONDS = 60


class Unopened(NamedTuple):
    """A worker's answer if one of its arguments was lost."""

    broadcast: bool


class _Actor:
    def __init__(self, recipe: Recipe, config: Config) -> None:
        self._recipe, self._config = recipe, config
        self._calls: Counter[str] = Counter()

    def describe(self) -> dict[str, Any]:
        """Where this actor runs, how it is set up, and what it has done."""
        context = ray.get_runtime_context()
        return {
            "pid": os.getpid(),
            "host": socket.gethostname(),
            "node": context.get_node_id(),
            "resources": context.get_assigned_resources(),
            "calls": dict(self._calls),
            "platform": jax.default_backend(),
            "environment": {k: v for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_", "PJRT_"))},
        }


class RolloutWorker(_Actor):
    _collector: Collector | None = None
    _setup: Any = None

    def call(self, setup: Parcel, keep: bool, method: str, *arguments: Any) -> Any:
        """Call a method of the collector. With `keep`, the result stays here, as a parcel."""
        if self._collector is None or setup != self._setup:
            self._setup, polisher = setup, self._collector.polisher if self._collector else None
            self._collector = collector_for(self._problem, self._config, unpacked(setup), polisher)
        values = []
        for argument in arguments:
            try:
                values.append(unpacked(argument))
            except Missing:
                return Unopened(isinstance(argument, Broadcast))
        self._calls[method] += 1
        result = getattr(self._collector, method)(*values)
        return Parcel.of(result) if keep else result

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self._recipe)


class LearnerActor(_Actor):
    def __init__(self, recipe: Recipe, config: Config, folder: RunFolder, warm: TrainingState | None) -> None:
        super().__init__(recipe, config)
        self._folder, self._warm = folder, warm
        self._lock = FileLock(folder.path / ".learner.lock")

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the trainer. The weights of a position stay here, as a broadcast."""
        result = getattr(self._trainer, method)(*arguments)
        return _broadcasting(result) if isinstance(result, Position) else result

    def update(self, epoch: int, chunks: list[Parcel]) -> Update | list[int]:
        """Or else the places of the chunks that were lost with their workers."""
        try:
            metrics, position = self._trainer.update(epoch, opened(chunks))
        except Missing as missing:
            return missing.args[0]
        return Update(metrics, _broadcasting(position))

    def save(self) -> Any:
        """Gives the weights to draw with, which must outlive this actor."""
        self._trainer.save()
        return self._trainer.position().draws_with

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


class SweepActor(_Actor):
    def run(self, member: Any) -> Any:
        return member.run()


def _broadcasting(position: Position) -> Position:
    weights, previous = (each and Broadcast.of(each) for each in (position.weights, position.previous))
    return position._replace(weights=weights, previous=previous, draws_with=position.draws_with and weights)
