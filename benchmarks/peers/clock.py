"""Wall time, less the time that goes into compiling."""

import time
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import jax

from sbto_dist.lanes import compiling


class _Stop(NamedTuple):
    start: float
    seconds: float
    compiling: bool


class Clock:
    """Whether a run trains, and so what it compiles, depends on its seed. No warm-up could foresee that."""

    def __init__(self, now=time.time):
        """JAX gives its spans in `time.time`."""
        self._now, self._began, self._stops = now, now(), []

    @property
    def seconds(self):
        return self._now() - self._began - sum(stop.seconds for stop in self._stops)

    @property
    def compiling(self):
        return sum(stop.seconds for stop in self._stops if stop.compiling)

    @contextmanager
    def stopped(self, compiling=False):
        start = self._now()
        yield
        self._leave_out(start, self._now(), compiling)

    @contextmanager
    def watching_jax(self):
        """Stop for tracing and lowering, which build the kernels, and for XLA and the cache on disk."""

        def hear(event, start, end, **_):
            if event.startswith("/jax/core/compile/"):
                self._leave_out(start, end, True)

        load = self.stopped(compiling=True)(compiling._load_or_compile)
        jax.monitoring.register_event_time_span_listener(hear)
        try:
            with mock.patch.object(compiling, "_load_or_compile", load):
                yield self
        finally:
            jax.monitoring.unregister_event_time_span_listener(hear)

    def _leave_out(self, start, end, compiling):
        # A span ends after those inside it, and takes their place.
        while self._stops and self._stops[-1].start >= start:
            self._stops.pop()
        self._stops.append(_Stop(start, end - start, compiling))
