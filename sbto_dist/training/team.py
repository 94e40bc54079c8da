"""Who does the work of a run. The loop is the same whether that is this process or Ray's actors."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Protocol

from sbto_dist.finish.result import Points, Result
from sbto_dist.problem import Problem, Target
from sbto_dist.training.collector import Collector
from sbto_dist.training.config import Config
from sbto_dist.training.folder import RunFolder
from sbto_dist.training.setup import Tree
from sbto_dist.training.trainer import Position, Trainer, Update

Tick = Callable[[], Any]


class LearnerLost(Exception):
    """The learner died. `Team.position` brings it back from its checkpoint."""


class Team(Protocol):
    def position(self) -> Position: ...

    def collect(self, weights: Tree, epoch: int) -> list[Tree]:
        """The chunks of a buffer, in order."""

    def learn(self, epoch: int, chunks: list[Tree]) -> Callable[[], Update]:
        """Begin an update. Calling the result waits for it."""

    def save(self) -> None: ...

    def draw(self, weights: Tree, tick: Tick) -> Result | Points:
        """The final samples. `tick` is called for each chunk."""


class LocalTeam:
    """Everything in the calling process. `shield` guards the steps that a signal must not split."""

    def __init__(
        self,
        subject: Problem | Target,
        config: Config,
        folder: RunFolder | None,
        warm: Tree | None = None,
        shield: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        self._subject, self._config, self._folder, self._warm, self._shield = (
            subject,
            config,
            folder,
            warm,
            shield,
        )

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self._subject, self._config, self._folder, self._warm)

    @cached_property
    def _collector(self) -> Collector:
        return Collector(self._subject, self._config, self.position().setup)

    def position(self) -> Position:
        return self.trainer.position()

    def collect(self, weights: Tree, epoch: int) -> list[Tree]:
        return [
            self._collector.collect(weights, epoch, chunk) for chunk in range(self._config.sampler.chunks)
        ]

    def learn(self, epoch: int, chunks: list[Tree]) -> Callable[[], Update]:
        with self._shield():
            update = self.trainer.update(epoch, chunks)
        return lambda: update

    def save(self) -> None:
        with self._shield():
            self.trainer.save()

    def draw(self, weights: Tree, tick: Tick) -> Result | Points:
        return _draw(self._collector, self._config, weights, tick)


def draw_locally(
    subject: Problem | Target, config: Config, state: Tree, tick: Tick = lambda: None
) -> Result | Points:
    """Samples from a saved learner state."""
    weights = {"control": state["fits"]["control"]["parameters"], "source": state["source_weights"]}
    return _draw(Collector(subject, config, state["setup"]), config, weights, tick)


def _draw(collector: Collector, config: Config, weights: Tree, tick: Tick) -> Result | Points:
    chunks = []
    for chunk in range(config.sample_chunks):
        chunks.append(collector.sample(weights, chunk))
        tick()
    return collector.assemble(chunks)
