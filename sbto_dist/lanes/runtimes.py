"""A runtime of XLA for each thread, so that threads can compute side by side.

With one runtime they would queue for its one thread; and with more threads in it, sums would depend on their number.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from jaxlib import xla_client

from sbto_dist.settings import environment

_thread = threading.local()


def own_runtime() -> Any:
    """None, but in a thread of `threads_with_runtimes`."""
    return getattr(_thread, "runtime", None)


def threads_with_runtimes(numbers: range) -> ThreadPoolExecutor:
    """Each number stands for a runtime, which is kept with its loaded code for the next threads to get that number."""
    return ThreadPoolExecutor(len(numbers), initializer=_adopt, initargs=(iter([*map(_runtime, numbers)]),))


def _adopt(runtimes: Iterator[Any]) -> None:
    _thread.runtime = next(runtimes)


@cache
def _runtime(number: int) -> Any:
    with environment({"PJRT_NPROC": "1"}):
        return xla_client.make_cpu_client(asynchronous=False, num_devices=1)
