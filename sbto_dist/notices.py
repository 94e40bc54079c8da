"""What a long call is doing, said on a terminal. A quick call, and one with no terminal, say nothing."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

COMPILING = "compiling, which is kept for the next time"
PATIENCE, GLANCE = 2.0, 0.25
"""In seconds: before a call says anything, and between two looks at it."""


class _Watched:
    def __init__(self) -> None:
        self.began, self.doing, self.said = time.monotonic(), list[str](), set[str]()

    def news(self) -> str | None:
        """Each thing is said once, and the call's bare name only at first."""
        doing, seconds = [*dict.fromkeys(self.doing[:1] + self.doing[-1:])], time.monotonic() - self.began
        if seconds < PATIENCE or (what := ": ".join(doing)) in self.said or len(doing) <= bool(self.said):
            return None
        self.said.add(what)
        return f"sbto: {what} ({seconds:.0f} s)"


_calls: list[_Watched] = []
"""The outermost one, while it lasts."""
silent = threading.Event()
"""Set by a program that shows its own progress."""


@contextmanager
def doing(what: str) -> Iterator[None]:
    """Also a decorator. Only the main thread is watched."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    if outermost := not _calls:
        _calls.append(_Watched())
        _watcher()
    _calls[0].doing.append(what)
    try:
        yield
    finally:
        _calls[0].doing.pop()
        del _calls[:outermost]


@cache
def _watcher() -> None:
    if sys.stderr and sys.stderr.isatty():
        threading.Thread(target=_watch, name="sbto notices", daemon=True).start()


def _watch() -> None:
    with suppress(OSError, ValueError):
        while not silent.wait(GLANCE):
            for news in filter(None, [call.news() for call in _calls[:]]):
                print(news, file=sys.stderr, flush=True)
