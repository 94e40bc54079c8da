"""Hands chunks to workers as they come free, replaces the dead, and grows with the cluster."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray

from actors.placement import Kind, Placement, Supply
from actors.results import Lost, fetch
from actors.workers import RolloutWorker
from sbto_dist.errors import RunError
from sbto_dist.runs.recipe import Recipe

SURVEY_SECONDS = 2.0


class Call(NamedTuple):
    """A method of the collector, with its leading arguments."""

    method: str
    arguments: tuple[Any, ...] = ()


class Work(NamedTuple):
    """One chunk: either `whole` on a CPU worker, or `first` on a GPU worker and `second`, given that
    result, on a CPU worker."""

    whole: Call
    first: Call | None = None
    second: Call | None = None


@dataclass(eq=False)
class Worker:
    kind: Kind
    actor: Any
    pending: Any
    """What it is working on: at first, describing itself."""
    description: dict[str, Any] | None = None
    index: int | None = None


class Pool:
    def __init__(self, recipe: Recipe, placement: Placement, warn: Callable[[str], Any]) -> None:
        self._recipe, self._placement, self._warn = recipe, placement, warn
        self.workers: list[Worker] = []
        self._setup: list[Any] = []
        self._surveyed = -SURVEY_SECONDS
        self.grow(placement.config.sampler.chunks)

    def share(self, setup: Any) -> None:
        self._setup = [ray.put(setup)]

    def grow(self, chunks: int) -> None:
        """Ask for the workers that are missing. Ray starts each when a node has room for it."""
        if time.monotonic() - self._surveyed < SURVEY_SECONDS:
            return
        have = Counter(worker.kind for worker in self.workers)
        for kind, wanted in self._placement.wanted(Supply.read(), chunks).items():
            for _ in range(wanted - have[kind]):
                options = self._placement.options(kind, cpus=int(kind == "cpu"))
                actor: Any = (
                    ray.remote(RolloutWorker).options(**options).remote(self._recipe, self._placement.config)
                )
                self.workers.append(Worker(kind, actor, actor.describe.remote()))
        self._surveyed = time.monotonic()

    def map(self, work: Sequence[Work], tick: Callable[[], Any] = lambda: None) -> list[Any]:
        """The result of each piece of work, in order, whoever did it and however often.

        Once `tick` returns true, the pieces that have not been begun are left out.
        """
        cluster = self._placement.config.cluster
        fresh = list(range(len(work)))
        results: dict[int, Any] = {}
        halfway: dict[int, Any] = {}
        losses: Counter[int | None] = Counter()
        active_at = time.monotonic()
        wanted = len(work)
        while len(results) < wanted:
            self.grow(len(work))
            self._assign(work, fresh, halfway)
            if any(worker.index is not None for worker in self.workers):
                active_at = time.monotonic()
            elif time.monotonic() - active_at > cluster.timeout:
                raise RunError(
                    f"the cluster had no free CPU for a worker in {cluster.timeout:g} s (cluster.timeout)"
                )
            for worker in self._finished():
                index, reference = worker.index, worker.pending
                worker.index = worker.pending = None
                try:
                    if index is None:
                        worker.description = fetch(reference)
                    elif worker.kind == "gpu":
                        # The paths stay in the object store. If they are lost, their CPU worker finds out.
                        fetch(reference[0])
                        halfway[index] = reference[1]
                    else:
                        results[index] = fetch(reference)
                        if tick():
                            wanted, fresh = wanted - len(fresh), []
                except Lost:
                    self._dismiss(worker)
                    losses[index] += 1
                    fresh += [] if index is None else [index]
                    if losses[index] > cluster.retries + (len(self.workers) if index is None else 0):
                        raise RunError(
                            f"workers died {losses[index]} times over; they may be short of memory"
                        ) from None
        return [results[index] for index in sorted(results)]

    def close(self) -> None:
        for worker in self.workers:
            ray.kill(worker.actor)

    def _assign(self, work: Sequence[Work], fresh: list[int], halfway: dict[int, Any]) -> None:
        gpus = any(worker.kind == "gpu" and worker.description for worker in self.workers)
        for worker in self.workers:
            if worker.pending is not None:
                continue
            if worker.kind == "cpu" and halfway:
                worker.index, paths = halfway.popitem()
                method, arguments = work[worker.index].second or Call("")
                worker.pending = worker.actor.call.remote(self._setup, method, *arguments, paths)
            elif fresh and (worker.kind == "gpu") == (gpus and work[fresh[0]].first is not None):
                worker.index = fresh.pop(0)
                if worker.kind == "gpu":
                    method, arguments = work[worker.index].first or Call("")
                    worker.pending = worker.actor.hand_over.options(num_returns=2).remote(
                        self._setup, method, *arguments
                    )
                else:
                    method, arguments = work[worker.index].whole
                    worker.pending = worker.actor.call.remote(self._setup, method, *arguments)

    def _finished(self) -> list[Worker]:
        busy = {
            w.pending[0] if isinstance(w.pending, list) else w.pending: w for w in self.workers if w.pending
        }
        return [busy[reference] for reference in ray.wait(list(busy), timeout=0.5)[0]] if busy else []

    def _dismiss(self, worker: Worker) -> None:
        self._warn("a worker was lost; its chunk goes to another")
        ray.kill(worker.actor)
        self.workers.remove(worker)
        self._surveyed = -SURVEY_SECONDS
