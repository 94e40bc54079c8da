"""Laws that are known exactly, each with a measure of how far a result is from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import sbto_dist as sbto

T, DT, TEMPERATURE, STD, CORRELATION = 12, 0.25, 0.5, 1.5, 0.6
A, B = np.array([[1, DT], [0, 1]]), np.array([0, DT])
X0, GOAL = np.array([1.0, 0.0]), np.array([-1.0, 0.5])

LINEAR_QUADRATIC = sbto.Problem(
    x0=X0,
    horizon=T,
    control_dim=1,
    dynamics=lambda x, u, t: A @ x + B * u[0],
    running_cost=lambda x, u, t: x @ x + 0.3 * u @ u,
    constraints=[sbto.TerminalEquality(lambda x: x - GOAL)],
    initial_controls=np.full((T, 1), 0.5),
    prior_std=STD,
    prior_correlation=CORRELATION,
)


def conditioned_gaussian():
    """The mean and standard deviation of each control."""
    free, forced = [X0], [np.zeros((2, T))]
    for t in range(T):
        free.append(A @ free[-1])
        forced.append(A @ forced[-1] + np.outer(B, np.eye(T)[t]))
    prior = np.linalg.inv(STD**2 * CORRELATION ** np.abs(np.subtract.outer(range(T), range(T))))
    precision = prior + 2 / TEMPERATURE * (sum(g.T @ g for g in forced[:T]) + 0.3 * np.eye(T))
    shift = prior @ np.full(T, 0.5) - 2 / TEMPERATURE * sum(
        g.T @ f for g, f in zip(forced[:T], free, strict=False)
    )
    covariance = np.linalg.inv(precision)
    mean, end = covariance @ shift, forced[T]
    gain = covariance @ end.T @ np.linalg.inv(end @ covariance @ end.T)
    return mean + gain @ (GOAL - free[T] - end @ mean), np.sqrt(np.diag(covariance - gain @ end @ covariance))


def moments_error(result):
    mean, std = conditioned_gaussian()
    controls = result.controls[:, :, 0]
    return np.abs(np.array([controls.mean(axis=0) - mean, controls.std(axis=0) - std]) / std).max()


SPHERE = sbto.Target(lambda x: 6 * (1 - x[2] ** 2), lambda x: x @ x - 1, np.array([1.0, 0.0, 0.0]))


def sphere_error(result):
    z = np.linspace(-1, 1, 4001)
    cumulative = np.cumsum(np.exp(6 * z**2))
    return stats.kstest(result.points[:, 2], lambda v: np.interp(v, z, cumulative / cumulative[-1])).statistic


WEIGHTS, MEAN_TRACE = np.repeat([1.0, 2.0, 5.0, 8.0], 2), 4.097
STIEFEL = sbto.Target(
    lambda x: 2 * WEIGHTS @ x**2,
    lambda x: (x.reshape(4, 2).T @ x.reshape(4, 2) - np.eye(2))[np.triu_indices(2)],
    np.eye(4, 2).ravel(),
)

PAIR = sbto.Target(
    lambda x: (
        -jnp.logaddexp(np.log(0.8) - 2 * jnp.sum((x - 3) ** 2), np.log(0.2) - 2 * jnp.sum((x + 3) ** 2))
    ),
    start=np.zeros(2),
)
# A von Mises-Fisher law of concentration k has mass 2 pi exp(k) / k, to a share of exp(-2 k).
POLES = sbto.Target(
    lambda x: -jnp.logaddexp(np.log(0.8 * 30) + 30 * (x[0] - 1), np.log(0.2 * 15) - 15 * (x[0] + 1)),
    SPHERE.constraint,
    np.array([0.0, 0.0, 1.0]),
)


def mass_error(result):
    return np.mean(result.points[:, 0] > 0) - 0.8


class Law(NamedTuple):
    subject: sbto.Target | sbto.Problem
    measure: str
    error: Callable
    temperature: float = 1.0


LAWS = {
    "sphere": Law(SPHERE, "KS of z", sphere_error),
    "stiefel": Law(STIEFEL, "mean trace", lambda result: np.mean(result.points**2 @ WEIGHTS) - MEAN_TRACE),
    "poles": Law(POLES, "mass of a mode", mass_error),
    "pair": Law(PAIR, "mass of a mode", mass_error),
    "lq": Law(LINEAR_QUADRATIC, "moments, in deviations", moments_error, TEMPERATURE),
}
