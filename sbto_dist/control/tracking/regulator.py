"""The linear-quadratic regulator along a path, from slopes by secants."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbto_dist.control.tracking.chart import Chart

Advance = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From steps, states and controls, to the next states."""


class Reference(NamedTuple):
    """Each array has the steps first."""

    steps: np.ndarray
    """Their numbers, for the dynamics."""
    states: np.ndarray
    controls: np.ndarray
    following: np.ndarray


def secants(advance: Advance, chart: Chart, along: Reference, widths: np.ndarray) -> np.ndarray:
    """(T, k, k + m): of the next error, by the error and the control."""
    moves, k = np.vstack([np.diag(widths), -np.diag(widths)]), chart.entries
    steps, states, controls, following = (part.repeat(len(moves), axis=0) for part in along)
    moves = np.tile(moves, (len(along.steps), 1))
    ends = advance(steps, chart.moved(states, moves[:, :k]), controls + moves[:, k:])
    up, down = np.split(chart.error(np, ends, following).reshape(len(along.steps), -1, k), 2, axis=1)
    return np.nan_to_num((up - down) / (2 * widths[:, None]), posinf=0, neginf=0).swapaxes(1, 2)


def regulator(slopes: np.ndarray, weights: np.ndarray, efforts: np.ndarray) -> np.ndarray:
    """Gains (T, m, k) for slopes (T, k, k + m), with weights on the errors (k, k) and the controls (T, m, m)."""
    k, value, gains = len(weights), weights, []
    for step, effort in zip(slopes[::-1], efforts[::-1], strict=True):
        quadratic = step.T @ value @ step
        quadratic[:k, :k] += weights
        quadratic[k:, k:] += effort
        gains.append(-np.linalg.solve(quadratic[k:, k:], quadratic[k:, :k]))
        closed = np.vstack([np.eye(k), gains[-1]])
        value = closed.T @ quadratic @ closed
        # An error that no control can reach may grow without end.
        value *= min(1.0, 1e12 / (np.abs(value).max() + 1e-300))
    return np.array(gains[::-1])
