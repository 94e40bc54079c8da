"""How phases, a free start and bounds on rates lie within a plain `Problem`, which is all that the rest sees.

Before each phase comes a *switch*: a step of no duration. It makes the jump of the phase before, or sets a free start,
and its one extra control chooses the phase's duration. So the state does not grow with the count of phases.

    state         x, the time, the phase's share; and if they are remembered, the last control and its step's length
    control       u, and the *share* of the way from the shortest duration to the longest
    parameters    the user's; and the first state, if that is free
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.problem.choosing import at_step

ENDLESS = 1e6
"""The longest that a phase with no upper bound may last."""


@dataclass(frozen=True)
class Embedding:
    states: int
    controls: int
    parameters: int
    """These three are the user's sizes."""
    steps: tuple[int, ...]
    shortest: tuple[Any, ...]
    longest: tuple[Any, ...]
    """Of each phase."""
    free_start: bool
    remembers: bool

    @property
    def hidden(self) -> int:
        """The states after the user's."""
        return 2 + self.remembers * (self.controls + 1)

    @property
    def horizon(self) -> int:
        return sum(self.steps) + len(self.steps)

    @cached_property
    def boundaries(self) -> np.ndarray:
        """The user's step at which each phase begins, and then the count of those steps."""
        return np.cumsum([0, *self.steps])

    @cached_property
    def switches(self) -> np.ndarray:
        return self.boundaries[:-1] + np.arange(len(self.steps))

    @cached_property
    def moves(self) -> np.ndarray:
        """The steps that are the user's."""
        return np.delete(np.arange(self.horizon), self.switches)

    @property
    def free_durations(self) -> np.ndarray:
        return np.less(self.shortest, self.longest)

    def moves_of(self, phase: int) -> np.ndarray:
        return self.moves[self.boundaries[phase] : self.boundaries[phase + 1]]

    def end_of(self, phase: int) -> int:
        """The step whose state is the phase's last, before any jump."""
        return int(self.switches[phase]) + self.steps[phase] + 1

    def seen(self, x: Array) -> Array:
        """What the user's functions get."""
        return jnp.concatenate([x[: self.states], x[self.states + self.hidden :][: self.parameters]])

    def first(self, x: Array) -> Array:
        """The first state, if it is free."""
        return x[self.states + self.hidden + self.parameters :][: self.states]

    def duration_terms(self) -> Any:
        """For each phase, (a, b, c, d) of its duration a exp(b s) + c s + d s / (1 - s) at the share s. Between
        positive bounds it is geometric, so that guesses spread over the decades."""
        xp = np if all(isinstance(each, float) for each in (*self.shortest, *self.longest)) else jnp
        low, high = xp.array(self.shortest), xp.array(self.longest)
        geometric, endless = (low > 0) & (high < np.inf), high == np.inf
        growth = xp.log(xp.where(geometric, high, 1.0) / xp.where(geometric, low, 1.0))
        return xp.stack([low, growth, xp.where(geometric | endless, 0.0, high), 1.0 * endless], axis=1)

    def step_length(self, step: Array, share: Array) -> Array:
        """Zero for a switch."""
        steps = np.arange(self.horizon)
        phases = np.searchsorted(self.switches, steps, "right") - 1
        a, b, c, d = at_step(self.duration_terms(), at_step(phases, step))
        duration = a * jnp.exp(b * share) + c * share + d * share / (1 + 1 / ENDLESS - d * share)
        return duration * at_step(np.isin(steps, self.moves) / np.array(self.steps)[phases], step)

    def stated_states(self, states: Any) -> Any:
        """The user's, from (..., horizon + 1, states). Where two phases meet, it is the state after the jump."""
        return states[..., np.append(self.moves, self.horizon), : self.states]

    def stated(self, states: Any, controls: Any, parameters: Any) -> dict[str, Any]:
        """The fields of a result, from the problem's plans, which may be traced."""
        xp, n, p = jnp if isinstance(states, Array) else np, self.states, self.parameters
        first = parameters[:, p : p + n] if self.free_start else states[:, 0, :n]
        durations = xp.maximum(xp.diff(states[:, np.append(self.switches, self.horizon), n]), 0.0)
        lengths = (durations / np.array(self.steps))[:, np.arange(len(self.steps)).repeat(self.steps)]
        return {
            "states": xp.concatenate([first[:, None], self.stated_states(states)[:, 1:]], axis=1),
            "controls": controls[:, self.moves, : self.controls],
            "parameters": xp.hstack([parameters[:, :p], durations[:, np.flatnonzero(self.free_durations)]]),
            "times": xp.pad(lengths.cumsum(axis=1), ((0, 0), (1, 0))),
        }

    def embedded(
        self, states: np.ndarray, controls: np.ndarray, parameters: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inverse of `stated`, but that the state before a jump is taken to be the one after it."""
        places = np.searchsorted(self.moves, np.arange(self.horizon + 1))
        before, lengths = np.maximum(places - 1, 0), np.diff(times)[..., None]
        phases = np.searchsorted(self.switches, np.arange(self.horizon + 1), "right") - 1
        shares = self._shares(np.diff(times[:, self.boundaries]))[:, phases]
        parts = [
            states[:, places],
            times[:, places, None],
            np.pad(shares[:, :-1, None], ((0, 0), (1, 0), (0, 0))),
        ]
        parts += [controls[:, before], lengths[:, before]] * self.remembers
        return (
            np.concatenate(parts, axis=2),
            np.dstack([controls[:, places[:-1]], shares[:, :-1]]),
            np.hstack([parameters[:, : self.parameters], states[:, 0, : self.states * self.free_start]]),
        )

    def _shares(self, durations: np.ndarray) -> np.ndarray:
        a, b, c, d = self.duration_terms().T
        with np.errstate(all="ignore"):
            cases = np.log(durations / a) / b, durations / c, (durations - a) / (1 + durations - a)
        return np.clip(np.select([b > 0, c > 0, d > 0], cases, 0.5), 0.0, 1.0)
