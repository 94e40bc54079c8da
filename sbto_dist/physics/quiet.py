"""Keeping MuJoCo from writing its log into the user's working folder."""

from collections.abc import Iterator
from contextlib import contextmanager

import mujoco


@contextmanager
def no_log_file() -> Iterator[None]:
    """Its warnings are still printed. It serves as a decorator too."""
    earlier, own = mujoco.MjLogConfig.get(), mujoco.MjLogConfig.get()
    own.logto_file = False
    own.set()
    try:
        yield
    finally:
        earlier.set()
