"""A trainer's epochs, timed and recorded."""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import psutil

from sbto_dist.learn.state import Saved


class Keepable(Protocol):
    @property
    def epoch(self) -> int: ...

    def saved(self) -> Saved: ...


class Recorder(Protocol):
    """Keeps a run's metrics and checkpoints."""

    def restore(self, warn: Callable[[str], Any]) -> Saved | None:
        """The latest state that was kept."""

    def begin(self, epoch: int) -> None:
        """Training goes on from this epoch, so any metrics from it on are dropped."""

    def record(self, metrics: dict[str, Any], state: Keepable) -> None:
        """An epoch is done."""

    def save(self, state: Keepable) -> None:
        """Keep everything, at the end of training or before a stop."""


class Journal:
    """Without a recorder it only keeps time."""

    def __init__(self, recorder: Recorder | None) -> None:
        self._recorder = recorder
        self.restart_clock()

    def restart_clock(self) -> None:
        self._updated_at = time.monotonic()

    def entry(
        self, epoch: int, stage: str, numbers: dict[str, float], began: float, state: Keepable | None
    ) -> dict[str, Any]:
        """The metrics of an update that `began` then. `state` is None for a repeat, which is not recorded."""
        now, memory = time.monotonic(), psutil.Process().memory_info().rss / 1e6
        numbers = numbers | {
            "seconds": now - self._updated_at,
            "learner_seconds": now - began,
            "memory_mb": memory,
        }
        metrics = {"epoch": epoch, "stage": stage} | {k: v for k, v in numbers.items() if math.isfinite(v)}
        self._updated_at = now
        if self._recorder and state is not None:
            self._recorder.record(metrics, state)
        return metrics

    def save(self, state: Keepable) -> None:
        if self._recorder:
            self._recorder.save(state)
