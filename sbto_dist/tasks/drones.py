"""Three drones carry a payload on cables, through wind and moving obstacles. Metres and seconds.

State: the payload's position and velocity; each cable's polar angle, then azimuth; their rates.
Control: the payload's acceleration, and the six angular accelerations of the cables.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import Equality, Marker, Problem, Scene, Sphere, TerminalEquality
from sbto_dist.tasks.task import Task, time_step

DURATION, GRAVITY, CABLE = 10.0, 9.81, 1.2
REST = np.array([0.55, 0.55, 0.55, 0.0, 2 * np.pi / 3, 4 * np.pi / 3])
START, GOAL = np.array([[0.0, 0.0, 1.2], [12.0, 0.0, 1.2]])
WAYPOINTS, WAYPOINT_SHARES = np.array([[4.0, 2.0, 2.2], [8.0, -1.5, 1.0]]), (0.35, 0.68)
CENTRES = np.array([[2.0, 1.0, 2.2], [6.0, 0.2, 2.0], [10.2, -0.8, 1.7]])
SWAYS, RADIUS = np.array([[0.0, 0.6, 0.0], [0.5, 0.0, 0.4], [0.0, 0.7, 0.0]]), 0.6
MARGIN, SEPARATION, ALTITUDE = 0.35, 1.05, 0.9
LIMITS = np.array([4.0] * 3 + [3.0] * 6)


@dataclass(frozen=True)
class Options:
    horizon: int = 100


def cables(x: Array) -> Array:
    """Unit vectors (3, 3) from the payload to each drone."""
    polar, azimuth = x[6:9], x[9:12]
    x, y = jnp.sin(polar) * jnp.cos(azimuth), jnp.sin(polar) * jnp.sin(azimuth)
    return jnp.stack([x, y, jnp.cos(polar)], axis=1)


def bodies(x: Array) -> Array:
    """The positions (4, 3) of the payload and the drones."""
    return jnp.concatenate([x[None, :3], x[:3] + CABLE * cables(x)])


def obstacles(time: Array) -> Array:
    return CENTRES + SWAYS * jnp.sin(0.8 * time + np.array([-1.6, -4.1, -6.7]))[:, None]


def wind(p: Array, time: Array) -> Array:
    headwind, crosswind = -1.0 + 0.5 * jnp.sin(0.7 * time), 1.5 * jnp.sin(0.5 * p[0] + 0.6 * time)
    return jnp.stack([headwind, crosswind, 0.3 * jnp.cos(p[1])])


def shortfall(offsets: Array, distance: float) -> Array:
    return jnp.sum(jnp.maximum(distance - jnp.sqrt(jnp.sum(offsets**2, axis=-1) + 1e-9), 0) ** 2)


def build(options: Options) -> Problem:
    dt = time_step(DURATION, options.horizon, least=20)

    def dynamics(x: Array, u: Array, t: Array) -> Array:
        polar, azimuth, rates = x[6:9], x[9:12], x[12:]
        # Cables that lean to one side pull the payload that way; its acceleration swings them back.
        lean = cables(x).mean(axis=0) * np.array([1, 1, 0])
        a = u[:3] + 0.2 * GRAVITY * lean + 0.25 * (wind(x[:3], t * dt) - x[3:6])
        outward = a[0] * jnp.cos(azimuth) + a[1] * jnp.sin(azimuth)
        sideways = a[1] * jnp.cos(azimuth) - a[0] * jnp.sin(azimuth)
        swing = jnp.concatenate([outward * jnp.cos(polar) - a[2] * jnp.sin(polar), sideways])
        v = x[3:6] + dt * a
        rates += dt * (u[3:] - 2.0 * jnp.sin(x[6:12] - REST) - 1.2 * rates - 0.3 * swing / CABLE)
        return jnp.concatenate([x[:3] + dt * v, v, x[6:12] + dt * rates, rates])

    def running_cost(x: Array, u: Array, t: Array) -> Array:
        points = bodies(x)
        collision = shortfall(points[:, None] - obstacles(t * dt), RADIUS + MARGIN)
        crowding = shortfall(points[1:] - jnp.roll(points[1:], 1, axis=0), SEPARATION)
        low = jnp.sum(jnp.maximum(ALTITUDE - points[:, 2], 0) ** 2)
        swing = jnp.sum(cables(x).mean(axis=0)[:2] ** 2) + 0.05 * jnp.sum(x[12:] ** 2)
        return dt * (60 * collision + 20 * crowding + 30 * low + 4 * swing + 0.1 * jnp.sum(u**2))

    def outline(state: np.ndarray, control: np.ndarray) -> list[np.ndarray]:
        points = np.asarray(bodies(jnp.asarray(state)))
        return [*(points[[0, i]] for i in (1, 2, 3)), *points[:, None]]

    def at_rest(position: np.ndarray) -> np.ndarray:
        return np.concatenate([position, np.zeros(3), REST, np.zeros(6)])

    def waypoint(i: int) -> Equality:
        step = round(WAYPOINT_SHARES[i] * options.horizon)
        return Equality(lambda x, u, t: x[:3] - WAYPOINTS[i], at=[step], name=f"waypoint {i + 1}")

    tracks = np.stack([obstacles(time) for time in dt * np.arange(options.horizon + 1)], axis=1)
    shapes: list[Any] = [
        *(
            Sphere(centre, RADIUS, "moving obstacle", track=track)
            for centre, track in zip(CENTRES, tracks, strict=True)
        ),
        *(Marker(point, f"waypoint {i + 1}") for i, point in enumerate(WAYPOINTS)),
        *(Marker(START, "start", "start"), Marker(GOAL, "goal", "goal")),
    ]
    return Problem(
        x0=at_rest(START),
        horizon=options.horizon,
        control_dim=9,
        dynamics=dynamics,
        running_cost=running_cost,
        smoothness_cost=lambda previous, u: 0.005 / dt * jnp.sum((u - previous) ** 2),
        constraints=[waypoint(0), waypoint(1), TerminalEquality(lambda x: x - at_rest(GOAL), name="goal")],
        control_bounds=(-LIMITS, LIMITS),
        prior_std=np.array([0.3] * 3 + [0.15] * 6),
        prior_correlation=math.exp(-dt / 0.7),
        scene=Scene(lambda states: states[..., :3], shapes, outline=outline),
    )


DEFAULTS = {
    "samples": 2500,
    "epochs": 50,
    "overlap": True,
    "sampler": {"steps": 10, "updates": 8, "batch_size": 128, "transport": "projection"},
}
TASK = Task(Options, build, DEFAULTS)
