"""Choosing a tracking law: regulators of several strengths are played on shaken plants, and the closest is kept."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.control.tracking.endings import Sequel, ending_of
from sbto_dist.control.tracking.law import TrackingLaw
from sbto_dist.control.tracking.regulator import Reference, regulator, secants
from sbto_dist.control.tracking.symmetries import chart_of, shiftable, unseen
from sbto_dist.control.tracking.track import Track
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.notices import doing
from sbto_dist.transcription.model import engine_of
from sbto_dist.transcription.plans import take


class TrackingSettings(NamedTuple):
    widths: tuple[float, ...]
    """Of the secants, in each variable's size."""
    efforts: tuple[float, ...]
    """The weight of a control that is midway between its bounds, against that of the errors."""
    learning: tuple[float, ...]
    """The share of a step's surprise that goes into the offset."""
    shakes: tuple[float, float]
    """The least and the greatest error of a trial's start, in each state's size."""
    noise: float
    """Of a trial's observations, likewise."""
    mismatch: float
    """The share by which a trial's controls may be weaker or stronger."""
    late: bool
    """Whether half of the trials' controls come a step later than the controller is told."""


SMOOTH = TrackingSettings(
    (0.01,), (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0), (0.0, 0.03, 0.1), (0.003, 0.05), 0.003, 0.2, True
)
"""A variable's size is its range along the plan."""
ROUGH = TrackingSettings((0.1, 0.4, 1.2), (1.0, 10.0, 100.0), (0.0,), (0.003, 0.1), 0.0, 0.0, False)
"""Exact slopes say nothing of a foot that is about to land, so the secants are wide. A size is the move in a step."""
RATES = 0.1
"""Through contact: the weight of velocities and activations, against that of positions."""
TRIALS = 24
BIAS = 0.25
"""Of the mismatch: the share of their size that is steadily added to a trial's controls."""
CRAMPED = 0.05
"""A control on its bound has little to give, so its weight is divided by this."""
LEAST_SIZE, STIRRING, GLIMPSE = 1e-3, 0.1, 0.2
"""A variable that the plan hardly moves has the first share of the largest size; or if more, what the second share of
the controls' sizes does to it, at random, in the third share of the plan's time."""
PULL = 0.3
"""Of its size: a free body that is further from its place or its heading is drawn back no harder."""
SETTLING = 3
"""The regulator looks so many plans' lengths past the end, so that its last gains are steady."""


