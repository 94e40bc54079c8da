"""A result's feedback: its `gains`, and its `controller`."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbto_dist import checks
from sbto_dist.control.controller import Controller
from sbto_dist.control.loop import MOST_DELAY
from sbto_dist.control.tracking.design import Designer
from sbto_dist.control.tracking.law import TrackingLaw
from sbto_dist.control.tracking.track import Track
from sbto_dist.errors import InputError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.ladder import Ladder
from sbto_dist.solver.feedback import feedback_gains
from sbto_dist.transcription.model import engine_of
from sbto_dist.transcription.plans import Plans

TOUCHING = 0.01
"""Of its range along the plan: a control or a row that comes so near its limit counts as on it."""


class TrackingController(Controller):
    """Attributes:
    ending: What it does after the plan's last step: "holds", "repeats" or "stops".
    """

    def __init__(self, law: TrackingLaw, ending: str) -> None:
        self._law, self.ending = law, ending
        self.observation_dim, self.control_dim, self.memory_dim = (
            law.chart.size,
            law.controls.shape[1],
            law.memory,
        )

    def _step(self, xp: Any, memory: Any, observations: Any) -> tuple[Any, Any]:
        return self._law.step(xp, memory, observations)

    def _usual(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """They go on past the end."""
        law = self._law
        rows, laps = law.row(np, np.arange(2.0 * law.planned + count))
        states = law.states[rows] + laps[:, None] * law.drift
        return states + 1e-3 * (np.ptp(states, axis=0) + 0.1) * rng.standard_normal(states.shape)


class Regulation(NamedTuple):
    """It takes the solver's plans. The ladder is made only when it is needed."""

    ladder: Callable[[], Ladder]

    @in_float64
    def __call__(self, plan: Plans, converged: bool) -> np.ndarray:
        """The optimal control's own derivative is of use only clear of every limit. At a hard goal it grows without
        bound, along a bound it is zero, and through contact it says nothing."""
        problem = (ladder := self.ladder()).problem
        track, engine = Track(problem, plan.posed(problem.query)), engine_of(problem)
        if (engine and (engine.rough or not engine.stand_in)) or _touches_a_limit(track):
            return Designer(track).gains()
        gains = feedback_gains(ladder.polisher.solver, track.plan, converged)
        return gains[track.moves, : track.controls.shape[1], : track.states.shape[1]]

    @in_float64
    def controller(
        self, plan: Plans, state_weights: Any, control_weights: Any, delay: Any
    ) -> TrackingController:
        problem = self.ladder().problem
        track, delay = Track(problem, plan.posed(problem.query)), checks.whole("delay", delay, 0, MOST_DELAY)
        designer = Designer(
            track,
            _weights("state_weights", state_weights, track.states.shape[1], 0.0),
            _weights("control_weights", control_weights, track.controls.shape[1], 1e-300),
        )
        if designer.ending.kind == "stops":
            warnings.warn(
                "the plan ends neither in a steady state nor where it began, so past its last step the controller "
                "can only try to come to rest near that end",
                stacklevel=4,
            )
        return TrackingController(designer.law(delay), designer.ending.kind)


def _touches_a_limit(track: Track) -> bool:
    rows = np.hstack([each.rows for each in track.terms(track.plan.states[0])])
    with np.errstate(invalid="ignore"):
        beyond = np.hstack([track.bounds[0] - track.controls, track.controls - track.bounds[1]])
    columns = [own[np.isfinite(own)] for own in (*rows.T, *beyond.T[np.tile(np.less(*track.bounds), 2)])]
    return any(
        own.max() >= -TOUCHING * np.ptp(own) - 1e-4 * (len(own) == 1) - 1e-8 for own in columns if len(own)
    )


def _weights(name: str, given: Any, size: int, least: float) -> np.ndarray | None:
    if given is None:
        return None
    own = checks.numbers(name, given)
    if own.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} must be a number, or have shape {(size,)} or {(size, size)}, not {own.shape}"
        )
    own = (own + own.T) / 2 if own.ndim == 2 else own * np.eye(size)
    if np.linalg.eigvalsh(own).min() < (least or -1e-12 * np.abs(own).max()):
        raise InputError(f"{name} must be {'positive' if least else 'zero or more'}, in every direction")
    return own
