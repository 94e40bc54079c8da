"""The actors, which wrap the collector, the trainer and one run of a sweep."""

import os
import socket
from collections import Counter
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import ray
from filelock import FileLock, Timeout

from actors.parcels import Broadcast, Missing, Parcel, opened, unpacked
from actors.shares import shares_of
from sbto_dist.config import Config
from sbto_dist.errors import RunError
from sbto_dist.learn.collector import Collector
from sbto_dist.learn.family.team import collector_for, trainer_for
from sbto_dist.learn.state import TrainingState
from sbto_dist.learn.trainer import Position, Trainer, Update
from sbto_dist.plan.search import Finding
from sbto_dist.problem import Problem
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe, build_problem
from sbto_dist.runs.recorder import FolderRecorder

LOCK_SECONDS = 60


class Call(NamedTuple):
    """A method of the collector, with its leading arguments."""

    method: str
    arguments: tuple[Any, ...] = ()
    chunks: range | None = None
    """If given, it is called with each of these too, and the results are listed."""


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

    def call(self, setup: Parcel | None, keep: bool, call: Call, halfway: Parcel | None) -> Any:
        """`setup` is given only when it is new. What `halfway` holds is the method's last argument.

        With `keep`, the result stays here, as a parcel.
        """
        if setup is not None:
            polisher = self._collector.polisher if self._collector else None
            self._collector = collector_for(self._problem, self._config, unpacked(setup), polisher)
        values = []
        for argument in (*call.arguments, halfway):
            try:
                values.append(unpacked(argument))
            except Missing:
                return Unopened(isinstance(argument, Broadcast))
        earlier = [values.pop()] * (halfway is not None)
        method = partial(getattr(self._collector, call.method), *values)
        result = method(*earlier) if call.chunks is None else list(map(method, call.chunks, *earlier))
        self._calls[call.method] += 1 if call.chunks is None else len(call.chunks)
        return Parcel.of(result) if keep else result

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(self._recipe)


class LearnerActor(_Actor):
    def __init__(self, recipe: Recipe, config: Config, folder: RunFolder, warm: TrainingState | None) -> None:
        super().__init__(recipe, config)
        self._folder, self._warm = folder, warm
        self._lock = FileLock(folder.path / ".learner.lock")

    def position(self, hands: int) -> Position:
        """The weights of a position stay here, as a broadcast that is cut for so many workers."""
        return self._broadcasting(self._trainer.position(), hands)

    def searched(self, findings: list[Finding], late: bool, hands: int) -> Position:
        return self._broadcasting(self._trainer.searched(findings, late), hands)

    def warm_up(self) -> None:
        self._trainer.warm_up()

    def update(self, epoch: int, shares: list[Parcel], hands: int) -> Update | list[int]:
        """Or else the places of the shares that were lost with their workers."""
        try:
            chunks = [chunk for share in opened(shares) for chunk in share]
        except Missing as missing:
            return missing.args[0]
        metrics, position = self._trainer.update(epoch, chunks)
        return Update(metrics, self._broadcasting(position, hands))

    def save(self) -> Any:
        """Gives the weights to draw with, which must outlive this actor."""
        self._trainer.save()
        return self._trainer.position().draws_with

    def _broadcasting(self, position: Position, hands: int) -> Position:
        shares = shares_of(self._config.sampler.chunks, hands)
        weights, previous = (
            each and Broadcast.of(each, shares) for each in (position.weights, position.previous)
        )
        return position._replace(
            weights=weights, previous=previous, draws_with=position.draws_with and weights
        )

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
