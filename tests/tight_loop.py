"""A puck whose plans touch a pillar and its speed limit, with no margin. So noise often puts it past one of them."""

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto

GOAL, PILLAR, LIMIT, PUSH, TICK = np.array([8.0, 0, 0, 0]), np.array([4.0, 0.1]), 1.5, 2.0, 0.2


def build(start, free=False):
    return sbto.from_ode(
        lambda x, u, time: jnp.concatenate([x[2:], u]),
        x0=start,
        control_dim=2,
        steps=30,
        duration=(TICK, 20) if free else 7.5,
        running_cost=lambda x, u, time: 0.5 * u @ u + (2 if free else 0.1 * (x[0] - GOAL[0]) ** 2),
        control_bounds=(-PUSH, PUSH),
        state_bounds=(-np.array([np.inf, np.inf, LIMIT, LIMIT]), [np.inf, np.inf, LIMIT, LIMIT]),
        constraints=[
            sbto.TerminalEquality(lambda x: x - GOAL, "goal"),
            sbto.Inequality(lambda x, u, time: 1 - jnp.sum((x[:2] - PILLAR) ** 2), name="pillar"),
        ],
    )


def draw(rng):
    while True:
        start = rng.uniform([-0.5, -2, -0.5, -1], [8.5, 2, LIMIT, 1])
        if np.linalg.norm(start[:2] - PILLAR) > 1:
            return {"start": start}


def family(free=False):
    return sbto.Family(lambda start: build(start, free), draw)


def drive(plan, seed, noise):
    """Each tick's state and result. `plan` takes the state and the previous result."""
    rng, state, result = np.random.default_rng(seed), np.zeros(4), None
    for _ in range(100):
        yield state, (result := plan(state, result))
        state = result.at(TICK * rng.uniform(0.7, 1))[0] + rng.normal(0, noise, 4)
        if np.abs(state - GOAL).max() < 0.4:
            return
