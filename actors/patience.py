"""Waiting for a cluster to find room: saying so, and giving up."""

import time

from actors.placement import Placement
from sbto_dist.errors import RunError

QUIET_SECONDS = 30.0
"""An actor takes some seconds to start even where there is room."""


class Patience:
    def __init__(self, what: str, placement: Placement) -> None:
        self._what, self._placement = what, placement
        self.renew()

    def renew(self) -> None:
        self._since, self._said = time.monotonic(), False

    def check(self) -> None:
        """A private Ray has room for all that a run asks of it, so there an actor is only slow."""
        waited, timeout = time.monotonic() - self._since, self._placement.config.cluster.timeout
        if waited > timeout and self._placement.private:
            raise RunError(
                f"{self._what} did not start in {timeout:g} s (cluster.timeout); the machine may be overloaded"
            )
        if waited > timeout:
            raise RunError(
                f"the cluster had no room for {self._what} in {timeout:g} s (cluster.timeout). "
                "`ray status` shows what is asked for, and why no node has come"
            )
        if waited > QUIET_SECONDS and not self._said and not self._placement.private:
            self._said = True
            self._placement.warn(f"waiting up to {timeout:g} s for the cluster to have room for {self._what}")
