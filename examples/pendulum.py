"""Swing a pendulum upright with a motor that has a quarter of the torque needed to lift it."""

import jax.numpy as jnp

import sbto_dist as sbto

DT, GRAVITY, TORQUE = 0.1, 9.81, 2.5


def dynamics(x, u, t):
    """x is (angle from hanging, rate)."""
    rate = x[1] + DT * (u[0] - GRAVITY * jnp.sin(x[0]) - 0.05 * x[1])
    return jnp.array([x[0] + DT * rate, rate])


def problem() -> sbto.Problem:
    return sbto.Problem(
        x0=jnp.zeros(2),
        horizon=80,
        control_dim=1,
        dynamics=dynamics,
        running_cost=lambda x, u, t: DT * u[0] ** 2,
        # cos(angle / 2) is zero upright, whichever way round the pendulum got there.
        constraints=[sbto.TerminalEquality(lambda x: jnp.array([jnp.cos(x[0] / 2), x[1]]), name="upright")],
        control_bounds=(-TORQUE, TORQUE),
    )


if __name__ == "__main__":
    print(*sbto.solve(problem()).routes, sep="\n")
