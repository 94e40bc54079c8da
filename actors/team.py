"""A run's work on Ray: a pool of rollout workers and one learner."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import ray

from actors.parcels import Parcel
from actors.patience import Patience
from actors.placement import Placement
from actors.pool import Pool
from actors.results import Lost
from actors.shares import shares_of
from actors.workers import Call, LearnerActor
from sbto_dist.config import Config
from sbto_dist.errors import RunError
from sbto_dist.learning.team import LearnerLost, Team
from sbto_dist.learning.trainer import Learner, Recorder, Saved, Standing, Trained
from sbto_dist.runs.recipe import Recipe


class Filled(NamedTuple):
    """A buffer that lies with the workers, and how to make any part of it again."""

    calls: list[Call]
    shares: list[Parcel]


class RayTeam(Team):
    """`close` ends its actors. In training, the driver handles only references and small tasks."""

    def __init__(
        self, recipe: Recipe, config: Config, environment: Mapping[str, str], warn: Callable[[str], Any]
    ) -> None:
        self._recipe, self._placement = recipe, Placement(config, environment, warn)
        self.pool = Pool(recipe, self._placement)
        self.learner: Any = None

    def close(self) -> None:
        self.pool.close()
        self._end_learner()

    def map(
        self,
        method: Any,
        shared: Any,
        tasks: Sequence[Any],
        then: Any = None,
        stop: Callable[[], Any] = lambda: False,
    ) -> list[Any]:
        calls = self._calls([method, then], shared, [[task] for task in tasks])
        return [result for (result,) in self.pool.map(calls, stop)]

    def spread(self, method: Any, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        self.pool.grow(len(tasks))
        shares = [tasks[share.start : share.stop] for share in shares_of(len(tasks), self.pool.hands)]
        return [result for share in self.pool.map(self._calls([method], shared, shares)) for result in share]

    def stream(self, method: Any, shared: Any, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        for place, (result,) in self.pool.stream(self._calls([method], shared, [[task] for task in tasks])):
            yield place, result

    def begin(self, learner: Learner[Any, Any, Any], state: Trained, recorder: Recorder) -> Standing:
        placement, patience = self._placement, Patience("the learner", self._placement)
        while True:
            self._end_learner()
            # The learner reserves no CPU, so that a machine with two cores can run two workers.
            kind = placement.learner_kind()
            self.learner = placement.hire(LearnerActor, kind, 0, self._recipe, placement.config)
            description = placement.greet(self.learner)
            while not ray.wait([description], timeout=1)[0]:
                patience.check()
            if placement.accepts(kind, self._answer(description)):
                break
        self.pool.use(learner)
        standing = self.learner.begin.remote(learner.described(), state, recorder, self.pool.hands)
        self.learner.warm_up.remote()
        return self._answer(standing)

    def collect(self, order: list[Call]) -> Filled:
        try:
            return Filled(order, self.pool.map(order, keep=True))
        except LearnerLost:
            # It may only be out of reach, and must let go of the folder.
            self._end_learner()
            raise

    def learn(self, buffer: Filled) -> Callable[[], Standing]:
        shares = list(buffer.shares)
        first = self.learner.update.remote(shares, self.pool.hands)

        def wait() -> Standing:
            answer, losses = self._answer(first), 0
            while not isinstance(answer, Standing):
                if (losses := losses + 1) > self._placement.config.cluster.retries + 1:
                    raise RunError("chunks kept being lost on their way to the learner")
                again = self.collect([buffer.calls[place] for place in answer])
                for place, share in zip(answer, again.shares, strict=True):
                    shares[place] = share
                answer = self._answer(self.learner.update.remote(shares, self.pool.hands))
            return answer

        return wait

    def save(self) -> Saved:
        return self._answer(self.learner.save.remote())

    @contextmanager
    def through_xla(self) -> Iterator[None]:
        """New actors take the place of the old ones, for the rest of the run."""
        self.close()
        environment = {**self._placement.environment, "SBTO_KERNELS": "xla"}
        self._placement = replace(self._placement, environment=environment)
        self.pool = Pool(self._recipe, self._placement)
        with super().through_xla():
            yield

    def _calls(self, methods: list[Any], shared: Any, shares: Sequence[Sequence[Any]]) -> list[Call]:
        """Of a workspace's methods, outside training."""
        self._end_learner()
        self.pool.use(methods[0].__self__)
        names, parcel = tuple(each.__name__ for each in methods if each), Parcel.of(shared)
        return [Call(names, parcel, share) for share in shares]

    def _end_learner(self) -> None:
        if self.learner is not None:
            ray.kill(self.learner)
            self.learner = None

    def _answer(self, reference: Any) -> Any:
        """The learner's."""
        try:
            return self._placement.fetch(reference)
        except Lost:
            self._end_learner()
            raise LearnerLost from None
