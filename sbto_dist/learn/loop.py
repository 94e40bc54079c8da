"""The one loop of every run: collect, learn, and in the end draw the samples."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from sbto_dist.config import Config
from sbto_dist.errors import RunError
from sbto_dist.learn.team import LearnerLost, Team, trusting_jax
from sbto_dist.learn.trainer import Position
from sbto_dist.plan.result import Points, Result

SAMPLING_ENDS = 0.9
"""As a share of a budget of seconds. So does a search that has found nothing."""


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

    def late(share: float) -> bool:
        return config.seconds is not None and time.monotonic() - began > share * config.seconds

    def tick() -> bool:
        progress.advance()
        return late(SAMPLING_ENDS)

    def train_and_draw() -> Result | Points:
        end = _train_to_the_end(team, config, progress, late)
        seconds["training"] = time.monotonic() - began
        progress.phase("sampling", config.sample_chunks)
        result = team.draw(end.draws_with, end.archive, tick)
        result.diagnostics.update(epochs=end.epoch, sweeps=end.sweeps)
        return result

    result = trusting_jax(train_and_draw, team.through_xla)
    return result, seconds | {"sampling": time.monotonic() - began - seconds["training"]}


def _train_to_the_end(
    team: Team, config: Config, progress: Progress, late: Callable[[float], bool]
) -> Position:
    # Losses are counted by the epoch that they fall back to, so a run that gets on may have any number.
    losses: Counter[int] = Counter()
    epoch = -1
    while True:
        try:
            progress.phase("preparing")
            position = team.position()
            epoch = position.epoch
            if position.search:
                progress.phase("searching")
            while position.search:
                share = position.training_ends if position.archive else SAMPLING_ENDS
                position = team.search(position.search, partial(late, share))
            return _train(team, position, config, progress, late)
        except LearnerLost:
            losses[epoch] += 1
            if losses[epoch] > config.cluster.retries:
                raise RunError(
                    f"the learner died {losses[epoch]} times over; its node may be short of memory"
                ) from None
            progress.warn("the learner was lost, and comes back from its checkpoint")


def _train(
    team: Team, position: Position, config: Config, progress: Progress, late: Callable[[float], bool]
) -> Position:
    for warning in position.warnings:
        progress.warn(warning)
    first, chunks, wait = position.epoch, None, None
    try:
        while position.weights is not None and not position.finished and not late(position.training_ends):
            epoch, weights = position.epoch, position.weights
            if epoch == first:
                progress.phase("compiling")
            if chunks is None:
                chunks = team.collect(
                    position.previous if config.overlap and position.previous else weights, epoch
                )
            wait, ahead = team.learn(epoch, chunks), config.overlap and epoch + 1 < config.epochs
            chunks = team.collect(weights, epoch + 1) if ahead else None
            metrics, position = wait()
            if epoch == first:
                progress.phase("training", config.epochs, first)
            progress.advance(metrics)
        team.save()
    except KeyboardInterrupt:
        # Before its first update the learner may be compiling for long, and has nothing to lose.
        if wait is not None:
            with suppress(LearnerLost):
                team.save()
        raise
    return position
