"""The actors, which wrap a workspace, the trainer and one run of a sweep."""

import os
import socket
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import ray

from actors.parcels import Missing, Parcel, contents, opened, parcelled
from actors.shares import shares_of
from sbto_dist.config import Config
from sbto_dist.lanes import shortcuts
from sbto_dist.learning.trainer import Saved, Standing, Trained, Trainer
from sbto_dist.plan.site import Site
from sbto_dist.runs.recipe import Recipe, build_frozen
from sbto_dist.runs.recorder import FolderRecorder


class Call(NamedTuple):
    """Methods of a workspace, for each of some tasks. Each method also gets what the one before it gave."""

    methods: tuple[str, ...]
    shared: Parcel
    tasks: Parcel | Sequence[Any]
    halfway: Parcel | None = None
    """What the method before the first gave, on another worker."""


class Unopened(NamedTuple):
    """A worker's answer if a part of its call was lost."""

    halfway: bool


class _Actor:
    def __init__(self, recipe: Recipe, config: Config) -> None:
        # The subject is built on first use, so that its errors reach the driver as themselves.
        self._site = Site(partial(build_frozen, recipe), config)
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
    # The driver announces what tracing would, so actors load what has been compiled before without it.
    @shortcuts.taken()
    def call(self, workspace: Parcel | None, keep: bool, call: Call) -> Any:
        """`workspace` holds what builds it, and is given only when new. With `keep`, the results stay here."""
        if workspace is not None:
            self._workspace = contents(workspace)(self._site)
        values = []
        for part in (call.shared, call.tasks, call.halfway):
            try:
                values.append(contents(part))
            except Missing:
                return Unopened(part is call.halfway)
        shared, tasks, results = values
        for name in call.methods:
            method = partial(getattr(self._workspace, name), shared)
            results = list(map(method, tasks) if results is None else map(method, tasks, results))
            self._calls[name] += len(tasks)
        return Parcel.of(results) if keep else results


class LearnerActor(_Actor):
    """Its orders are calls, cut for so many `hands`. Their weights and any large tasks stay here until fetched."""

    def begin(
        self, learner: Callable[[Site], Any], state: Trained, recorder: FolderRecorder, hands: int
    ) -> Standing:
        recorder.folder.confirm_visible()
        self._lock = recorder.folder.learner_lock()
        self._trainer = Trainer(learner(self._site), state, recorder)
        return self._as_calls(self._trainer.begin(), hands)

    @shortcuts.taken()
    def warm_up(self) -> None:
        self._trainer.learner.warm_up(self._trainer.state)

    @shortcuts.taken()
    def update(self, shares: list[Parcel], hands: int) -> Standing | list[int]:
        """Or else the places of the shares that were lost with their workers."""
        try:
            chunks = [chunk for share in opened(shares) for chunk in share]
        except Missing as missing:
            return missing.args[0]
        return self._as_calls(self._trainer.update(chunks), hands)

    def save(self) -> Saved:
        return self._trainer.save()

    def _as_calls(self, standing: Standing, hands: int) -> Standing:
        def calls(weights: Any, tasks: Sequence[Any]) -> list[Call]:
            shared, shares = Parcel.of(weights), shares_of(len(tasks), hands)
            return [Call(("diffuse", "label"), shared, parcelled(tasks[s.start : s.stop])) for s in shares]

        return standing._replace(orders=[calls(*order) for order in standing.orders])


class SweepActor(_Actor):
    def run(self, member: Any) -> Any:
        return member.run()
