"""A run's work on Ray: a pool of rollout workers and one learner."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ray

from actors.placement import Placement, Supply
from actors.pool import Call, Pool, Work
from actors.results import Lost, fetch
from actors.workers import LearnerActor
from sbto_dist.errors import RunError
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.state import Weights
from sbto_dist.search.archive import Archive
from sbto_dist.search.rounds import Round
from sbto_dist.training.config import Config
from sbto_dist.training.result import Result
from sbto_dist.training.state import TrainingState
from sbto_dist.training.team import LearnerLost, Tick
from sbto_dist.training.trainer import Position, Update


class RayTeam:
    """A `Team`, and a context manager that ends its actors."""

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
        self._environment, self._warn = environment, warn
        self._placement = Placement(config, environment)
        self._placement.check(Supply.read())
        self.pool = Pool(recipe, self._placement, warn)
        self.learner: Any = None

    def __enter__(self) -> "RayTeam":
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()
        self._end_learner()

    def position(self) -> Position:
        self._end_learner()
        # The learner reserves no CPU, so that a machine with two cores can run two workers.
        options = self._placement.options(self._placement.learner_kind(Supply.read()), cpus=0)
        self.learner = (
            ray.remote(LearnerActor)
            .options(**options)
            .remote(self._recipe, self._config, self._folder, self._warm)
        )
        timeout = self._config.cluster.timeout
        if not ray.wait([self.learner.describe.remote()], timeout=timeout)[0]:
            raise RunError(f"the cluster had no room for the learner in {timeout:g} s (cluster.timeout)")
        return self._shared(self._ask("position")())

    def search(self, at: Round, late: Callable[[], bool]) -> Position:
        work = [Work(Call("explore", (at, chunk))) for chunk in range(self._config.search.sweeps)]
        findings = [] if late() else self.pool.map(work, late)
        return self._shared(self._ask("searched", findings, late())())

    def collect(self, weights: Weights, epoch: int) -> list[Buffer]:
        shared = ray.put(weights)
        places = [(shared, epoch, chunk) for chunk in range(self._config.sampler.chunks)]
        return self.pool.map(
            [Work(Call("collect", at), Call("diffuse", at), Call("label", at)) for at in places]
        )

    def learn(self, epoch: int, chunks: list[Buffer]) -> Callable[[], Update]:
        return self._ask("update", epoch, chunks)

    def save(self) -> None:
        self._ask("save")()

    def draw(self, weights: Weights | None, archive: Archive | None, tick: Tick) -> Result:
        self._end_learner()
        shared, routes = ray.put(weights), ray.put(archive)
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
        self._placement = Placement(self._config, {**self._environment, "SBTO_KERNELS": "xla"})
        self.pool = Pool(self._recipe, self._placement, self._warn)
        yield

    def _shared(self, position: Position) -> Position:
        self.pool.share(position.setup)
        if not position.finished:
            self._ask("warm_up")
        return position

    def _ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        reference = self.learner.call.remote(method, *arguments)

        def wait() -> Any:
            try:
                return fetch(reference)
            except Lost:
                raise LearnerLost from None

        return wait

    def _end_learner(self) -> None:
        if self.learner is not None:
            ray.kill(self.learner)
            self.learner = None
