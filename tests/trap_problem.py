"""A point deep inside a U, whose goal is just behind the closed end."""

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto

CENTRES, HALVES = np.array([[2, 0], [1.2, 1], [1.2, -1]]), np.array([[0.2, 1.2], [1, 0.2], [1, 0.2]])
TAUT_STRING = (1.7 + 0.4 + 2 + np.hypot(1.3, 1.2)) ** 2 / 6
"""The cost of either way round the corners."""


def problem(horizon=60, speed=1.5, between=0, closed=False):
    centres, halves = (
        np.vstack([CENTRES, *[[0.2, 0]] * closed]),
        np.vstack([HALVES, *[[0.2, 1.2]] * closed]),
    )
    return sbto.Problem(
        x0=[1.7, 0],
        horizon=horizon,
        control_dim=2,
        dynamics=lambda x, u, t: x + 6 / horizon * u,
        running_cost=lambda x, u, t: 6 / horizon * u @ u,
        constraints=[
            sbto.TerminalEquality(lambda x: x - np.array([3.5, 0]), name="goal"),
            sbto.Inequality(
                lambda x, u, t: -jnp.max(jnp.abs(x - centres) - halves, axis=1), name="U", between=between
            ),
        ],
        control_bounds=(-speed, speed),
    )
