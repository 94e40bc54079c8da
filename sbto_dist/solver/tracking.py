"""Feedback gains that track a plan through contact, in MuJoCo's own engine.

Exact slopes say nothing of a foot that is about to land, so each step is linearised by wide secants. The gains
are the regulator's for those. Each of several is played from shaken starts, and the one that strays least is kept.
"""

import itertools
from typing import Any

import numpy as np

from sbto_dist.transcription.plans import Plans

WIDTHS = (0.1, 0.4, 1.2)
"""Of the secants, in how far each variable moves in a step."""
EFFORTS = (1.0, 10.0, 100.0)
"""The weight of a control that is midway between its bounds. Near one it has little to give, and weighs more."""
RATES = 0.1
"""The weight of velocities and activations, against that of positions."""
SHAKES = np.geomspace(0.003, 0.1, 24)


def tracking_gains(dynamics: Any, bounds: tuple[np.ndarray, np.ndarray], plan: Plans) -> np.ndarray:
    """(T, m, n) for one plan. `dynamics` are the engine's. They are zero if no feedback helps."""
    states, controls, (low, high) = plan.states[0], plan.controls[0], bounds
    state_scale, control_scale = _motion(states), _motion(controls)
    scale = np.append(state_scale, control_scale)
    with np.errstate(invalid="ignore"):
        room = np.nan_to_num(2 * np.minimum(controls - low, high - controls) / (high - low), nan=1.0)
    weights = np.where(np.arange(len(state_scale)) < dynamics.step.model.nq, 1.0, RATES)
    candidates = [np.zeros((*controls.shape, len(state_scale)))]
    for width in WIDTHS:
        slopes = _secants(dynamics, plan, bounds, width * scale) * scale / state_scale[:, None]
        regulators = (regulator(slopes, weights, effort / (room + 0.05)) for effort in EFFORTS)
        candidates += [gains * control_scale[:, None] / state_scale for gains in regulators]

    shakes = np.random.default_rng(0).standard_normal((len(SHAKES), len(state_scale))) * SHAKES[:, None]
    gains, x = np.array(candidates), np.tile(states[0] + shakes * state_scale, (len(candidates), 1, 1))
    strays = np.zeros(x.shape[:2])
    for t, (state, following) in enumerate(itertools.pairwise(states)):
        u = np.clip(controls[t] + np.einsum("cmn,csn->csm", gains[:, t], x - state), low, high)
        ends = dynamics.play(np.concatenate(x), plan.constants, np.concatenate(u)[:, None], dynamics.count)
        x = ends.reshape(x.shape)
        strays += np.nan_to_num(np.linalg.norm((x - following) / state_scale, axis=2), nan=1e6)
    return gains[np.log1p(strays).mean(axis=1).argmin()]


def _motion(values: np.ndarray) -> np.ndarray:
    steps = np.sqrt(np.mean(np.diff(values, axis=0, append=values[-1:]) ** 2, axis=0))
    return np.maximum(steps, 0.01 * (steps.max() or 1.0))


def _secants(dynamics: Any, plan: Plans, bounds: Any, widths: np.ndarray) -> np.ndarray:
    """(T, n, n + m). A control at its bound can move one way only, and so has half its slope."""
    states, controls = plan.states[0], plan.controls[0]
    n, moves = states.shape[1], np.vstack([np.diag(widths), -np.diag(widths)])
    probes = np.concatenate(np.hstack([states[:-1], controls])[:, None] + moves)
    ends = dynamics.play(probes[:, :n], plan.constants, np.clip(probes[:, None, n:], *bounds), dynamics.count)
    up, down = np.split(ends.reshape(len(controls), -1, n), 2, axis=1)
    return np.nan_to_num((up - down) / (2 * widths[:, None])).swapaxes(1, 2)


def regulator(slopes: np.ndarray, weights: np.ndarray, efforts: np.ndarray) -> np.ndarray:
    """Gains (T, m, n) for slopes (T, n, n + m), with diagonal weights on the states and on each step's controls."""
    n, value, gains = len(weights), np.diag(weights), []
    for step, effort in zip(slopes[::-1], efforts[::-1], strict=True):
        quadratic = np.diag(np.append(weights, effort)) + step.T @ value @ step
        gains.append(-np.linalg.pinv(quadratic[n:, n:], hermitian=True) @ quadratic[n:, :n])
        closed = np.vstack([np.eye(n), gains[-1]])
        value = closed.T @ quadratic @ closed
        # An error that no control can reach may grow without end.
        value *= min(1.0, 1e12 / np.abs(value).max())
    return np.array(gains[::-1])
