"""A user's file, with a problem that compiles quickly."""

import jax.numpy as jnp

import sbto_dist as sbto


def problem(horizon=6):
    return sbto.Problem(
        x0=jnp.zeros(2),
        horizon=horizon,
        control_dim=2,
        dynamics=lambda x, u, t: x + 3 / horizon * u,
        running_cost=lambda x, u, t: x[1] ** 2,
        constraints=[
            sbto.Equality(lambda x, u, t: u @ u - 1, name="<script>alert('speed')</script>"),
            sbto.TerminalEquality(lambda x: x - jnp.array([2.0, 0.1]), name="goal"),
        ],
    )
