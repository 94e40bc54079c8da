"""Hands work to workers as they come free, replaces the dead, and grows with the cluster."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import ray

from actors.parcels import Parcel
from actors.patience import Patience
from actors.placement import Hardware, Placement
from actors.results import Lost, NotReady
from actors.workers import Call, RolloutWorker, Unopened
from sbto_dist.errors import RunError
from sbto_dist.learning.team import LearnerLost
from sbto_dist.runs.recipe import Recipe

SURVEY_SECONDS = 2.0


@dataclass(eq=False)
class Worker:
    kind: Hardware
    actor: Any
    description: dict[str, Any] | None = None
    """None until it has started."""
    workspace: Parcel | None = None
    """The latest that it was sent."""


@dataclass
class _Job:
    """How far one `map` has got."""

    work: Sequence[Call]
    keep: bool
    fresh: deque[int]
    halfway: dict[int, Parcel] = field(default_factory=dict)
    running: dict[Worker, int] = field(default_factory=dict)
    results: dict[int, Any] = field(default_factory=dict)
    losses: Counter[int | None] = field(default_factory=Counter)


class Pool:
    def __init__(self, recipe: Recipe, placement: Placement) -> None:
        self._recipe, self._placement = recipe, placement
        self.workers: list[Worker] = []
        self.idle: dict[Hardware, deque[Worker]] = {"cpu": deque(), "gpu": deque()}
        self._pending: dict[Any, Worker] = {}
        self._original: Any = None
        self._workspace: Parcel | None = None
        self._surveyed, self._most = -SURVEY_SECONDS, 0
        self._started: Counter[Hardware] = Counter()
        self.grow()

    @property
    def hands(self) -> int:
        """How many workers to cut a buffer for."""
        return self._started["cpu"] or max(len(self.workers), 1)

    def use(self, workspace: Any) -> None:
        """The calls that follow are of this workspace's methods."""
        if workspace is not self._original:
            self._original, self._workspace = workspace, Parcel.of(workspace.described())

    def grow(self, pieces: int = 0) -> None:
        """Ask for the workers that are missing. Ray starts each when a node has room for it."""
        if time.monotonic() - self._surveyed < SURVEY_SECONDS:
            return
        have, config = Counter(worker.kind for worker in self.workers), self._placement.config
        for kind, wanted in self._placement.wanted(max(pieces, config.breadth)).items():
            for _ in range(wanted - have[kind]):
                actor = self._placement.hire(RolloutWorker, kind, int(kind == "cpu"), self._recipe, config)
                self.workers.append(Worker(kind, actor))
                self._pending[self._placement.greet(actor)] = self.workers[-1]
        self._surveyed, self._most = time.monotonic(), max(self._most, len(self.workers))

    def map(
        self, work: Sequence[Call], tick: Callable[[], Any] = lambda: None, keep: bool = False
    ) -> list[Any]:
        """The result of each piece of work, in order, whoever did it and however often.

        Once `tick` returns true, the pieces that have not been begun are left out. With `keep`, the results stay
        with their workers, and come as parcels. Raises `LearnerLost` if the weights have gone with their learner.
        """
        results = dict(self.stream(work, tick, keep))
        return [results[index] for index in sorted(results)]

    def stream(
        self, work: Sequence[Call], tick: Callable[[], Any] = lambda: None, keep: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """`map`'s results as they come, each after its place."""
        job = _Job(work, keep, deque(range(len(work))))
        patience = Patience("a worker", self._placement)
        while job.fresh or job.halfway or job.running or job.results:
            self.grow(len(work))
            self._assign(job)
            # Only now, so that no worker waits for whoever takes them.
            while job.results:
                yield job.results.popitem()
            if job.fresh or job.halfway or job.running:
                patience.renew() if job.running else patience.check()
                for reference in self._finished():
                    if self._receive(job, reference) and tick():
                        job.fresh.clear()

    def close(self) -> None:
        for worker in self.workers:
            ray.kill(worker.actor)

    def _assign(self, job: _Job) -> None:
        """Of a call's two methods, the first goes to a GPU worker if there is one."""

        def send(kind: Hardware, index: int, call: Call) -> None:
            worker, keep = self.idle[kind].popleft(), job.keep or kind == "gpu"
            new = None if worker.workspace is self._workspace else self._workspace
            worker.workspace, job.running[worker] = self._workspace, index
            self._pending[worker.actor.call.remote(new, keep, call)] = worker

        while job.halfway and self.idle["cpu"]:
            index, paths = job.halfway.popitem()
            send("cpu", index, job.work[index]._replace(methods=job.work[index].methods[1:], halfway=paths))
        while job.fresh:
            call = job.work[job.fresh[0]]
            kind: Hardware = "gpu" if self._started["gpu"] and len(call.methods) > 1 else "cpu"
            if not self.idle[kind]:
                return
            part = call._replace(methods=call.methods[:1]) if kind == "gpu" else call
            send(kind, job.fresh.popleft(), part)

    def _finished(self) -> list[Any]:
        """All that are ready, so that a turn of the loop costs little for each however many workers there are."""
        references = list(self._pending)
        ready, rest = ray.wait(references, timeout=0.5)
        return ready + (ray.wait(rest, num_returns=len(rest), timeout=0)[0] if ready and rest else [])

    def _receive(self, job: _Job, reference: Any) -> bool:
        """Whether it completes a piece of this job. It may also be a new worker's, or an abandoned job's."""
        worker = self._pending.pop(reference)
        index, starting = job.running.pop(worker, None), worker.description is None
        try:
            answer = self._placement.fetch(reference)
        except NotReady:
            self._dismiss(worker)
            return False
        except Lost:
            self._placement.warn("a worker was lost; its work goes to another")
            self._dismiss(worker)
            self._call_the_roll()
            if starting or index is not None:
                self._again(job, index)
            return False
        if starting:
            if not self._placement.accepts(worker.kind, answer):
                self._dismiss(worker)
                return False
            worker.description = answer
            self._started[worker.kind] += 1
        self.idle[worker.kind].append(worker)
        if index is None:
            return False
        if isinstance(answer, Unopened):
            if not answer.halfway:
                raise LearnerLost
            self._again(job, index)
            return False
        (job.halfway if worker.kind == "gpu" else job.results)[index] = answer
        return worker.kind == "cpu"

    def _call_the_roll(self) -> None:
        """A node takes all its workers with it, and one piece must not use up its retries on the idle ones."""
        for idle in self.idle.values():
            self._pending |= {worker.actor.describe.remote(): worker for worker in idle}
            idle.clear()

    def _again(self, job: _Job, index: int | None) -> None:
        """`index` is None for a worker that died as it started."""
        job.losses[index] += 1
        job.fresh += [] if index is None else [index]
        if job.losses[index] > self._placement.config.cluster.retries + self._most * (index is None):
            raise RunError(f"workers died {job.losses[index]} times over; they may be short of memory")

    def _dismiss(self, worker: Worker) -> None:
        ray.kill(worker.actor)
        self.workers.remove(worker)
        self._started[worker.kind] -= worker.description is not None
        self._surveyed = -SURVEY_SECONDS
