"""A team that does each worker's work in turn, and keeps the time that so many workers would have taken."""

import heapq
import pickle
import time
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from actors.shares import SMALL, shares_of
from benchmarks.common import timed
from sbto_dist.learning.team import Team

WORKERS = np.array([1, 2, 8, 64, 512])
LINK = 12.5e9 / 8
"""The bytes that the head's link carries in a second, as in cluster.yaml."""


class Tolls(NamedTuple):
    """What Ray takes, in seconds."""

    call: float
    """Of its sender's time."""
    latency: float
    """The rest of a call's round trip."""
    byte: float
    """To send or to receive one."""
    put: float
    get: float
    """Of a parcel, which is how training's weights and results travel."""


def makespan(calls, workers, tolls):
    """The seconds, and those for which the one sender is busy. A call is its seconds, and its bytes out and back.

    Each goes in turn to the first worker that is free.
    """
    now, running, per_byte = 0.0, [], tolls.byte + 1 / LINK

    def received():
        end, back = heapq.heappop(running)
        return max(now, end) + tolls.call / 2 + back * per_byte

    for seconds, out, back in calls:
        now = received() if len(running) == workers else now
        now += tolls.call / 2 + out * per_byte
        heapq.heappush(running, (now + tolls.latency + seconds + (out + back) * tolls.byte, back))
    while running:
        now = received()
    return now, sum(tolls.call + (out + back) * per_byte for _, out, back in calls)


def size(value):
    return len(pickle.dumps(value, protocol=5))


def _round_trip(value):
    """The seconds to pickle it and to read it back."""
    return timed(lambda: pickle.loads(pickle.dumps(value, protocol=5)))[0]


class CriticalPath(Team):
    """Its `clocks` have an entry for each of the `WORKERS`. The driver and the learner each have a core of their own.

    `parts` say where the time of the most workers went, and `busy` is all the CPU time with two.
    """

    def __init__(self, tolls):
        super().__init__()
        self.tolls = tolls
        self.reset()

    def reset(self):
        self.clocks, self._learner_free = np.zeros((2, len(WORKERS)))
        self.parts, self.busy, self._since = Counter(), 0.0, time.perf_counter()

    @contextmanager
    def aside(self):
        """All the time outside such blocks is the driver's."""
        self._pass("the driver", seconds := time.perf_counter() - self._since)
        self.busy += seconds
        try:
            yield
        finally:
            self._since = time.perf_counter()

    def map(self, method, shared, tasks, then=None, stop=lambda: False):
        results, calls = self._in_turn(method, shared, tasks, then, stop)
        self._handed(lambda _: calls, size(shared))
        return results

    def stream(self, method, shared, tasks):
        """What is done with each result counts as if the workers waited for it."""
        return enumerate(self.map(method, shared, tasks))

    def spread(self, method, shared, tasks):
        results, calls = self._in_turn(method, shared, tasks)
        self._handed(lambda workers: _dealt(calls, workers), size(shared))
        return results

    def begin(self, learner, state, recorder):
        with self.aside():
            return super().begin(learner, state, recorder)

    def collect(self, order):
        learner, (shared, tasks) = self._trainer.learner, order
        results, calls = self._in_turn(learner.diffuse, shared, tasks, learner.label)
        # Only references and small tasks pass through the driver.
        tolls, reading = self.tolls, _round_trip(shared)

        def shares(workers):
            seconds, out, _ = _dealt(calls, workers).T
            seconds += (1 + (large := out > SMALL)) * tolls.get + tolls.put + reading
            return np.column_stack([seconds, out * ~large, 0 * out])

        self._handed(shares, size(shared))
        return results, calls, size(shared)

    def learn(self, buffer):
        (results, calls, shared), tolls = buffer, self.tolls
        with self.aside():
            seconds, wait = timed(super().learn, results)
            large = [_dealt(calls, workers)[:, 1] > SMALL for workers in WORKERS]
            seconds += np.array([len(each) * tolls.get + (1 + each.sum()) * tolls.put for each in large])
            seconds += tolls.call + _round_trip(results)
            seconds += (calls[:, 1:].sum() + shared) * (tolls.byte + 1 / LINK)
            done = self._learner_free = np.maximum(self.clocks, self._learner_free) + tolls.latency + seconds
            self.busy += seconds[1]

        def waited():
            self._pass("the learner", np.maximum(done - self.clocks, 0.0))
            return wait()

        return waited

    def _in_turn(self, method, shared, tasks, then=None, stop=lambda: False):
        results, calls = [], []
        with self.aside():
            for task in tasks:
                seconds, (result,) = timed(super().map, method, shared, [task], then)
                results.append(result)
                calls.append((seconds + _round_trip((task, result)), size(task), size(result)))
                if stop():
                    break
        return results, np.reshape(calls, (-1, 3))

    def _handed(self, calls_for, shared):
        with self.aside():
            spans, sending = np.transpose(
                [makespan(calls_for(count), count, self.tolls) for count in WORKERS]
            )
            first = self.tolls.call + shared * (2 * self.tolls.byte + 1 / LINK)
            self._pass("Ray's calls", first + np.minimum(sending, spans))
            self._pass("the longest share", np.maximum(spans - sending, 0.0))
            self.busy += first + 2 * sending[1] + calls_for(2)[:, 0].sum()

    def _pass(self, part, seconds):
        self.clocks += seconds
        self.parts[part] += float(np.broadcast_to(seconds, WORKERS.shape)[-1])


def _dealt(calls, workers):
    return np.array([calls[share.start : share.stop].sum(axis=0) for share in shares_of(len(calls), workers)])
