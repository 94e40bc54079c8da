"""The one loop of all training: workers fill a buffer, the learner fits it, and the recorder saves."""

import warnings
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from sbto_dist.errors import RunError
from sbto_dist.learning.team import LearnerLost, Team
from sbto_dist.learning.trainer import Learner, Recorder, S, Saved, Standing, Trained
from sbto_dist.notices import doing
from sbto_dist.plan.executor import Budget


class Progress:
    """Hears how a run is going. This one shows only the warnings."""

    def phase(self, name: str, total: int | None = None, done: int = 0) -> None:
        pass

    def advance(self, metrics: dict[str, Any] | None = None) -> None:
        pass

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)


class Staff(NamedTuple):
    team: Team
    recorder: Recorder = Recorder()
    progress: Progress = Progress()

    def restored(self) -> Saved | None:
        self.progress.phase("preparing")
        return self.recorder.restore(self.progress.warn)


def signed(result: Any, state: Trained, tried: list[str], trees: int, training: float, budget: Budget) -> Any:
    """With the run's `state`, and in its diagnostics what was "tried" and the "seconds" of each phase."""
    seconds = {"training": training, "sampling": budget.elapsed() - training}
    # "sweeps" is the released name for the search's expansions.
    result.diagnostics.update(epochs=state.epoch, sweeps=trees, tried=tried, seconds=seconds)
    return replace(result, state=state.saved())


def train(staff: Staff, learner: Learner[S, Any, Any], state: S, late: Callable[[], bool]) -> S:
    """Until the learner is finished, or it is `late`. An interrupt saves a checkpoint on its way out."""
    team, recorder, progress = staff
    if learner.finished(state):
        recorder.save(state)
        return state
    # Losses are counted by the epoch that they fall back to, so a run that gets on may have any number.
    losses, restored = Counter[int](), type(state).of
    while True:
        try:
            progress.phase("compiling")
            first = team.begin(learner, state, recorder)
            return restored(_epochs(team, first, learner.config.epochs, progress, late))
        except LearnerLost:
            if (saved := recorder.restore(progress.warn)) and saved["epoch"] > state.epoch:
                state = restored(saved)
            losses[state.epoch] += 1
            if (count := losses[state.epoch]) > learner.config.cluster.retries:
                raise RunError(
                    f"the learner died {count} times over; its node may be short of memory"
                ) from None
            progress.warn("the learner was lost, and comes back from its checkpoint")


@doing("training")
def _epochs(team: Team, first: Standing, total: int, progress: Progress, late: Callable[[], bool]) -> Saved:
    standing, orders, buffer, wait = first, deque(first.orders), None, None
    try:
        while not standing.finished and not late():
            wait = team.learn(team.collect(orders.popleft()) if buffer is None else buffer)
            buffer = team.collect(orders.popleft()) if orders else None
            standing = wait()
            orders += standing.orders
            if standing.epoch == first.epoch + 1:
                progress.phase("training", total, first.epoch)
            progress.advance(standing.metrics)
        return team.save()
    except KeyboardInterrupt:
        # Before its first update the learner may be compiling for long, and has nothing to lose.
        if wait is not None:
            with suppress(LearnerLost):
                team.save()
        raise
