"""A user's file: a ball goes round a box, and keeps clear of it at every instant."""

import jax.numpy as jnp

import sbto_dist as sbto

LOW, HIGH, RADIUS = (1, -0.4), (2, 0.6), 0.2


def problem():
    return sbto.from_ode(
        lambda x, u, time: u,
        x0=[0, 0],
        control_dim=2,
        steps=12,
        duration=4.0,
        running_cost=lambda x, u, time: u @ u,
        constraints=[
            sbto.TerminalEquality(lambda x: x - jnp.array([3, 0]), name="goal"),
            sbto.Clear(lambda x: sbto.Sphere(x, RADIUS), sbto.World([sbto.Box(LOW, HIGH)])),
        ],
    )
