"""A quadrotor races through waypoints in the least time, from rest to rest. Metres, seconds and newtons.

The state and the control are those of `windows`. Each leg is a phase. The vehicle and the Split-S track are those of
Foehn, Romero and Scaramuzza (2021), with the figures of Qin and others (2024).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import (
    Marker,
    Phase,
    Problem,
    ProblemError,
    Scene,
    TerminalEquality,
    TerminalInequality,
    from_phases,
)
from sbto_dist.tasks.task import Task
from sbto_dist.tasks.windows import HOVER, ROTORS, arms, attitude_rate, turned

MASS, INERTIA, GRAVITY, MOST_THRUST = 0.85, np.array([0.001, 0.001, 0.0017]), 9.8066, 6.879
TORQUES = np.array([ROTORS[:, 1], -ROTORS[:, 0], 0.05 * np.array([1, -1, 1, -1])])
FASTEST_TURNS = np.array([15.0, 15.0, 3.0])
GATES = [(-1.1, -1.6, 3.6), (9.2, 6.6, 1.0), (9.2, -4.0, 1.2), (-4.5, -6.0, 3.5), (-4.5, -6.0, 0.8)]
GATES += [(4.75, -0.9, 1.2), (-2.8, 6.8, 1.2)]
SPLIT_S = np.array([(-5, 4.5, 1.2), *np.resize(GATES, (20, 3))])
NAMED = "split-s"
STEP, LEAST_STEPS = 0.045, 4
"""In a leg's seconds from rest to rest, which are about a third more than it takes in a race."""
LEEWAY = 10.0
"""A leg may take this many times those seconds, or this share of them."""
SPARE, SPARE_TURN = 1e-4, 5e-3
"""Of the radius, for the integrator's error; and of the rates of turn, which bulge between their points."""


@dataclass(frozen=True)
class Options:
    track: str = NAMED
    """split-s, or a file with x, y and z on each line: the start, the waypoints, and the finish."""
    radius: float = 0.3
    """Within which each waypoint is passed."""
    horizon: int | None = None
    """The steps of all the legs."""


def points_of(options: Options) -> np.ndarray:
    """A file has been read by now, and `track` holds its numbers."""
    return (
        SPLIT_S if options.track.lower() == NAMED else np.array(options.track.split(), float).reshape(-1, 3)
    )


def _seconds(options: Options) -> np.ndarray:
    """For each leg, from rest to rest."""
    lengths = np.linalg.norm(np.diff(points_of(options), axis=0), axis=1)
    return 2 * np.sqrt(np.maximum(lengths, options.radius) * MASS / (4 * MOST_THRUST))


def resolve(options: Options) -> Options:
    if not 0 < options.radius < np.inf:
        raise ProblemError(f"task.radius must be positive, not {options.radius}")
    seconds = _seconds(options)
    least = LEAST_STEPS * len(seconds)
    if options.horizon is not None and options.horizon < least:
        raise ProblemError(f"task.horizon must be at least {least}, not {options.horizon}")
    return replace(options, horizon=options.horizon or max(round(seconds.sum() / STEP), 5 * least))


def rate(x: Array, u: Array, time: Array) -> Array:
    attitude, spin, up = x[6:10], x[10:], np.array([0, 0, 1.0])
    acceleration = turned(attitude, up) * u.sum() / MASS - GRAVITY * up
    torque = TORQUES @ u - jnp.cross(spin, INERTIA * spin)
    return jnp.concatenate([x[3:6], acceleration, attitude_rate(attitude, spin), torque / INERTIA])


def _outside(centre: np.ndarray, radius: float, x: Array) -> Array:
    return jnp.sum((x[:3] - centre) ** 2) - radius**2


def build(options: Options) -> Problem:
    options = resolve(options)
    (start, *waypoints, finish), seconds = points_of(options), _seconds(options)
    shares = np.append(0, seconds.cumsum()) / seconds.sum()
    steps = LEAST_STEPS + np.diff(
        np.round(shares * ((options.horizon or 0) - LEAST_STEPS * len(seconds))).astype(int)
    )
    ends: list[Any] = [
        TerminalInequality(partial(_outside, point, options.radius * (1 - SPARE)), "waypoint")
        for point in waypoints
    ]
    # Level, and with any heading.
    ends.append(
        TerminalEquality(lambda x: jnp.concatenate([x[:3] - finish, x[3:6], x[7:9], x[10:]]), "finish")
    )
    limits = np.append(np.full(10, np.inf), FASTEST_TURNS * (1 - SPARE_TURN))
    shapes: list[Any] = [
        Marker(point, "waypoint") for point in np.unique(np.reshape(waypoints, (-1, 3)), axis=0)
    ]
    shapes += [Marker(start, "start", "start"), Marker(finish, "finish", "goal")]
    return from_phases(
        [
            Phase(rate, count, (usual / LEEWAY, usual * LEEWAY), constraints=[end])
            for count, usual, end in zip(steps, seconds, ends, strict=True)
        ],
        x0=np.append(start, HOVER),
        control_dim=4,
        substeps=2,
        terminal_cost=lambda x, duration: duration,
        control_bounds=(0, MOST_THRUST),
        state_bounds=(-limits, limits),
        prior_std=0.1,
        scene=Scene(lambda states: states[..., :3], shapes, outline=arms),
    )


DEFAULTS = {"samples": 8, "coordinates": "double_shooting"}
TRAINING = {
    "epochs": 20,
    "sampler": {"starts": 16, "chunk_size": 8, "steps": 8, "updates": 4, "batch_size": 32},
}
"""A plan has over 8,000 numbers, so an epoch of the usual size would take minutes."""
TASK = Task(Options, build, DEFAULTS, resolve, training=TRAINING)
