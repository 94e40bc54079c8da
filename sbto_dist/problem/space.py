"""What a problem declares if it can follow any path slowly, as an arm's does."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

BESIDE_A_RAMP = 0.6
"""Of a leg's other steps. A motion speeds up and brakes there, and a step's length is what it may lose."""


class StepGrid(NamedTuple):
    """How the steps share the time. Each leg's duration is a parameter, and together they are the motion's."""

    legs: tuple[int, ...]
    """The steps of each."""
    ramps: bool = False
    """Whether the first and the last step share one more parameter. An acceleration needs just so long to rise."""

    @property
    def even(self) -> bool:
        return len(self.legs) == 1 and not self.ramps

    @property
    def ends(self) -> np.ndarray:
        """The step at which each leg has ended."""
        return np.cumsum(self.legs)

    @property
    def middle(self) -> int:
        """A step within the longest leg."""
        return int(self.ends[np.argmax(self.legs)] - max(self.legs) // 2)

    @property
    def shares(self) -> np.ndarray:
        """(steps, parameters): each step's of each."""
        return _shares(self)

    def times(self, parameters: Any) -> Any:
        """(M, steps + 1), from rows that begin with its parameters."""
        passed = np.cumsum(np.vstack([0 * self.shares[0], self.shares]), axis=0)
        return parameters[:, : passed.shape[1]] @ (passed / passed[-1]).T


@lru_cache
def _shares(grid: StepGrid) -> np.ndarray:
    shares = np.repeat(np.eye(len(grid.legs), len(grid.legs) + grid.ramps), grid.legs, axis=0)
    if grid.ramps:
        shares[[1, -2]] *= BESIDE_A_RAMP
        shares[[0, -1]] = np.eye(shares.shape[1])[-1]
    return shares / shares.sum(axis=0)


class Stops(NamedTuple):
    """Where a motion's legs end. Its first leg and its last may have paths that are given."""

    goals: np.ndarray
    """Where the last of the other legs may end, the quickest to reach first."""
    via: tuple[np.ndarray, ...] = ()
    first: np.ndarray | None = None
    lasts: np.ndarray | None = None
    """A path from each of the goals."""

    def only(self, goals: Any) -> "Stops":
        return self._replace(goals=self.goals[goals], lasts=None if self.lasts is None else self.lasts[goals])


class ConfigurationSpace(NamedTuple):
    """The states are its coordinates and their speeds, and the controls their accelerations. With a limit on the jerk,
    those are states too, and the controls are the jerks. Each array has an entry for each coordinate."""

    low: np.ndarray
    high: np.ndarray
    speed: np.ndarray
    acceleration: np.ndarray
    locked: np.ndarray
    """Whether it stays where it starts, in every motion."""
    jerk: np.ndarray | None = None
    grid: StepGrid = StepGrid((1,))
    resolution: Any = None
    """A straight edge is checked each time that its moves, in these, add up to one."""
    stops: Callable[[np.random.Generator], Stops] | None = None
    onto: Callable[[np.ndarray], np.ndarray] | None = None
    """From points (N, n) to near ones that meet some narrow constraints, or to NaN."""

    @property
    def rates(self) -> np.ndarray:
        """The limits on the speeds, and so on to those on the controls."""
        return np.array([self.speed, self.acceleration, *([] if self.jerk is None else [self.jerk])])

    @property
    def spans(self) -> np.ndarray:
        """A turn for a coordinate with no limits, and 1 for one whose range is a point."""
        return np.nan_to_num(self.high - self.low, posinf=2 * np.pi) + (self.low == self.high)

    @property
    def sizes(self) -> np.ndarray:
        """The usual ones of the states, the controls and the parameters."""
        move = np.minimum(self.spans, 1.0) + 1e-6
        rates = self.rates
        steps = np.sum(self.grid.shares > 0, axis=0)
        step = (np.max(move / self.speed) + 0.5) / max(steps)
        rates[2:] = np.minimum(rates[2:], self.acceleration / step)
        return np.concatenate([move, *rates, step * steps])

    def least_time(self, ways: np.ndarray, speeds: Any = 0.0) -> np.ndarray:
        """To make each of these moves (..., n) and come to rest. For a start at some `speeds` it is a bound."""
        top, most, jerk = self.speed, self.acceleration, np.inf if self.jerk is None else self.jerk
        side = np.where(2 * most * ways < speeds * np.abs(speeds), -1, 1)
        peak = np.sqrt(np.abs(side * most * ways + np.square(speeds) / 2))
        times = (2 * np.minimum(peak, top) - side * speeds + np.maximum(peak**2 - top**2, 0) / top) / most
        if self.jerk is not None:
            way, ramp = np.abs(ways), most / jerk
            peak = most * (np.sqrt(ramp**2 + 4 * way / most) - ramp) / 2
            peak = np.minimum(np.where(peak > most * ramp, peak, np.cbrt(way**2 * jerk / 4)), top) + 1e-300
            rise = np.where(peak > most * ramp, peak / most + ramp, 2 * np.sqrt(peak / jerk))
            times = np.where(speeds, times, way / peak + rise)
        return times.max(axis=-1)
