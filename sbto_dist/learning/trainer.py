"""What every learner offers, and the trainer that steps one, times it and records it."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import psutil

from sbto_dist.config import Config
from sbto_dist.journal import Journal
from sbto_dist.plan.site import Site

Saved = dict[str, Any]
"""Nested dicts of NumPy arrays: a checkpoint's content, and a result's `state`."""


class Trained(Protocol):
    """All that a run has learned."""

    @property
    def epoch(self) -> int:
        """How many are done."""

    def saved(self) -> Saved: ...

    @classmethod
    def of(cls, saved: Saved) -> Self: ...


S = TypeVar("S", bound=Trained)
Work = TypeVar("Work")
Batch = TypeVar("Batch")


class Learner(Protocol[S, Work, Batch]):
    """Workers call `diffuse` and then `label` for each task, and one actor calls the rest.

    What the workers share for an epoch is its number and some weights. Everything in and out is NumPy.
    """

    config: Config

    def described(self) -> Callable[[Site], Any]:
        """What builds a copy in another process."""

    def tasks(self, state: S, stale: bool) -> tuple[Any, Sequence[Work]]:
        """The weights, and a task for each chunk of a buffer. `stale`: as they were before the latest update."""

    def diffuse(self, shared: tuple[int, Any], task: Work) -> Any:
        """The part that runs the network, and may go to a GPU."""

    def label(self, shared: tuple[int, Any], task: Work, paths: Any) -> Batch: ...

    def update(self, state: S, batches: Sequence[Batch]) -> tuple[S, dict[str, Any]]:
        """The state after an epoch, and that epoch's metrics."""

    def finished(self, state: S) -> bool: ...

    def warm_up(self, state: S) -> None:
        """Compile the update while the workers make the first buffer."""


class Recorder:
    """Keeps a run's metrics and checkpoints. This one keeps nothing."""

    journal = Journal()
    """For the stages of an SMC."""

    def restore(self, warn: Callable[[str], Any]) -> Saved | None:
        """The latest state that was kept. Any later metrics are dropped."""
        return None

    def begin(self, epoch: int) -> None:
        """This process trains on from that epoch."""

    def record(self, metrics: dict[str, Any], state: Trained) -> None:
        """An epoch is done."""

    def save(self, state: Trained) -> None:
        """Keep everything, at the end of training or before a stop."""


class Standing(NamedTuple):
    epoch: int
    finished: bool
    metrics: dict[str, Any]
    orders: list[Any]
    """For each buffer that can now be begun, what its workers share and their tasks."""


class Trainer:
    def __init__(self, learner: Learner[Any, Any, Any], state: Trained, recorder: Recorder) -> None:
        self.learner, self.state, self._recorder = learner, state, recorder
        recorder.begin(state.epoch)
        self._updated_at = time.monotonic()

    def begin(self) -> Standing:
        overlap = self.learner.config.overlap
        return self._standing({}, [self._order(self.state.epoch, stale=True)] if overlap else [])

    def update(self, batches: Sequence[Any]) -> Standing:
        epoch, began = self.state.epoch, time.monotonic()
        self.state, metrics = self.learner.update(self.state, batches)
        now, memory = time.monotonic(), psutil.Process().memory_info().rss / 1e6
        metrics = {"epoch": epoch} | metrics
        metrics |= {"seconds": now - self._updated_at, "learner_seconds": now - began}
        metrics = {k: v for k, v in metrics.items() if not isinstance(v, float) or math.isfinite(v)}
        self._updated_at, metrics["memory_mb"] = now, memory
        self._recorder.record(metrics, self.state)
        return self._standing(metrics, [])

    def save(self) -> Saved:
        self._recorder.save(self.state)
        return self.state.saved()

    def _standing(self, metrics: dict[str, Any], orders: list[Any]) -> Standing:
        """With `overlap`, the present weights fill the buffer after the next."""
        config, epoch = self.learner.config, self.state.epoch
        if epoch + config.overlap < config.epochs:
            orders = [*orders, self._order(epoch + config.overlap, stale=False)]
        return Standing(epoch, self.learner.finished(self.state), metrics, orders)

    def _order(self, epoch: int, stale: bool) -> tuple[Any, Sequence[Any]]:
        weights, tasks = self.learner.tasks(self.state, stale)
        return (epoch, weights), tasks
