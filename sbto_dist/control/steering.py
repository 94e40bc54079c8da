"""One episode that a person steers: keys move the loop's `changing` values, within the range that its draws show."""

from typing import Any

import numpy as np

from sbto_dist.control.closing import ClosedLoop
from sbto_dist.control.fleet import Fleet
from sbto_dist.control.trials import driver_of
from sbto_dist.transcription.plans import take

DRAWN, NOTCHES = 256, 10
"""The queries that show each value's range, and the presses of a key that cross it."""


class Steering:
    """An episode that fails, or reaches its end, begins again."""

    def __init__(self, controller: Any, closed: ClosedLoop) -> None:
        self._controller, self._closed, self._rng = controller, closed, np.random.default_rng(0)
        self._cases = closed.draw(self._rng, DRAWN)
        drawn = self._cases.parameters[:, closed.changing]
        self._range = drawn.min(axis=0), drawn.max(axis=0)
        self.rest()
        self._fleet = self._begun()

    def rest(self) -> None:
        self.values = np.clip(0.0, *self._range)

    def move(self, entry: int, notches: int) -> None:
        """An entry that the loop lacks is left alone."""
        change = notches * np.subtract(*self._range[::-1]) / NOTCHES * (np.arange(len(self.values)) == entry)
        self.values = np.clip(self.values + change, *self._range)

    def step(self) -> np.ndarray:
        """The next state."""
        fleet, plant = self._fleet, self._closed.plant
        if not len(fleet.running) or (fleet.steps == plant.horizon and not plant.endless):
            fleet = self._fleet = self._begun()
        fleet.parameters[0, self._closed.changing] = self.values
        fleet.step()
        return fleet.x[0]

    def _begun(self) -> Fleet:
        case = take(self._cases, self._rng.integers(DRAWN, size=1))
        return Fleet(self._closed, case, driver_of(self._controller, self._closed, 1), self._rng)
