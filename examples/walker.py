"""A compass walker's periodic gait down a slope, with the least effort at its hip. It turns out to need none.

It is the simplest walker of Garcia, Chatterjee, Ruina and Coleman (1998), in units of its leg and of gravity.
x is the stance leg's angle, the angle between the legs, and their rates.
"""

import jax.numpy as jnp

import sbto_dist as sbto

SLOPE = 0.009


def rate(x, u, time):
    falling = jnp.sin(x[0] - SLOPE)
    swinging = falling + (x[2] ** 2 - jnp.cos(x[0] - SLOPE)) * jnp.sin(x[1]) + u[0]
    return jnp.array([x[2], x[3], falling, swinging])


def heel_strike(x):
    """The legs change places, and the impact takes some of the speed."""
    kept = jnp.cos(2 * x[0])
    return jnp.array([-x[0], -2 * x[0], kept * x[2], kept * (1 - kept) * x[2]])


def problem() -> sbto.Problem:
    return sbto.from_ode(
        rate,
        x0=[0.3, 0.6, -0.3, 0],
        x0_bounds=([0.1, 0, -1, -1], [0.5, 1, 0, 1]),
        control_dim=1,
        steps=40,
        duration=(3.6, 5),  # a quicker gait, of 3.4, is unstable
        running_cost=lambda x, u, time: u[0] ** 2,
        constraints=[
            sbto.TerminalEquality(lambda x: x[1] - 2 * x[0], "the heel is on the ground"),
            sbto.BoundaryEquality(lambda first, last: heel_strike(last) - first, "the gait repeats"),
        ],
    )


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=32)
    angle, period = result.states[result.best, 0, 0], result.times[result.best, -1]
    print(
        f"a step begins at {angle:.4f} rad and lasts {period:.3f}, with an effort of {result.costs[result.best]:.1e}"
    )
