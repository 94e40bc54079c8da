"""The one loop of every run: collect, learn, and in the end draw the samples."""

import time
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

from sbto_dist.errors import RunError
from sbto_dist.sampler.state import Weights
from sbto_dist.training.config import Config
from sbto_dist.training.result import Points, Result
from sbto_dist.training.team import LearnerLost, Team, trusting_jax
from sbto_dist.training.trainer import Position


class Progress:
    """Hears how a run is going. This one shows only the warnings."""

    def phase(self, name: str, total: int | None = None, done: int = 0) -> None:
        pass

    def advance(self, metrics: dict[str, Any] | None = None) -> None:
        pass

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)


def run(
    team: Team, config: Config, progress: Progress | None = None
) -> tuple[Result | Points, dict[str, float]]:
    """The result, and the seconds that each phase took. An interrupt saves a checkpoint on its way out."""
    progress, began, seconds = progress or Progress(), time.monotonic(), {}

    def train_and_draw() -> Result | Points:
        weights = _train_to_the_end(team, config, progress)
        seconds["training"] = time.monotonic() - began
        progress.phase("sampling", config.sample_chunks)
        return team.draw(weights, progress.advance)

    result = trusting_jax(train_and_draw, team.through_xla)
    return result, seconds | {"sampling": time.monotonic() - began - seconds["training"]}


def _train_to_the_end(team: Team, config: Config, progress: Progress) -> Weights:
    # Losses are counted by the epoch that they fall back to, so a run that gets on may have any number.
    losses: Counter[int] = Counter()
    while True:
        epoch = -1
        try:
            progress.phase("preparing")
            position = team.position()
            epoch = position.epoch
            return _train(team, position, config, progress)
        except LearnerLost:
            losses[epoch] += 1
            if losses[epoch] > config.cluster.retries:
                raise RunError(
                    f"the learner died {losses[epoch]} times over; its node may be short of memory"
                ) from None
            progress.warn("the learner was lost, and comes back from its checkpoint")


def _train(team: Team, position: Position, config: Config, progress: Progress) -> Weights:
    for warning in position.warnings:
        progress.warn(warning)
    weights, first = position.weights, position.epoch
    try:
        if first < config.epochs:
            progress.phase("compiling")
            chunks = team.collect(position.previous if config.overlap else weights, first)
        for epoch in range(first, config.epochs):
            wait, more = team.learn(epoch, chunks), epoch + 1 < config.epochs
            if more and config.overlap:
                chunks = team.collect(weights, epoch + 1)
            metrics, weights = wait()
            if epoch == first:
                progress.phase("training", config.epochs, first)
            progress.advance(metrics)
            if more and not config.overlap:
                chunks = team.collect(weights, epoch + 1)
        team.save()
    except KeyboardInterrupt:
        with suppress(LearnerLost):
            team.save()
        raise
    return weights
