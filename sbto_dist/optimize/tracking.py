"""Feedback gains that track a plan through contact, in MuJoCo's own engine.

Exact slopes say nothing of a foot that is about to land, so each step is linearised by wide secants. The gains
are the regulator's for those. Each of several is played from shaken starts, and the one that strays least is kept.
"""

import itertools
from typing import Any

import numpy as np

from sbto_dist.transcription.plans import Plans

WIDTHS = (0.01, 0.1)
"""Of the secants, in how far each variable moves in a step."""
EFFORTS = (0.1, 1.0, 10.0, 100.0)
"""The weight of the controls against the states."""
DISCOUNT = 0.9
"""Where the controls are at their bounds, an error may grow whatever they do. This keeps the gains finite there."""
SHAKES = np.geomspace(0.003, 0.3, 16)


def tracking_gains(dynamics: Any, bounds: tuple[np.ndarray, np.ndarray], plan: Plans) -> np.ndarray:
    """(T, m, n) for one plan. `dynamics` are the engine's. They are zero if no feedback helps."""
    states, controls, rng = plan.states[0], plan.controls[0], np.random.default_rng(0)
    state_scale, control_scale = (_motion(each) for each in (states, controls))
    candidates = [np.zeros((*controls.shape, states.shape[1]))]
    for width in WIDTHS:
        slopes = _secants(dynamics, states, controls, bounds, width * np.append(state_scale, control_scale))
        slopes *= np.append(state_scale, control_scale) / state_scale[:, None]
        candidates += [
            _regulator(slopes, effort) * control_scale[:, None] / state_scale for effort in EFFORTS
        ]
    shakes = rng.standard_normal((len(SHAKES), len(state_scale))) * SHAKES[:, None] * state_scale
    gains, x = np.array(candidates), np.tile(states[0] + shakes, (len(candidates), 1, 1))
    strays = np.zeros(x.shape[:2])
    for t, (state, following) in enumerate(itertools.pairwise(states)):
        u = np.clip(controls[t] + np.einsum("cmn,csn->csm", gains[:, t], x - state), *bounds)
        x = dynamics.step.play(np.concatenate(x), np.concatenate(u)[:, None], dynamics.count).reshape(x.shape)
        strays += np.nan_to_num(np.linalg.norm((x - following) / state_scale, axis=2), nan=1e6)
    return gains[np.log1p(strays).mean(axis=1).argmin()]


def _motion(values: np.ndarray) -> np.ndarray:
    steps = np.sqrt(np.mean(np.diff(values, axis=0, append=values[-1:]) ** 2, axis=0))
    return np.maximum(steps, 0.01 * (steps.max() or 1.0))


def _secants(
    dynamics: Any, states: np.ndarray, controls: np.ndarray, bounds: Any, widths: np.ndarray
) -> np.ndarray:
    """(T, n, n + m). A control at its bound can move one way only, and so has half its slope."""
    n, moves = states.shape[1], np.vstack([np.diag(widths), -np.diag(widths)])
    probes = np.concatenate(np.hstack([states[:-1], controls])[:, None] + moves)
    ends = dynamics.step.play(probes[:, :n], np.clip(probes[:, None, n:], *bounds), dynamics.count)
    up, down = np.split(ends.reshape(len(controls), -1, n), 2, axis=1)
    return np.nan_to_num((up - down) / (2 * widths[:, None])).swapaxes(1, 2)


def _regulator(slopes: np.ndarray, effort: float) -> np.ndarray:
    n = slopes.shape[1]
    weights = np.diag(np.where(np.arange(slopes.shape[2]) < n, 1.0, effort))
    value, gains = np.eye(n), []
    for step in slopes[::-1]:
        quadratic = weights + DISCOUNT * step.T @ value @ step
        gains.append(-np.linalg.solve(quadratic[n:, n:], quadratic[n:, :n]))
        closed = np.vstack([np.eye(n), gains[-1]])
        value = closed.T @ quadratic @ closed
    return np.array(gains[::-1])
