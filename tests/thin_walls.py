"""Families with a few long steps, whose ends are close to thin walls or in them; and replays that use none of ours."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import sbto_dist as sbto

WALLS = np.array([[[1.0, -1], [1, 1]], [[2.6, -0.2], [3, 1.4]], [[-0.6, 0.9], [0.4, 1.3]]])
WORLD = sbto.World([sbto.Capsule(*wall, 0) for wall in WALLS])
RADIUS, SIZE = 0.02, np.array([0.2, 0.1])
"""Of the puck, and of the cart."""
ROUNDING = 1e-7
"""A replay's own error."""


def near(wall, rng, body):
    """On either side, and from within the body's own size to ten times as far."""
    along = wall[1] - wall[0]
    across = along[::-1] * [1, -1] / np.linalg.norm(along)
    return (
        wall[0]
        + rng.uniform(-0.02, 1.02) * along
        + rng.choice([-1, 1]) * body * 10 ** rng.uniform(-0.1, 1) * across
    )


def to_segment(points, first, last):
    along = last - first
    shares = np.sum((points - first) * along, axis=-1) / (np.sum(along**2, axis=-1) + 1e-300)
    return np.linalg.norm(points - first - np.clip(shares, 0, 1)[..., None] * along, axis=-1)


def to_the_walls(first, last):
    """The least distance of these segments from any wall, exactly. It is -1 if one crosses."""

    def side(point, a, b):
        return (b - a)[..., 0] * (point - a)[..., 1] - (b - a)[..., 1] * (point - a)[..., 0]

    (a, b), c, d = WALLS.swapaxes(0, 1), first.reshape(-1, 1, 2), last.reshape(-1, 1, 2)
    crossing = (side(c, a, b) * side(d, a, b) < 0) & (side(a, c, d) * side(b, c, d) < 0)
    ends = to_segment(c, a, b), to_segment(d, a, b), to_segment(a, c, d), to_segment(b, c, d)
    return -1.0 if crossing.any() else np.min(ends)


class Puck:
    """It goes straight from each of its five states to the next."""

    @staticmethod
    def build(goal, start):
        constraints = [
            sbto.TerminalEquality(lambda x: x - goal),
            sbto.Clear(lambda x: sbto.Sphere(x, RADIUS), WORLD),
        ]
        return sbto.Problem(
            start, 4, 2, lambda x, u, t: x + u, lambda x, u, t: u @ u, constraints=constraints
        )

    @staticmethod
    def draw(rng):
        return {"goal": near(WALLS[1], rng, RADIUS), "start": near(WALLS[0], rng, RADIUS)}

    @staticmethod
    def gap(start, controls, times):
        states = start + np.cumsum(np.vstack([np.zeros(2), controls]), axis=0)
        return to_the_walls(states[:-1], states[1:]) - RADIUS


class Cart:
    """A box with sharp corners, which takes the least time in eight steps."""

    @staticmethod
    def build(goal, start):
        return sbto.from_ode(
            lambda x, u, time: jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
            x0=start,
            control_dim=2,
            steps=8,
            duration=(1, 30),
            terminal_cost=lambda x, duration: duration,
            control_bounds=([-1, -2], [1, 2]),
            constraints=[
                sbto.TerminalEquality(lambda x: x[:2] - goal),
                sbto.Clear(lambda x: sbto.TurnedBox(x[:2], SIZE, x[2]), WORLD),
            ],
        )

    @staticmethod
    def draw(rng):
        start = np.append(near(WALLS[0], rng, SIZE[0] / 2), rng.uniform(-np.pi, np.pi))
        return {"goal": rng.uniform([1.6, -0.8], [2.2, 0.8]), "start": start}

    @staticmethod
    def gap(start, controls, times):
        """Its outline at 200 instants of each step, and the ways of its corners between those."""

        def rate(_, x, speed, turning):
            return speed * np.cos(x[2]), speed * np.sin(x[2]), turning

        way = [start[None]]
        for u, *span in zip(controls, times[:-1], times[1:], strict=True):
            at = np.linspace(*span, 200)
            way.append(solve_ivp(rate, span, way[-1][-1], t_eval=at, args=u, rtol=1e-9, atol=1e-9).y.T)
        x, y, heading = np.vstack(way).T
        offsets = (np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * SIZE / 2) @ [1, 1j]
        placed = (x + 1j * y)[:, None] + np.exp(1j * heading)[:, None] * offsets
        corners = np.stack([placed.real, placed.imag], axis=2)
        return min(
            to_the_walls(corners, np.roll(corners, 1, axis=1)), to_the_walls(corners[:-1], corners[1:])
        )


def queries(kind, count, seed):
    rng = np.random.default_rng(seed)
    return [kind.draw(rng) for _ in range(count)]


def rows(asked):
    return np.array([np.concatenate([query["goal"], query["start"]]) for query in asked])


def possible(kind, query):
    """Whether the ends that are given are clear."""
    ends = [query["start"]] + [query["goal"]] * (kind is Puck)
    return all(kind.gap(end, np.zeros((1, 2)), [0, 1]) > 0 for end in ends)


def gaps_in_python(kind, planner, query, **options):
    """Of each distinct plan that is called feasible."""
    try:
        result = planner.plan(query, **options)
    except sbto.ProblemError:
        return []
    own = np.flatnonzero(result.feasible)
    own = own[np.unique(result.controls[own], axis=0, return_index=True)[1]]
    return [kind.gap(query["start"], result.controls[plan], result.times[plan]) for plan in own]


def gaps_from_c(kind, replies, asked):
    """NaN where there is no plan."""
    return np.array(
        [
            kind.gap(query["start"], reply.controls, reply.times) if reply.code <= 1 else np.nan
            for reply, query in zip(replies, asked, strict=True)
        ]
    )
