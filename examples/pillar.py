"""A point goes round a pillar to an exact goal. The straight line is blocked, so there are two routes."""

import jax.numpy as jnp

import sbto_dist as sbto


def problem() -> sbto.Problem:
    return sbto.Problem(
        x0=jnp.zeros(2),
        horizon=40,
        control_dim=2,
        dynamics=lambda x, u, t: x + 0.1 * u,
        running_cost=lambda x, u, t: 0.1 * u @ u,
        constraints=[
            sbto.TerminalEquality(lambda x: x - jnp.array([3.0, 0.0]), name="goal"),
            sbto.Inequality(lambda x, u, t: 0.25 - jnp.sum((x - jnp.array([1.5, 0.0])) ** 2), name="pillar"),
        ],
    )


if __name__ == "__main__":
    print(*sbto.solve(problem()).routes, sep="\n")
