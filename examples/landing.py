"""Land a planar rocket on the Moon on the least fuel, inside a glide cone. Metres and seconds.

The optimum coasts and then burns at full thrust, so it presses against both thrust bounds.
"""

import jax.numpy as jnp

import sbto_dist as sbto

DT, GRAVITY, EXHAUST_SPEED = 0.3, 1.62, 300.0


def dynamics(x, u, t):
    """x is (position, velocity, mass as a share of the first); u is the thrust and its tilt."""
    acceleration = u[0] / x[4] * jnp.array([jnp.sin(u[1]), jnp.cos(u[1])]) - jnp.array([0.0, GRAVITY])
    position = x[:2] + DT * x[2:4] + DT**2 / 2 * acceleration
    return jnp.concatenate([position, x[2:4] + DT * acceleration, x[4:] - DT * u[0] / EXHAUST_SPEED])


def problem() -> sbto.Problem:
    return sbto.Problem(
        x0=jnp.array([-30.0, 60.0, 2.0, -5.0, 1.0]),
        horizon=40,
        control_dim=2,
        dynamics=dynamics,
        running_cost=lambda x, u, t: DT * u[0],
        constraints=[
            sbto.Inequality(lambda x, u, t: jnp.array([0.5, -0.5]) * x[0] - x[1], name="glide cone"),
            sbto.TerminalEquality(lambda x: x[:4], name="touchdown"),
        ],
        control_bounds=([0.5, -0.5], [4.0, 0.5]),
    )


if __name__ == "__main__":
    print(*sbto.solve(problem()).routes, sep="\n")