class Designer:
    """Weights are in the user's units: (n, n) and (m, m)."""

    def __init__(self, track: Track, state_weights: Any = None, control_weights: Any = None) -> None:
        self.track, self.chart, self._given = track, chart_of(track), (state_weights, control_weights)
        engine = engine_of(track.problem)
        self._contact = engine.step.model if engine and engine.rough else None
        self._settings = ROUGH if self._contact else SMOOTH
        states = track.states
        self._plan = Reference(np.arange(len(track.controls)), states[:-1], track.controls, states[1:])
        self._shiftable = shiftable(track, self.chart)
        self._roaming, at_the_end = unseen(track, self.chart, self._shiftable)
        if state_weights is None:
            self._ignored = self._roaming & at_the_end
        else:
            self._ignored = self._shiftable & ~self._in_the_chart(state_weights).any(axis=0)

    @cached_property
    def ending(self) -> Sequel:
        return ending_of(self.track, self.chart, self._ranges, self._roaming | self._ignored, self._ignored)

    @doing("trying regulators")
    def law(self, delay: int) -> TrackingLaw:
        return min(self._candidates(delay, self._settings.learning), key=self._strays)

    @doing("trying regulators")
    def gains(self) -> np.ndarray:
        """(T, m, n): of the best law with no memory, by the state's own entries."""
        law, (count, n) = min(self._candidates(0, (0.0,)), key=self._strays), self._plan.states.shape
        states, moves = (
            self._plan.states.repeat(n, axis=0),
            np.tile(1e-6 * np.diag(self._sizes[:n]), (count, 1)),
        )
        slopes = self.chart.error(np, states + moves, states) / moves.sum(axis=1, keepdims=True)
        return law.gains[:count] @ slopes.reshape(count, n, -1).swapaxes(1, 2)

    @cached_property
    def _ranges(self) -> np.ndarray:
        """Of an error's entries, and of the controls."""
        track, k = self.track, self.chart.entries
        moves = np.cumsum(self.chart.error(np, self._plan.following, self._plan.states), axis=0)
        states = self.chart.evened(np.ptp(np.vstack([0 * moves[0], moves]), axis=0))
        spans = np.diff(track.bounds, axis=0)[0] / 2
        used = np.abs(track.controls).max(axis=0)
        controls = np.where(
            np.isfinite(spans) & (spans > 0), spans, np.maximum(used, STIRRING * used.max() or 1.0)
        )
        floor = np.maximum(states, LEAST_SIZE * (states.max() or 1.0))
        stirred = spread = np.zeros((k, k))
        glimpse = take(self._plan, slice(max(round(GLIMPSE * len(moves)), 2)))
        for slopes in secants(track.advance, self.chart, glimpse, 0.01 * np.append(floor, controls)):
            pushes = slopes[:, k:] * STIRRING * controls
            spread = slopes[:, :k] @ spread @ slopes[:, :k].T + pushes @ pushes.T
            stirred = np.maximum(stirred, spread)
        stirred = np.minimum(np.sqrt(np.diag(stirred)), states.max() if states.any() else np.inf)
        return np.append(self.chart.evened(np.maximum(floor, stirred)), controls)

    @cached_property
    def _sizes(self) -> np.ndarray:
        if not self._contact:
            return self._ranges
        controls = self.track.controls
        moves = self.chart.error(np, self._plan.following, self._plan.states)
        steps = [
            np.sqrt(np.mean(each**2, axis=0))
            for each in (moves, np.diff(controls, axis=0, append=controls[-1:]))
        ]
        states, controls = (np.maximum(each, 0.01 * (each.max() or 1.0)) for each in steps)
        return np.append(self.chart.evened(states), controls)

    @cached_property
    def _weights(self) -> np.ndarray:
        """Of the errors, each in its size."""
        k, given = self.chart.entries, self._given[0]
        if given is not None:
            return self._in_the_chart(given) * np.outer(self._sizes[:k], self._sizes[:k])
        rates = np.arange(k) >= self._contact.nq if self._contact else np.zeros(k, bool)
        return np.diag(np.where(rates & (np.arange(k) < self.chart.size), RATES, 1.0) * ~self._ignored)

    def _in_the_chart(self, weights: np.ndarray) -> np.ndarray:
        """A heading weighs as its quaternion's z does."""
        headings = [weights[body.place + 6, body.place + 6] for body in self.chart.bodies]
        return np.pad(weights, (0, len(headings))) + np.diag([*np.zeros(len(weights)), *headings])

    def _candidates(self, delay: int, rates: tuple[float, ...]) -> Iterator[TrackingLaw]:
        """The first has no feedback, unless weights were given."""
        track, sizes, k, (_, cycle, drift) = self.track, self._sizes, self.chart.entries, self.ending
        path, count = concatenate([self._plan, cycle]), len(self._plan.steps)
        rows = np.append(np.arange(count), count + np.arange(SETTLING * count) % len(cycle.steps))
        reach = np.where(np.isin(np.arange(k), self.chart.placings), PULL * self._ranges[:k], np.inf)
        reach[self._ignored] = 0.0
        states = path.states + (np.arange(len(path.steps)) >= count)[:, None] * drift * (len(cycle.steps) > 1)
        free = np.less(*track.bounds)
        for width in self._settings.widths:
            slopes = secants(
                self._within_bounds if self._contact else track.advance, self.chart, path, width * sizes
            )
            slopes *= np.append(~self._ignored, free)
            scaled = slopes * sizes / sizes[:k, None]
            inverses = _inverses(scaled[:, :, k:] * ~self._shiftable[:, None]) * sizes[k:, None] / sizes[:k]
            tables = states, path.controls, slopes, 0 * inverses, 0 * inverses, sizes[k:]
            law = TrackingLaw(self.chart, track.bounds, reach, count, drift, delay, *tables)
            if width == self._settings.widths[0] and all(each is None for each in self._given):
                yield law
            for effort in self._efforts(path.controls):
                gains = regulator(scaled[rows], self._weights, effort[rows])[: len(slopes)]
                for rate in rates:
                    yield law._replace(gains=gains * sizes[k:, None] / sizes[:k], learning=rate * inverses)

    def _efforts(self, controls: np.ndarray) -> list[np.ndarray]:
        (low, high), sizes, given = self.track.bounds, self._sizes[self.chart.entries :], self._given[1]
        if given is not None:
            return [np.tile(given * np.outer(sizes, sizes), (len(controls), 1, 1))]
        with np.errstate(invalid="ignore"):
            room = np.nan_to_num(2 * np.minimum(controls - low, high - controls) / (high - low), nan=1.0)
        unit = np.trace(self._weights) / len(self._weights) if self._given[0] is not None else 1.0
        return [
            (unit or 1.0) * effort * np.eye(len(low)) / (room[:, None] + CRAMPED)
            for effort in self._settings.efforts
        ]

    def _within_bounds(self, steps: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """A control at its bound can move one way only, and so has half its slope."""
        return self.track.advance(steps, x, np.clip(u, *self.track.bounds))

    def _strays(self, law: TrackingLaw) -> float:
        """Through the plan, and half as long again if something is to follow it."""
        own, sizes, rng = self._settings, self._sizes[: self.chart.entries], np.random.default_rng(0)
        shakes = np.geomspace(*own.shakes, TRIALS)[:, None] * rng.standard_normal((TRIALS, len(sizes)))
        x = self.chart.moved(law.states[[0] * TRIALS], shakes * sizes)
        strengths = 1 + own.mismatch * np.linspace(-1, 1, TRIALS)[rng.permutation(TRIALS), None]
        biases = BIAS * (strengths[::-1] - 1) * self._sizes[len(sizes) :]
        late = own.late & (np.arange(TRIALS)[:, None] % 2 == 1)
        steps = np.append(self._plan.steps, self.ending.cycle.steps)
        sent = [np.clip(np.zeros_like(law.controls[[0] * TRIALS]), *law.bounds)] * law.delay
        memory, strays = np.zeros((TRIALS, law.memory)), np.zeros(TRIALS)
        with np.errstate(all="ignore"):
            for count in range(law.planned + law.planned // 2 * (self.ending.kind != "stops")):
                seen = self.chart.moved(x, own.noise * sizes * rng.standard_normal(shakes.shape))
                memory, control = law.step(np, memory, seen)
                sent.append(control)
                acting = np.where(late, sent[max(count - 1, 0)], sent[count])
                x = self.track.advance(
                    steps[law.row(np, memory[:, 0] - 1)[0]], x, strengths * acting + biases
                )
                errors = law.error(np, memory[:, 0], x) / sizes
                strays += np.nan_to_num(
                    np.sum(errors @ self._weights * errors, axis=1) ** 0.5, nan=1e6, posinf=1e6
                )
        return float(np.log(strays + 1e-300).mean())


def _inverses(pushes: np.ndarray) -> np.ndarray:
    """(T, m, k), damped where a step's controls have less effect than is usual."""
    squares = pushes.swapaxes(1, 2) @ pushes
    damping = 0.1 * np.diagonal(squares.mean(axis=0)) + 1e-12
    return np.linalg.solve(squares + np.diag(damping), pushes.swapaxes(1, 2))
