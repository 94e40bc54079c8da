"""A point goes round a disc. The cheapest way is two tangents and an arc, on the side that is nearer."""

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto

RADIUS = 0.6


def family(horizon=16):
    def build(start, goal, pillar):
        return sbto.Problem(
            x0=start,
            horizon=horizon,
            control_dim=2,
            dynamics=lambda x, u, t: x + u / horizon,
            running_cost=lambda x, u, t: u @ u / horizon,
            control_bounds=(-8, 8),
            constraints=[
                sbto.TerminalEquality(lambda x: x - goal, name="goal"),
                sbto.Inequality(lambda x, u, t: RADIUS**2 - jnp.sum((x - pillar) ** 2), name="pillar"),
            ],
            scene=sbto.Scene(lambda states: states, [sbto.Sphere(pillar, RADIUS)]),
        )

    return sbto.Family(build, draw)


def draw(rng):
    return {
        "start": rng.uniform(-0.5, 0.5, 2),
        "goal": rng.uniform(3.5, 4.5, 2),
        "pillar": rng.uniform(1.6, 2.4, 2),
    }


def least_cost(start, goal, pillar):
    """The squared length of a taut string."""
    ends = np.array([start, goal]) - pillar
    distances = np.linalg.norm(ends, axis=1)
    arc = np.arccos(ends[0] @ ends[1] / distances.prod()) - np.arccos(RADIUS / distances).sum()
    return (
        (np.sqrt(distances**2 - RADIUS**2).sum() + RADIUS * arc) ** 2
        if arc > 0
        else np.sum(np.diff(ends, axis=0) ** 2)
    )
