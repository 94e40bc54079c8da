"""One step of a tracking controller, in NumPy or in JAX. It is tables alone, so it needs no model where it runs."""

from typing import Any, NamedTuple

import numpy as np

from sbto_dist.control.tracking.chart import Chart


class TrackingLaw(NamedTuple):
    """Each table has a row for each step of the plan, and then for each of the cycle that follows it.

    The memory is the count of steps; the error that was expected for this one; an offset, which is what seems to be
    added to each control; and the controls that have yet to act, the oldest first.
    """

    chart: Chart
    bounds: np.ndarray
    reach: np.ndarray
    """Each entry of an error counts up to this size."""
    planned: int
    drift: np.ndarray
    delay: int
    states: np.ndarray
    controls: np.ndarray
    slopes: np.ndarray
    gains: np.ndarray
    learning: np.ndarray
    """(rows, m, k): from the surprise after a step, to the change of the offset."""
    widest: np.ndarray
    """Of the offset."""

    @property
    def memory(self) -> int:
        return 1 + self.chart.entries + (1 + self.delay) * self.controls.shape[1]

    def row(self, xp: Any, count: Any) -> tuple[Any, Any]:
        """And the laps of the cycle that are done."""
        cycle = len(self.states) - self.planned
        laps = xp.maximum(xp.floor((count - self.planned) / cycle), 0.0)
        return (count - laps * cycle).astype(int), laps

    def error(self, xp: Any, count: Any, x: Any) -> Any:
        row, laps = self.row(xp, count)
        reference = xp.asarray(self.states)[row] + laps[:, None] * self.drift
        return xp.clip(self.chart.error(xp, x, reference), -self.reach, self.reach)

    def step(self, xp: Any, memory: Any, x: Any) -> tuple[Any, Any]:
        k, m = self.chart.entries, self.controls.shape[1]
        count, expected, offset = memory[:, 0], memory[:, 1 : 1 + k], memory[:, 1 + k : 1 + k + m]
        waiting = [memory[:, 1 + k + m * i :][:, :m] for i in range(1, 1 + self.delay)]

        def of(table: np.ndarray, ahead: int) -> Any:
            return xp.asarray(table)[self.row(xp, xp.maximum(count + ahead, 0.0))[0]]

        def times(matrices: Any, vectors: Any) -> Any:
            return (matrices * vectors[:, None]).sum(axis=2)

        def onward(error: Any, control: Any, ahead: int) -> Any:
            change = xp.clip(control, *self.bounds) + offset - of(self.controls, ahead)
            return times(of(self.slopes, ahead), xp.concatenate([error, change], axis=1))

        error = later = self.error(xp, count, x)
        surprise = xp.where(count[:, None] > 0, error - expected, 0.0)
        offset = xp.clip(offset + times(of(self.learning, -1), surprise), -self.widest, self.widest)
        for ahead, control in enumerate(waiting):
            later = onward(later, control, ahead)
        feedback = times(of(self.gains, self.delay), later) - offset
        acting, *waiting = (
            *waiting,
            (control := xp.clip(of(self.controls, self.delay) + feedback, *self.bounds)),
        )
        return xp.concatenate(
            [count[:, None] + 1, onward(error, acting, 0), offset, *waiting], axis=1
        ), control
