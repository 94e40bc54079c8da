"""Who does a list of tasks, and for how long."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, Self, TypeVar

from sbto_dist.plan.ladder import Ladder
from sbto_dist.problem.integrators import Integrator
from sbto_dist.transcription.continuous import integrator_of

T = TypeVar("T")


class Workspace(Generic[T]):
    """An object whose methods may run in any process, which builds its own from its ladder and the same `setup`.

    It keeps no state that changes, so every copy gives the same answers.
    """

    def __init__(self, ladder: Ladder, setup: T) -> None:
        self.ladder, self.config, self.setup = ladder, ladder.config, setup

    def described(self) -> Callable[[Any], Self]:
        """What builds a copy from another process's `Site`. It can be pickled."""
        return partial(self._at, self.setup, integrator_of(self.ladder.subject))

    @classmethod
    def _at(cls, setup: T, integrator: Integrator | None, site: Any) -> Self:
        return cls(site.ladder(integrator), setup)


class Executor:
    """This one works in the calling process. Ray's hands the tasks to its actors."""

    def map(
        self,
        method: Callable[[Any, Any], Any],
        shared: Any,
        tasks: Sequence[Any],
        then: Callable[[Any, Any, Any], Any] | None = None,
        stop: Callable[[], Any] = lambda: False,
    ) -> list[Any]:
        """A workspace's `method(shared, task)` for each task, or `then(shared, task, that)`.

        With `then`, the first method may run on a GPU. Once `stop` returns true after a task, no more are begun.
        """
        results = []
        for task in tasks:
            result = method(shared, task)
            results.append(then(shared, task, result) if then else result)
            if stop():
                break
        return results

    def spread(self, method: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> list[Any]:
        """`map`, for tasks that are too brief to be handed out one by one."""
        return self.map(method, shared, tasks)

    def stream(
        self, method: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Each task's place and result, as soon as it is done."""
        return enumerate(method(shared, task) for task in tasks)


class Budget:
    """Of wall time. With no `seconds` the clock decides nothing, so a run repeats exactly."""

    SET_UP, IMPROVING, ANSWERING = 0.5, 0.6, 0.9
    """The shares after which no sampler is built; the search and training end; and all else does."""

    def __init__(self, seconds: float | None, began: float | None = None) -> None:
        self.seconds, self._began = seconds, began or time.monotonic()

    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def spent(self, share: float) -> bool:
        return self.seconds is not None and self.elapsed() > share * self.seconds
