"""Who does a list of tasks, and for how long."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from sbto_dist.plan.polisher import Polisher

T = TypeVar("T")


class Workspace(Generic[T]):
    """An object whose methods may run in any process, which builds its own from its polisher and the same `setup`.

    It keeps no state that changes, so every copy gives the same answers.
    """

    def __init__(self, polisher: Polisher, setup: T) -> None:
        self.polisher, self.config, self.setup = polisher, polisher.config, setup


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


class Budget:
    """Of wall time. With no `seconds` the clock decides nothing, so a run repeats exactly."""

    SET_UP, IMPROVING, ANSWERING = 0.5, 0.6, 0.9
    """The shares after which no sampler is built; the search and training end; and all else does."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds, self._began = seconds, time.monotonic()

    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def spent(self, share: float) -> bool:
        return self.seconds is not None and self.elapsed() > share * self.seconds
