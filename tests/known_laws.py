"""Laws that are known exactly, each with a measure of how far a result is from it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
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


CENTRES, WIDTHS = np.array([[-5.0, 1.0], [4.0, 4.0], [2.0, -6.0]]), np.array([0.4, 0.8, 0.6])
MASSES = np.array([0.55, 0.3, 0.15])
TRIPLE = sbto.Target(
    lambda x: -logsumexp(np.log(MASSES / WIDTHS**2) - jnp.sum((x - CENTRES) ** 2, axis=1) / (2 * WIDTHS**2)),
    start=np.zeros(2),
)


def triple_error(result):
    nearest = np.linalg.norm(result.points[:, None] - CENTRES, axis=2).argmin(axis=1)
    return max(np.bincount(nearest, minlength=3) / len(nearest) - MASSES, key=abs)


WELLS = sbto.Target(lambda x: jnp.sum((x**2 - 4) ** 2), start=np.zeros(5))


def wells_error(result):
    """By symmetry the 32 modes have equal masses. This is the ratio to that mass which is furthest from 1."""
    ratios = 32 * np.bincount((result.points > 0) @ 2 ** np.arange(5), minlength=32) / len(result.points)
    return ratios.min() if ratios.min() * ratios.max() < 1 else ratios.max()


STEPS, STRIDE, EFFORT, PILLAR_TEMPERATURE = 20, 0.2, 0.1, 0.1
END, CENTRE, RADIUS = np.array([3.0, 0.0]), np.array([1.5, 0.05]), 0.5
PILLAR = sbto.Problem(
    x0=np.zeros(2),
    horizon=STEPS,
    control_dim=2,
    dynamics=lambda x, u, t: x + STRIDE * u,
    running_cost=lambda x, u, t: EFFORT * u @ u,
    constraints=[
        sbto.TerminalEquality(lambda x: x - END),
        sbto.Inequality(lambda x, u, t: RADIUS**2 - jnp.sum((x - CENTRE) ** 2)),
    ],
    prior_std=1.0,
    prior_correlation=0.0,
)


def passes_below(states):
    """Whether each path winds round the pillar anticlockwise."""
    offsets = (states - CENTRE) @ [1, 1j]
    return np.angle(offsets[:, 1:] / offsets[:, :-1]).sum(axis=1) > 0


@cache
def mass_below():
    """By quadrature. The states are a Gaussian random walk, so the law of each is carried to the next on a grid.

    A path's winding is counted by its signed crossings of the ray that goes down from the pillar's centre.
    """
    spacing, variance = 0.01, STRIDE**2 / (1 + 2 * EFFORT / PILLAR_TEMPERATURE)
    x, y = (CENTRE[axis] + spacing * (np.arange(-250, 250) + 0.5) for axis in (0, 1))
    free = np.add.outer((x - CENTRE[0]) ** 2, (y - CENTRE[1]) ** 2) > RADIUS**2

    def kernel(a, b):
        return np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * variance))

    # Each crossing to the right flips the sign, and each to the left flips it back. No step is as long as the pillar.
    along, across, lower = kernel(x, x), kernel(y, y), y < CENTRE[1]
    flipped = along * np.outer(np.sign(x - CENTRE[0]), np.sign(x - CENTRE[0]))
    total = signed = free * np.outer(kernel(x, 0.0), kernel(y, 0.0))
    for _ in range(STEPS - 2):
        total = free * (along @ total @ across)
        signed = free * (np.where(lower, flipped @ signed, along @ signed) @ across)
    last = np.outer(kernel(x, END[0]), kernel(y, END[1]))
    return (1 - np.sum(signed * last) / np.sum(total * last)) / 2


def pillar_error(result):
    return passes_below(result.states[result.feasible]).mean() - mass_below()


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
    "triple": Law(TRIPLE, "worst mass of a mode", triple_error),
    "wells": Law(WELLS, "worst ratio of a mode's mass to its own", wells_error),
    "pillar": Law(PILLAR, "mass of a route", pillar_error, PILLAR_TEMPERATURE),
    "lq": Law(LINEAR_QUADRATIC, "moments, in deviations", moments_error, TEMPERATURE),
}
