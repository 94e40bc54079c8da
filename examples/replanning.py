"""Steer a puck round an obstacle that keeps changing course, by planning afresh five times a second.

Metres and seconds. It trains for a minute, and writes replanning.gif.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import sbto_dist as sbto

GOAL, RADIUS, TICK = np.array([8.0, 0.0, 0.0, 0.0]), 1.0, 0.2


def build(start, obstacle, drift):
    """The state is a position and a velocity. The plan takes the obstacle to keep its drift, and allows for error."""

    def overlap(x, u, time):
        return (RADIUS + 0.3 * jnp.tanh(2 * time)) ** 2 - jnp.sum((x[:2] - obstacle - drift * time) ** 2)

    return sbto.from_ode(
        lambda x, u, time: jnp.concatenate([x[2:], u]),
        x0=start,
        control_dim=2,
        steps=30,
        duration=(TICK, 20),
        running_cost=lambda x, u, time: 1 + 0.5 * u @ u,
        control_bounds=(-2, 2),
        constraints=[
            sbto.TerminalEquality(lambda x: x - GOAL, "goal"),
            sbto.Inequality(overlap, name="obstacle"),
        ],
    )


def draw(rng):
    while True:
        start, obstacle = rng.uniform([-1, -3, -0.5, -1.5], [8, 3, 2.5, 1.5]), rng.uniform([2, -3], [6, 3])
        if np.linalg.norm(start[:2] - obstacle) > 1.4 * RADIUS:
            return {"start": start, "obstacle": obstacle, "drift": rng.uniform([-0.5, -1], [0.5, 1])}


def family() -> sbto.Family:
    return sbto.Family(build, draw)


def obstacle_at(time):
    """Its position and its velocity."""
    phases, reach = 0.5 * time + np.array([0.5, -1.4]), np.array([0.8, 1.8])
    return np.array([4.0, 0.0]) + reach * np.sin(phases), 0.5 * reach * np.cos(phases)


def drive(planner, seed=0, noise=0.02):
    """Each tick's state, obstacle and result, until the goal is near. The puck is jostled, and the ticks are uneven."""
    rng, time, state, result = np.random.default_rng(seed), 0.0, np.zeros(4), None
    while time < 20 and np.abs(state - GOAL).max() > 0.3:
        obstacle, drift = obstacle_at(time + seed)
        result = planner.plan({"start": state, "obstacle": obstacle, "drift": drift}, warm_start=result)
        yield state, obstacle, result
        tick = TICK * rng.uniform(0.7, 1)
        time, state = time + tick, result.at(tick)[0] + rng.normal(0, noise, 4)


def film(ticks, path):
    figure, writer, trail = Figure((7, 4.5), layout="constrained"), PillowWriter(round(2 / TICK)), []
    axes = figure.subplots()
    with writer.saving(figure, path, dpi=80):
        for state, obstacle, result in ticks:
            trail.append(state[:2])
            axes.clear()
            axes.add_patch(Circle(obstacle, RADIUS, color="#7d8590"))
            axes.plot(*result.states[result.best, :, :2].T, "--", color="#cf222e", label="plan")
            axes.plot(*np.transpose(trail), "o-", color="#0969da", markevery=[-1], label="puck")
            axes.plot(*GOAL[:2], "*", color="#f2cc0c", markeredgecolor="black", markersize=16, label="goal")
            axes.set(xlim=(-1, 9), ylim=(-3, 3), aspect="equal")
            axes.legend(loc="upper left")
            writer.grab_frame()


if __name__ == "__main__":
    film(drive(sbto.learn(family(), seconds=60)), "replanning.gif")
