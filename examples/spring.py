"""Choose a spring together with the motion of a damped mass, which a motor carries from -1 to 1 in two seconds."""

import jax.numpy as jnp

import sbto_dist as sbto


def problem(damping: float = 0.2) -> sbto.Problem:
    def rate(x, u, time):
        position, speed, stiffness = x
        return jnp.array([speed, u[0] - stiffness * position - damping * speed])

    return sbto.from_ode(
        rate,
        x0=[-1, 0],
        control_dim=1,
        steps=40,
        duration=2,
        parameter_bounds=([0], [10]),
        running_cost=lambda x, u, time: u[0] ** 2,
        constraints=[sbto.TerminalEquality(lambda x: x[:2] - jnp.array([1, 0]), "at rest")],
    )


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=32)
    print(
        f"a stiffness of {result.parameters[result.best, 0]:.3f} takes an effort of {result.costs[result.best]:.3f}"
    )
