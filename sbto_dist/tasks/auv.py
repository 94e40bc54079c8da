"""An underwater vehicle inspects 20 m of pipeline against a current. Units are metres and seconds.

State: position and velocity through the water. Control: thrust acceleration.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import Equality, Ground, Inequality, Marker, Problem, Scene, Sphere, TerminalEquality, Tube
from sbto_dist.tasks.task import Task, time_step

DURATION = 30.0
PIPE = np.array([0.0, 1.2])
"""(y, z) of the pipe's axis, which runs along x."""
INNER, OUTER, STANDOFF, CORE = 1.0, 2.6, 1.7, 1.2
ALTITUDE = 0.6
DIVERS, WORK_ZONE = np.array([[5.0, 0.7, 2.6], [15.0, 0.7, 2.4]]), 1.3
START, GATE, GOAL = np.array([[0.0, 0.0, 3.0], [10.0, 1.5, 2.0], [20.0, 0.0, 3.0]])
THRUST, LINEAR_DRAG, QUADRATIC_DRAG, BUOYANCY = 1.0, 0.15, 0.25, 0.02


@dataclass(frozen=True)
class Options:
    horizon: int = 100


def off_axis(p: Array) -> Array:
    """The squared distance from the pipe's axis."""
    return jnp.sum((p[1:3] - PIPE) ** 2)


def seafloor(x: Array | np.ndarray, y: Array | np.ndarray) -> Array:
    mound = 1.2 * jnp.exp(-((x - 14) ** 2 + (y - 2) ** 2) / 6)
    return 0.25 * jnp.sin(0.5 * x) + 0.3 * jnp.cos(0.7 * y + 0.2 * x) + mound


def core(p: Array) -> Array:
    """The strength, up to 1, of the adverse flow that hugs the middle of the pipe."""
    return jnp.exp(-off_axis(p) / (2 * CORE**2) - (p[0] - 10) ** 2 / 72)


def current(p: Array, time: Array) -> Array:
    along = 0.1 + 0.05 * jnp.sin(0.3 * time) - 0.9 * core(p)
    across, up = 0.2 * jnp.sin(0.35 * p[0] + 0.2 * time), 0.05 * jnp.cos(0.4 * p[0] - 0.1 * time)
    return jnp.stack([along, across, up])


def build(options: Options) -> Problem:
    dt = time_step(DURATION, options.horizon, least=20)

    def dynamics(x: Array, u: Array, t: Array) -> Array:
        p, v = x[:3], x[3:]
        drag = (LINEAR_DRAG + QUADRATIC_DRAG * jnp.sqrt(jnp.sum(v**2) + 1e-4)) * v
        v += dt * (u - drag + np.array([0, 0, BUOYANCY]))
        return jnp.concatenate([p + dt * (v + current(p, t * dt)), v])

    def running_cost(x: Array, u: Array, t: Array) -> Array:
        return dt * (jnp.sum(u**2) + 0.1 * (jnp.sqrt(off_axis(x)) - STANDOFF) ** 2 + 0.3 * core(x))

    grid = np.linspace(0, 20, 41), np.linspace(-3, 3, 13)
    axis = np.array([0, *PIPE]), np.array([20, *PIPE])
    shapes: list[Any] = [
        Ground(*grid, np.asarray(seafloor(*np.meshgrid(*grid, indexing="ij"))), "seafloor"),
        Tube(*axis, INNER, "pipe clearance"),
        Tube(*axis, OUTER, "inspection range", "limit"),
        *(Sphere(diver, WORK_ZONE, "diver") for diver in DIVERS),
        *(Marker(START, "start", "start"), Marker(GATE, "gate"), Marker(GOAL, "goal", "goal")),
    ]
    return Problem(
        x0=np.concatenate([START, np.zeros(3)]),
        horizon=options.horizon,
        control_dim=3,
        dynamics=dynamics,
        running_cost=running_cost,
        smoothness_cost=lambda previous, u: 0.3 / dt * jnp.sum((u - previous) ** 2),
        constraints=[
            Inequality(lambda x, u, t: off_axis(x) - OUTER**2, name="outer radius"),
            Inequality(lambda x, u, t: INNER**2 - off_axis(x), name="inner radius"),
            Inequality(lambda x, u, t: seafloor(x[0], x[1]) + ALTITUDE - x[2], name="seafloor"),
            Inequality(lambda x, u, t: WORK_ZONE**2 - jnp.sum((x[:3] - DIVERS) ** 2, axis=1), name="divers"),
            Equality(lambda x, u, t: x[:3] - GATE, at=[options.horizon // 2], name="gate"),
            TerminalEquality(lambda x: x - np.concatenate([GOAL, np.zeros(3)]), name="goal"),
        ],
        control_bounds=(-THRUST, THRUST),
        initial_controls=np.tile([0.3, 0.0, -BUOYANCY], (options.horizon, 1)),
        prior_std=0.3,
        prior_correlation=math.exp(-dt / 1.5),
        scene=Scene(lambda states: states[..., :3], shapes),
    )


DEFAULTS = {
    "samples": 2500,
    "epochs": 60,
    "overlap": True,
    "sampler": {"steps": 10, "updates": 8, "batch_size": 128, "transport": "projection"},
}
TASK = Task(Options, build, DEFAULTS)
