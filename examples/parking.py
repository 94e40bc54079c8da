"""Park a car in the gap between two others. Metres and seconds; the kerb runs along x."""

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto

DT, WHEELBASE, RADIUS = 0.25, 2.5, 0.9
PARKED = np.array([[-3.4, 0.0], [-5.4, 0.0], [5.9, 0.0], [7.9, 0.0]])
"""Each car is two discs."""


def dynamics(x, u, t):
    """x is the rear axle's position and the heading; u is the speed and the steering angle."""
    return x + DT * u[0] * jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), jnp.tan(u[1]) / WHEELBASE])


def axles(x):
    return jnp.stack([x[:2], x[:2] + WHEELBASE * jnp.array([jnp.cos(x[2]), jnp.sin(x[2])])])


def overlap(x, u, t):
    return ((2 * RADIUS) ** 2 - jnp.sum((axles(x)[:, None] - PARKED) ** 2, axis=2)).ravel()


def problem() -> sbto.Problem:
    return sbto.Problem(
        x0=jnp.array([5.0, 2.5, 0.0]),
        horizon=40,
        control_dim=2,
        dynamics=dynamics,
        running_cost=lambda x, u, t: DT * u @ u,
        smoothness_cost=lambda previous, u: jnp.sum((u - previous) ** 2),
        constraints=[
            sbto.Inequality(overlap, name="parked cars"),
            sbto.Inequality(lambda x, u, t: -0.4 - axles(x)[:, 1], name="kerb"),
            sbto.TerminalEquality(lambda x: x, name="parked"),
        ],
        control_bounds=([-2.0, -0.6], [2.0, 0.6]),
    )


if __name__ == "__main__":
    print(*sbto.solve(problem()).routes, sep="\n")
