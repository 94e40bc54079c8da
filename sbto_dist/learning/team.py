"""Who does the work of a run. The loop is the same whether that is this process or Ray's actors."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from sbto_dist import lanes
from sbto_dist.control.closing import ClosedLoop
from sbto_dist.lanes.runtimes import threads_with_runtimes
from sbto_dist.learning.trainer import Learner, Recorder, Saved, Standing, Trained, Trainer
from sbto_dist.plan.executor import Executor
from sbto_dist.settings import threads


class LearnerLost(Exception):
    """The learner died. `Team.begin` starts another."""


class Team(Executor):
    """This one is the calling process. `shield` guards the steps that a signal must not split."""

    def __init__(self, shield: Callable[[], AbstractContextManager[Any]] = nullcontext) -> None:
        self._shield = shield

    def begin(self, learner: Learner[Any, Any, Any], state: Trained, recorder: Recorder) -> Standing:
        self._trainer = Trainer(learner, state, recorder)
        return self._trainer.begin()

    def collect(self, order: Any) -> Any:
        """A buffer, for `learn`. It and the order are the team's own: values, or references to them."""
        learner, (shared, tasks) = self._trainer.learner, order
        return self.map(learner.diffuse, shared, tasks, learner.label)

    def learn(self, buffer: Any) -> Callable[[], Standing]:
        """Begin an update. Calling the result waits for it."""
        with self._shield():
            standing = self._trainer.update(buffer)
        return lambda: standing

    def save(self) -> Saved:
        with self._shield():
            return self._trainer.save()

    def through_xla(self) -> AbstractContextManager[Any]:
        """A block in which none of the team's work uses kernels."""
        return lanes.through_xla()


class Threads(Team):
    """The calling process, with the chunks and the learner side by side. It is for a learner whose time goes to
    compiled code, and it changes no result."""

    def begin(self, learner: Learner[Any, Any, Any], state: Trained, recorder: Recorder) -> Standing:
        self._learner = threads_with_runtimes(range(1))
        self._workers = threads_with_runtimes(range(1, 1 + min(threads(), learner.config.breadth)))
        self._compiled = False
        standing = super().begin(learner, state, recorder)
        self._learner.submit(learner.warm_up, state)
        return standing

    def collect(self, order: Any) -> Any:
        (shared, tasks), collect = order, super().collect
        # One chunk compiles for all.
        rounds, self._compiled = [tasks] if self._compiled else [tasks[:1], tasks[1:]], True
        return [
            done
            for some in rounds
            for (done,) in self._workers.map(lambda task: collect((shared, [task])), some)
        ]

    def learn(self, buffer: Any) -> Callable[[], Standing]:
        return self._learner.submit(self._trainer.update, buffer).result

    def save(self) -> Saved:
        with self._shield():
            return self._learner.submit(self._trainer.save).result()


def team_here(subject: object, shield: Callable[[], AbstractContextManager[Any]] = nullcontext) -> Team:
    """For a run without Ray."""
    return (Threads if isinstance(subject, ClosedLoop) else Team)(shield)
