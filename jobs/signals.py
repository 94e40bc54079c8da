"""SIGTERM and Ctrl-C both raise KeyboardInterrupt, but never inside a shielded step."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)


def listen(handler: Any = signal.default_int_handler) -> None:
    for stop in STOPS:
        signal.signal(stop, handler)


@contextmanager
def shield() -> Iterator[None]:
    """Hold a stop back until the block ends."""
    held: list[int] = []
    listen(lambda number, _: held.append(number))
    try:
        yield
    finally:
        listen()
    if held:
        raise KeyboardInterrupt
