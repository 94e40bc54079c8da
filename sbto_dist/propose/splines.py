"""From paths to plans: splines whose control points are on the paths, at a pace that keeps the limits."""

from collections.abc import Sequence
from math import factorial

import numpy as np

from sbto_dist.problem.space import ConfigurationSpace, StepGrid
from sbto_dist.propose.two_trees import Space, along

SPARE = 1.05
"""Of the least time in which a spline keeps its limits."""

Legs = Sequence[np.ndarray]
"""A path for each leg of a motion."""


def corners_on(space: Space, declared: ConfigurationSpace, legs: Legs) -> np.ndarray:
    """(steps + degree, n): the control points of a spline that rests between the legs."""
    degree, corners = len(declared.rates), [legs[0][:1]] * len(declared.rates)
    for path, steps in zip(legs, declared.grid.legs, strict=True):
        shares = (1 - np.cos(np.linspace(0, np.pi, steps - degree + 2)[1:-1])) / 2
        corners += [space.settled(along(space, path, shares)), *[path[-1:]] * degree]
    return np.concatenate(corners)


def least_durations(declared: ConfigurationSpace, corners: np.ndarray) -> np.ndarray:
    """The grid's parameters, for each of some splines (M, corners, n)."""
    grid, limits = declared.grid, declared.rates
    durations, roots = np.ones((len(corners), len(grid.legs))), 1 / np.arange(1, len(limits) + 1)[:, None]
    # A ramp's length follows from its neighbours', so it takes a second turn.
    for _ in range(1 + grid.ramps):
        states, controls = plans_of(corners, _with_ramps(grid, durations) @ grid.shares.T)
        rates = np.concatenate([states[:, 1:], controls], axis=2).reshape(
            *controls.shape[:2], -1, limits.shape[1]
        )
        slower = ((np.abs(rates[:, :, 1:]) / limits) ** roots).max(axis=(2, 3))
        durations *= np.maximum(np.maximum.reduceat(slower, np.append(0, grid.ends[:-1]), axis=1), 1e-3)
    return SPARE * _with_ramps(grid, durations)


def plans_of(corners: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the controls, if the steps have these lengths (M, steps)."""
    degree, steps = corners.shape[1] - lengths.shape[1], lengths[..., None]
    times, controls = np.cumsum(np.concatenate([0 * steps[:, :1], steps], axis=1), axis=1), corners
    for own in range(degree, 0, -1):
        places = np.arange(controls.shape[1] - 1) + 1
        spans = times[:, np.minimum(places, lengths.shape[1])] - times[:, np.maximum(places - own, 0)]
        controls = own * np.diff(controls, axis=1) / spans
    rates = [controls]
    for _ in range(degree):
        changes = sum(
            rate[:, : lengths.shape[1]] * steps**k / factorial(k) for k, rate in enumerate(rates, 1)
        )
        rates.insert(0, np.cumsum(np.concatenate([0 * corners[:, :1], changes], axis=1), axis=1))
    return np.concatenate([corners[:, :1] + rates[0], *rates[1:-1]], axis=2), controls


def _with_ramps(grid: StepGrid, durations: np.ndarray) -> np.ndarray:
    if not grid.ramps:
        return durations
    beside = durations @ grid.shares[[1, -2], :-1].T
    return np.column_stack([durations, 2 * beside.min(axis=1)])
