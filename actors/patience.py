"""Waiting for a cluster to find room: saying so, and giving up."""

import time
from collections.abc import Callable
from typing import Any

from sbto_dist.errors import RunError

QUIET_SECONDS = 30.0
"""An actor takes some seconds to start even where there is room."""


class Patience:
    def __init__(self, what: str, timeout: float, warn: Callable[[str], Any]) -> None:
        self._what, self._timeout, self._warn = what, timeout, warn
        self.renew()

    def renew(self) -> None:
        self._since, self._said = time.monotonic(), False

    def check(self) -> None:
        waited = time.monotonic() - self._since
        if waited > self._timeout:
            raise RunError(
                f"the cluster had no room for {self._what} in {self._timeout:g} s (cluster.timeout). "
                "`ray status` shows what is asked for, and why no node has come"
            )
        if waited > QUIET_SECONDS and not self._said:
            self._said = True
            self._warn(f"waiting up to {self._timeout:g} s for the cluster to have room for {self._what}")
