"""The one loop of every run: collect, learn, and in the end draw the samples."""

import time
import warnings
from contextlib import suppress
from typing import Any

from sbto_dist.errors import RunError
from sbto_dist.finish.result import Points, Result
from sbto_dist.training.config import Config
from sbto_dist.training.setup import Tree
from sbto_dist.training.team import LearnerLost, Team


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
    progress, began = progress or Progress(), time.monotonic()
    for _ in range(config.cluster.retries + 1):
        try:
            weights = _train(team, config, progress)
            break
        except LearnerLost:
            progress.warn("the learner was lost, and comes back from its checkpoint")
    else:
        raise RunError(
            f"the learner died {config.cluster.retries + 1} times; its node may be short of memory"
        )
    trained = time.monotonic()
    progress.phase("sampling", config.sample_chunks)
    result = team.draw(weights, progress.advance)
    return result, {"training": trained - began, "sampling": time.monotonic() - trained}


def _train(team: Team, config: Config, progress: Progress) -> Tree:
    progress.phase("preparing")
    position = team.position()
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
