"""Who does the work of a run. The loop is the same whether that is this process or Ray's actors."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import Any, Protocol

from sbto_dist import lanes
from sbto_dist.config import Config
from sbto_dist.errors import KernelFault
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learn.collector import Collector
from sbto_dist.learn.journal import Recorder
from sbto_dist.learn.state import TrainingState
from sbto_dist.learn.trainer import Position, Trainer, Update, uses_sampler
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.polisher import polisher_for
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.search import Round
from sbto_dist.problem import Problem, Target
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.state import Weights

Tick = Callable[[], Any]


class LearnerLost(Exception):
    """The learner died. `Team.position` brings it back from its checkpoint."""


class Team(Protocol):
    def position(self) -> Position: ...

    def search(self, at: Round, late: Callable[[], bool]) -> Position:
        """Make a round's sweeps, and file what they find. None is begun once it is `late`."""

    def collect(self, weights: Any, epoch: int) -> Any:
        """A buffer, for `learn`. It and a position's weights are the team's own: values, or references to them."""

    def learn(self, epoch: int, chunks: Any, /) -> Callable[[], Update]:
        """Begin an update. Calling the result waits for it."""

    def save(self) -> None: ...

    def draw(self, weights: Any, archive: Archive | None, tick: Tick) -> Result | Points:
        """The final samples. `tick` is called for each chunk; once it returns true, no more are begun."""

    def through_xla(self) -> AbstractContextManager[Any]:
        """A block in which none of the team's work uses kernels."""


def trusting_jax(
    work: Callable[[], Result | Points], through_xla: Callable[[], AbstractContextManager[Any]]
) -> Result | Points:
    """If the kernels turn out to be wrong, do the work again without them, and say so in its result."""
    try:
        return work()
    except KernelFault as fault:
        with through_xla():
            result = work()
        result.diagnostics["warnings"].append(
            f"{fault}, so the samples were made through XLA instead, which is slower. This is a fault of "
            "sbto-dist; SBTO_KERNELS=xla avoids the kernels from the start"
        )
        return result


class LocalTeam:
    """Everything in the calling process. `shield` guards the steps that a signal must not split."""

    def __init__(
        self,
        subject: Problem | Target,
        config: Config,
        recorder: Recorder | None,
        warm: TrainingState | None = None,
        shield: Callable[[], AbstractContextManager[Any]] = nullcontext,
        roles: tuple[Callable[..., Trainer], Callable[..., Collector]] = (Trainer, Collector),
    ) -> None:
        self._make_trainer, self._make_collector = roles
        self._subject, self._config, self._recorder, self._warm, self._shield = (
            subject,
            config,
            recorder,
            warm,
            shield,
        )

    @cached_property
    def trainer(self) -> Trainer:
        return self._make_trainer(self._subject, self._config, self._recorder, self._warm)

    @cached_property
    def _scout(self) -> Collector:
        return Collector(self._subject, self._config, None, self.trainer.polisher)

    @cached_property
    def _collector(self) -> Collector:
        return self._make_collector(self._subject, self._config, self.position().setup, self.trainer.polisher)

    def position(self) -> Position:
        return self.trainer.position()

    def search(self, at: Round, late: Callable[[], bool]) -> Position:
        chunks = takewhile(lambda _: not late(), range(self._config.search.sweeps))
        return self.trainer.searched([self._scout.explore(at, chunk) for chunk in chunks], late())

    def collect(self, weights: Weights, epoch: int) -> list[Buffer]:
        return [
            self._collector.collect(weights, epoch, chunk) for chunk in range(self._config.sampler.chunks)
        ]

    def learn(self, epoch: int, chunks: list[Buffer]) -> Callable[[], Update]:
        with self._shield():
            update = self.trainer.update(epoch, chunks)
        return lambda: update

    def save(self) -> None:
        with self._shield():
            self.trainer.save()

    def draw(self, weights: Weights | None, archive: Archive | None, tick: Tick) -> Result | Points:
        return _draw(self._collector, self._config, weights, archive, tick)

    def through_xla(self) -> AbstractContextManager[Any]:
        return lanes.through_xla()


@in_float64
def draw_locally(
    subject: Problem | Target, config: Config, state: TrainingState, tick: Tick = lambda: None
) -> Result | Points:
    """Fresh samples from a run's state. If they need a sampler and the run built none, an untrained one serves."""

    def work() -> Result | Points:
        if state.learned is None:
            team = LocalTeam(subject, replace(config, epochs=0, seconds=None), None, state)
            position = team.position()
            while position.search:
                position = team.search(position.search, lambda: False)
            return team.draw(position.draws_with, position.archive, tick)
        polisher = polisher_for(subject, config)
        archive = polisher.first_archive(state.archive) if polisher else None
        sampled = uses_sampler(state._replace(archive=archive), config, polisher)
        collector = Collector(subject, config, state.learned.setup, polisher)
        return _draw(collector, config, state.learned.sampler.weights if sampled else None, archive, tick)

    return trusting_jax(work, lanes.through_xla)


def _draw(
    collector: Collector, config: Config, weights: Weights | None, archive: Archive | None, tick: Tick
) -> Result | Points:
    chunks = []
    for chunk in range(config.sample_chunks):
        chunks.append(collector.sample(weights, chunk, archive))
        if tick():
            break
    return collector.assemble(chunks, archive)
