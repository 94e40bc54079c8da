"""A rocket climbs to the greatest speed, and drops its first stage when that is empty. Tonnes, kilometres, seconds."""

import jax.numpy as jnp

import sbto_dist as sbto

GRAVITY, EXHAUST = 0.00981, 3.0
FULL, FIRST_EMPTY, CASING, SECOND_EMPTY = 100.0, 30.0, 8.0, 5.0


def stage(flow, empty, jump=None):
    """x is (height, speed, mass), and u the throttle."""

    def rate(x, u, time):
        return jnp.array([x[1], EXHAUST * flow * u[0] / x[2] - GRAVITY, -flow * u[0]])

    burnt_out = sbto.TerminalEquality(lambda x: x[2] - empty, "empty")
    return sbto.Phase(rate, steps=20, duration=(10, 500), constraints=[burnt_out], jump=jump)


def problem() -> sbto.Problem:
    return sbto.from_phases(
        [stage(0.7, FIRST_EMPTY, jump=lambda x: x.at[2].add(-CASING)), stage(0.125, SECOND_EMPTY)],
        x0=[0, 0, FULL],
        control_dim=1,
        control_bounds=(0, 1),
        terminal_cost=lambda x, duration: -x[1],
    )


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=32)
    first, second = result.parameters[result.best]
    print(
        f"the stages burn for {first:.1f} s and {second:.1f} s, and reach {result.states[result.best, -1, 1]:.3f} km/s"
    )
