"""Plans as the bridge sees them: whitened cosine coefficients of each state and control, the slow waves first."""

from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct, idct

from sbto_dist.transcription.lifting import Instances, ParametricProblem
from sbto_dist.transcription.plans import Plans, namespace

SEEN_WAVES = 6
"""Of each state. They tell the routes apart."""
CONTROL_WEIGHT = 0.1
"""The polish mends the controls more easily than the states."""


class Codec(NamedTuple):
    mean: np.ndarray
    spread: np.ndarray
    weights: np.ndarray
    """Of the entries' squared errors, such that the sum is a mean square in each variable's own spread."""
    query_mean: np.ndarray
    query_spread: np.ndarray

    @classmethod
    def of(cls, problem: ParametricProblem, plans: Plans, queries: np.ndarray) -> "Codec":
        sizes = [_spread(part.reshape(len(part) * part.shape[1], -1)) for part in plans[:2]]
        horizon, coefficients = problem.horizon, coefficients_of(problem, plans)
        states, controls = np.tile(sizes[0], horizon), np.tile(sizes[1] / CONTROL_WEIGHT**0.5, horizon)
        units = np.concatenate([states, controls, _spread(plans.parameters)])
        spread = np.maximum(coefficients.std(axis=0), 0.003 * units)
        weights = (spread / units) ** 2
        return cls(coefficients.mean(axis=0), spread, weights, queries.mean(axis=0), _spread(queries))

    def conditions(self, queries: Any) -> np.ndarray:
        return (
            namespace(queries)
            .clip((queries - self.query_mean) / self.query_spread, -10, 10)
            .astype(np.float32)
        )

    def encode(self, problem: ParametricProblem, plans: Plans) -> np.ndarray:
        return ((coefficients_of(problem, plans) - self.mean) / self.spread).astype(np.float32)

    def decode(self, problem: ParametricProblem, points: Any, queries: Any, instances: Instances) -> Plans:
        """Within each query's bounds, and from its start."""
        horizon, n, m = problem.horizon, len(problem.x0), problem.control_dim
        xp = namespace(points)
        *waves, own = xp.split(points * self.spread + self.mean, [horizon * n, horizon * (n + m)], axis=1)
        waves = [part.reshape(len(points), horizon, -1) for part in waves]
        states, controls = (_in_time(part) * horizon**0.5 for part in waves)
        # The state before the first is where the plan would have begun.
        states = xp.concatenate([2 * states[:, :1] - states[:, min(1, horizon - 1), None], states], axis=1)
        return anchored(Plans(states, controls, own), queries, instances)

    def distances(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.sqrt((points - others) ** 2 @ self.weights)


def anchored(plans: Plans, queries: Any, instances: Instances) -> Plans:
    """Plans of other queries, bent near their beginning to start where these do."""
    m, fading = plans.controls.shape[2], np.linspace(1, 0, plans.states.shape[1])[:, None] ** 4
    xp, low, high = namespace(plans.states), instances.low, instances.high
    return Plans(
        plans.states + fading * (instances.x0[:, None] - plans.states[:, :1]),
        xp.clip(plans.controls, low[:, None, :m], high[:, None, :m]),
        xp.clip(plans.parameters, low[:, m:], high[:, m:]),
    ).posed(queries)


def coefficients_of(problem: ParametricProblem, plans: Plans) -> np.ndarray:
    parts = plans.states[:, 1:], plans.controls
    waves = [dct(part, axis=1, norm="ortho") / problem.horizon**0.5 for part in parts]
    flat = [part.reshape(len(part), part.shape[1] * part.shape[2]) for part in waves]
    return np.hstack([*flat, plans.parameters])


def _in_time(waves: Any) -> Any:
    """Native code has no fast transform, but it has a product of matrices."""
    if namespace(waves) is np:
        return idct(waves, axis=1, norm="ortho")
    count, horizon, size = waves.shape
    rows = waves.swapaxes(1, 2).reshape(-1, horizon) @ idct(np.eye(horizon), norm="ortho")
    return rows.reshape(count, size, horizon).swapaxes(1, 2)


def _spread(rows: np.ndarray) -> np.ndarray:
    """Of a column that does not vary, a small share of its size."""
    spread = np.maximum(rows.std(axis=0), 1e-3 * np.abs(rows).max(axis=0, initial=0.0))
    return np.where(spread > 1e-12 * spread.max(initial=0.0), spread, 1.0)
