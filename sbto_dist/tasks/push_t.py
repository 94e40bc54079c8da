"""A finger pushes a T-shaped slider round an obstacle, to an exact pose. Decimetres and seconds.

State: (x, y, angle) of the slider's centre of mass.
Control: the boundary segment (rounded, modulo 8); where on it, from 0 to 1; and the push, as the
slider's speed along the segment's normal and the ratio of its sideways speed to that.
Under quasi-static sliding with an ellipsoidal limit surface, the slider moves along the contact
force. So a ratio within the friction coefficient is exactly a contact velocity that sticks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import Marker, Problem, Scene, Sphere, TerminalEquality
from sbto_dist.tasks.task import Task, time_step

DURATION, FRICTION, SPEED = 20.0, 0.5, 1.0
CORNERS = np.array([[-1, -5], [1, -5], [1, 1], [4, 1], [4, 3], [-4, 3], [-4, 1], [-1, 1]]) * 0.15
CORNERS -= [0, 0.15 * 2 / 7]
EDGES = np.roll(CORNERS, -1, axis=0) - CORNERS
TANGENTS = EDGES / np.linalg.norm(EDGES, axis=1, keepdims=True)
NORMALS = TANGENTS @ np.array([[0.0, 1.0], [-1.0, 0.0]])
"""Inward."""
TORQUE_RADIUS = 0.42
"""The largest friction torque over the largest friction force."""
GOAL = np.array([4.0, 1.0, np.pi / 2])
OBSTACLE, RADIUS, MARGIN = np.array([2.0, 0.5]), 0.45, 0.2
SHARPNESS = 10.0


@dataclass(frozen=True)
class Options:
    horizon: int = 200


def hard_choice(selector: Array) -> Array:
    return (jnp.round(selector) % len(EDGES) == np.arange(len(EDGES))).astype(float)


def soft_choice(selector: Array) -> Array:
    return jax.nn.softmax(SHARPNESS * jnp.cos(2 * np.pi * (selector - np.arange(len(EDGES))) / len(EDGES)))


def twists(u: Array) -> Array:
    """The slider's velocity and spin in its own frame (8, 3), for this push on each segment."""
    contact, velocity = CORNERS + u[1] * EDGES, u[2] * (NORMALS + u[3] * TANGENTS)
    spin = (contact[:, 0] * velocity[:, 1] - contact[:, 1] * velocity[:, 0]) / TORQUE_RADIUS**2
    return jnp.column_stack([velocity, spin])


def rotate(points: Array | np.ndarray, angle: Array) -> Array:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.asarray(points) @ jnp.array([[cos, sin], [-sin, cos]])


def gaps(x: Array) -> Array:
    """The distance from each segment to the obstacle's rim."""
    offsets = rotate(OBSTACLE - x[:2], -x[2]) - CORNERS
    along = jnp.clip(jnp.sum(offsets * EDGES, axis=1) / np.sum(EDGES**2, axis=1), 0, 1)
    return jnp.sqrt(jnp.sum((offsets - along[:, None] * EDGES) ** 2, axis=1) + 1e-9) - RADIUS


def outline(state: np.ndarray, control: np.ndarray) -> list[np.ndarray]:
    """The slider, and the finger."""
    segment = round(float(control[0])) % len(EDGES)
    body = np.vstack([CORNERS, CORNERS[0], CORNERS[segment] + control[1] * EDGES[segment]])
    placed = state[:2] + np.asarray(rotate(body, state[2]))
    return [placed[:-1], placed[-1:]]


def build(options: Options) -> Problem:
    dt = time_step(DURATION, options.horizon, least=20)

    def dynamics(choose: Callable[[Array], Array]) -> Callable[[Array, Array, Array], Array]:
        def step(x: Array, u: Array, t: Array) -> Array:
            twist = choose(u[0]) @ twists(u)
            return x + dt * jnp.append(rotate(twist[:2], x[2]), twist[2])

        return step

    def smoothness(switching: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
        return lambda previous, u: (
            0.05 / dt * jnp.sum((u[1:] - previous[1:]) ** 2) + switching(previous[0], u[0])
        )

    def running_cost(x: Array, u: Array, t: Array) -> Array:
        return dt * (20 * jnp.sum(jnp.maximum(MARGIN - gaps(x), 0) ** 2) + u[2] ** 2 * (1 + u[3] ** 2))

    marks = [Marker((0, 0), "start", "start"), Marker(GOAL[:2], "goal", "goal")]
    shapes: list[Any] = [Sphere(OBSTACLE, RADIUS, "obstacle"), *marks]
    return Problem(
        x0=np.zeros(3),
        horizon=options.horizon,
        control_dim=4,
        dynamics=dynamics(hard_choice),
        running_cost=running_cost,
        smoothness_cost=smoothness(lambda a, b: 0.03 * (jnp.round(a) != jnp.round(b))),
        relaxed={
            "dynamics": dynamics(soft_choice),
            "smoothness_cost": smoothness(lambda a, b: 0.03 / dt * (a - b) ** 2),
        },
        constraints=[TerminalEquality(lambda x: x - GOAL, name="pose")],
        control_bounds=([-np.inf, 0.05, 0.0, -FRICTION], [np.inf, 0.95, SPEED, FRICTION]),
        initial_controls=np.tile([7.0, 0.5, 0.25, 0.0], (options.horizon, 1)),
        prior_std=np.array([1.2, 0.7, 0.5, 0.7]),
        prior_correlation=math.exp(-dt / 5.0),
        scene=Scene(lambda states: states[..., :2], shapes, ("x", "y"), outline),
    )


DEFAULTS = {
    "samples": 500,
    "epochs": 80,
    "overlap": True,
    "sampler": {
        "steps": 10,
        "updates": 8,
        "batch_size": 128,
        "transport": "projection",
        "noise": 0.3,
        "final_noise": 0.05,
    },
}
TASK = Task(Options, build, DEFAULTS)
