"""What a problem declares if it can follow any path slowly, as an arm's does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class ConfigurationSpace(NamedTuple):
    """The states are its coordinates and their speeds, the controls their accelerations, and the one parameter is the
    duration. Each array has an entry for each coordinate."""

    low: np.ndarray
    high: np.ndarray
    speed: np.ndarray
    acceleration: np.ndarray
    locked: np.ndarray
    """Whether it stays where it starts, in every motion."""
    resolution: Any = None
    """A straight edge is checked each time that its moves, in these, add up to one."""
    goals: Callable[[np.random.Generator], np.ndarray] | None = None
    """Points that meet the terminal constraints, the quickest to reach first."""

    @property
    def spans(self) -> np.ndarray:
        """A turn for a coordinate with no limits, and 1 for one whose range is a point."""
        return np.nan_to_num(self.high - self.low, posinf=2 * np.pi) + (self.low == self.high)

    @property
    def sizes(self) -> np.ndarray:
        """The usual ones of the states, the controls and the duration."""
        move = np.minimum(self.spans, 1.0) + 1e-6
        return np.concatenate([move, self.speed, self.acceleration, [np.max(move / self.speed) + 0.5]])
