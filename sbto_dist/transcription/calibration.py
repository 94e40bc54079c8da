"""Scales measured on a problem, so that the units of its constraints do not matter."""

from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.geometry.base import norm
from sbto_dist.lanes.compiling import compiled
from sbto_dist.transcription.density import Calibration, Density, energy_and_gradient, measure
from sbto_dist.transcription.diagnosis import blame, require_derivatives
from sbto_dist.transcription.trajectory_density import TrajectoryDensity

X0_OFFSET = 1e-30


@singledispatch
def calibrate(density: Density, probes: Array) -> Calibration:
    """The scales at these random points. Refuses a density that is finite at none of them."""
    if density.flat:
        if not finite_at(density, probes).any():
            raise ProblemError("energy, or its gradient, is NaN or infinite all around start")
        return Calibration()
    slopes = np.asarray(norm(density.geometry.linearize(probes).factors[0]))
    if not np.isfinite(slopes.sum(axis=1) + np.sum(density.geometry.residual(probes), axis=1)).any():
        raise ProblemError("constraint, or its derivative, is NaN or infinite all around start")
    return Calibration(rows=np.array([_typical(row) for row in slopes.T]))


@calibrate.register
def _calibrate_steps(density: TrajectoryDensity, probes: Array) -> Calibration:
    for offset in (0.0, X0_OFFSET):
        scales = Calibration(x0_offset=np.array(offset))
        try:
            if finite_at(density.calibrated(scales), probes).any():
                break
        except (ValueError, TypeError, NotImplementedError):
            require_derivatives(density.model)
            raise
    else:
        raise ProblemError(blame(density, probes))
    if density.model.blocks:
        path, last = jax.device_get(_slopes(density.calibrated(scales), probes))
        path = [slopes[active] for slopes, active in zip(path, density.model.active().T, strict=True)]
        rows = [_typical(row) for slopes in (*path, *last) for row in slopes.swapaxes(0, 1)]
        scales = scales._replace(rows=np.array(rows))
    return scales


def require_finite_cost(density: Density, probes: Array) -> None:
    if not np.isfinite(measure(density, probes).costs).any():
        raise ProblemError(blame(density, probes))


def slack_thresholds(density: Density, starts: Array) -> np.ndarray:
    """For each slack, the log of how far its inequality's value can move once earlier rows are held.

    Closer than that to the boundary, the slack is what makes the volume of the manifold.
    """
    pivots = np.asarray(pivots_at(density, starts))[:, density.has_slack]
    freedom = pivots - np.exp(2 * np.asarray(starts)[:, density.is_slack])
    freedom = np.mean(np.where(freedom > 1e-10 * pivots, freedom, 0.0), axis=0)
    thresholds = np.full(starts.shape[1], -np.inf)
    thresholds[density.is_slack] = np.log(freedom, out=np.full_like(freedom, -np.inf), where=freedom > 0) / 2
    return thresholds


@compiled
def pivots_at(density: Density, points: Array) -> Array:
    return density.geometry.linearize(points).pivots


def all_finite(density: Density, points: Array) -> Array:
    """Whether the energy, the constraints and their derivatives are all finite."""
    value, gradient = energy_and_gradient(density, points, 1.0)
    frame = density.geometry.linearize(points)
    parts = (value[:, None], gradient, frame.residual, frame.pivots)
    return jnp.isfinite(jnp.concatenate(parts, axis=1)).all(axis=1)


finite_at = compiled(all_finite)


@compiled
def _slopes(density: TrajectoryDensity, points: Array) -> tuple[Any, Any]:
    """The length of each constraint row's gradient within its own step."""

    def rule(stage: Any, shared: Any, state: Array, step: Any, decision: Array) -> tuple[Array, Any]:
        jacobians = jax.jacfwd(lambda *at: stage.record(shared, step, *at).values, (0, 1))(state, decision)
        return stage(shared, step, state, decision)[0], [norm(jnp.hstack(pair)) for pair in jacobians]

    return density.stages.along(rule, points)


def _typical(slopes: np.ndarray) -> float:
    usable = slopes[np.isfinite(slopes) & (slopes > 0)]
    return float(np.median(usable)) if usable.size else 1.0
