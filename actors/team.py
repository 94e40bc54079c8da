"""A run's work on Ray: a pool of rollout workers and one learner."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import ray

from actors.parcels import Broadcast, Parcel
from actors.patience import Patience
from actors.placement import Placement
from actors.pool import Pool, Work
from actors.results import Lost
from actors.workers import Call, LearnerActor
from sbto_dist.config import Config
from sbto_dist.errors import RunError
from sbto_dist.learn.state import TrainingState
from sbto_dist.learn.team import LearnerLost, Tick
from sbto_dist.learn.trainer import Position, Update
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.result import Result
from sbto_dist.plan.search import Round
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe


class Filled(NamedTuple):
    """A buffer that lies with the workers, and how to make any part of it again."""

    work: list[Work]
    shares: list[Parcel]


class RayTeam:
    """A `Team`, and a context manager that ends its actors. In training, the driver handles only references."""

    def __init__(
        self,
        recipe: Recipe,
        config: Config,
        folder: RunFolder,
        environment: Mapping[str, str],
        warn: Callable[[str], Any],
        warm: TrainingState | None = None,
    ) -> None:
        self._recipe, self._config, self._folder, self._warm = recipe, config, folder, warm
        self._placement = Placement(config, environment, warn)
        self.pool = Pool(recipe, self._placement)
        self.learner: Any = None
        self._trained: Any = None

    def __enter__(self) -> "RayTeam":
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()
        self._end_learner()

    def position(self) -> Position:
        placement = self._placement
        patience = Patience("the learner", self._config.cluster.timeout, placement.warn)
        while True:
            self._end_learner()
            # The learner reserves no CPU, so that a machine with two cores can run two workers.
            options = placement.options(kind := placement.learner_kind(), cpus=0)
            self.learner = (
                ray.remote(LearnerActor)
                .options(**options)
                .remote(self._recipe, self._config, self._folder, self._warm)
            )
            description = self.learner.describe.remote()
            while not ray.wait([description], timeout=1)[0]:
                patience.check()
            if placement.accepts(kind, self._answer(description)):
                return self._shared(self._answer(self.learner.position.remote(self.pool.hands)))

    def search(self, at: Round, late: Callable[[], bool]) -> Position:
        work = [Work(Call("explore", (at, chunk))) for chunk in range(self._config.search.sweeps)]
        findings = [] if late() else self.pool.map(work, late)
        return self._shared(self._answer(self.learner.searched.remote(findings, late(), self.pool.hands)))

    def collect(self, weights: Broadcast, epoch: int) -> Filled:
        places = [((weights.for_share(place), epoch), share) for place, share in enumerate(weights.shares)]
        work = [Work(Call("collect", *at), Call("diffuse", *at), Call("label", *at)) for at in places]
        return Filled(work, self.pool.map(work, keep=True))

    def learn(self, epoch: int, filled: Filled) -> Callable[[], Update]:
        work, shares = filled.work, list(filled.shares)
        first = self.learner.update.remote(epoch, shares, self.pool.hands)

        def wait() -> Update:
            answer = self._answer(first)
            for _ in range(self._config.cluster.retries + 1):
                if isinstance(answer, Update):
                    break
                for place, share in zip(
                    answer, self.pool.map([work[place] for place in answer], keep=True), strict=True
                ):
                    shares[place] = share
                answer = self._answer(self.learner.update.remote(epoch, shares, self.pool.hands))
            if not isinstance(answer, Update):
                raise RunError(f"chunks of epoch {epoch} kept being lost on their way to the learner")
            return answer

        return wait

    def save(self) -> None:
        self._trained = self._answer(self.learner.save.remote())

    def draw(self, weights: Broadcast | None, archive: Archive | None, tick: Tick) -> Result:
        """The weights themselves came with the last `save`."""
        self._end_learner()
        shared, routes = Parcel.of(weights and self._trained), Parcel.of(archive)
        places = [(shared, chunk) for chunk in range(self._config.sample_chunks)]
        work = [
            Work(Call("sample", (*at, routes)), Call("draw", at), Call("finish", at[1:])) for at in places
        ]
        chunks = self.pool.map(work if weights is not None else [Work(each.whole) for each in work], tick)
        return self.pool.map([Work(Call("assemble", (chunks, routes)))])[0]

    @contextmanager
    def through_xla(self) -> Iterator[None]:
        """New actors take the place of the old ones, for the rest of the run."""
        self.pool.close()
        self._placement = replace(
            self._placement, environment={**self._placement.environment, "SBTO_KERNELS": "xla"}
        )
        self.pool = Pool(self._recipe, self._placement)
        yield

    def _shared(self, position: Position) -> Position:
        self.pool.share(position.setup)
        if not position.finished:
            self.learner.warm_up.remote()
        return position

    def _end_learner(self) -> None:
        if self.learner is not None:
            ray.kill(self.learner)
            self.learner = None

    def _answer(self, reference: Any) -> Any:
        """The learner's."""
        try:
            return self._placement.fetch(reference)
        except Lost:
            raise LearnerLost from None
