"""A quadrotor flies in the least time through three windows, from a hover to a hover. Metres, seconds and newtons.

State: the position, the velocity, the attitude as a quaternion with its real part first, and the body's rates of turn.
Control: the four rotors' thrusts. The course runs along x, and z is up.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import Family, Inequality, Marker, Problem, Scene, TerminalEquality, TurnedBox, from_ode
from sbto_dist.tasks.task import Task

GRAVITY, MOST_THRUST, ARM, TWIST = 9.81, 5.0, 0.15, 0.02
"""The last is a rotor's torque about its axis for each newton."""
ROTORS = ARM / 2**0.5 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
TORQUES = np.array([ROTORS[:, 1], -ROTORS[:, 0], TWIST * np.array([1, -1, 1, -1])])
INERTIA = np.array([0.005, 0.005, 0.009])
"""For each kilogram."""
HOVER = np.eye(10)[3]
FASTEST_TURN, STEADYING = 8.0, 1e-3
"""The second is the cost of a second's squared rate of turn. Time alone would leave the yaw undecided."""
RADIUS = 0.25
"""Of the ball that holds the drone."""
PLACES, LENGTH, FRAME = np.array([4.5, 9.5, 14.5]), 19.0, 0.12


@dataclass(frozen=True)
class Options:
    horizon: int = 48


def turned(attitude: Any, vector: Any) -> Array:
    """From the body's axes to the world's."""
    across = jnp.cross(attitude[1:], vector)
    return vector + 2 * (attitude[0] * across + jnp.cross(attitude[1:], across)) / (attitude @ attitude)


def attitude_rate(attitude: Array, spin: Array) -> Array:
    return jnp.append(-attitude[1:] @ spin, attitude[0] * spin + jnp.cross(attitude[1:], spin)) / 2


def rate(x: Array, u: Array, mass: Array) -> Array:
    velocity, attitude, spin, up = x[3:6], x[6:10], x[10:], np.array([0, 0, 1.0])
    torque = TORQUES @ u / mass - jnp.cross(spin, INERTIA * spin)
    acceleration = turned(attitude, up) * u.sum() / mass - GRAVITY * up
    return jnp.concatenate([velocity, acceleration, attitude_rate(attitude, spin), torque / INERTIA])


def axes_of(tilt: Array) -> Array:
    """A window's normal, width and height, as columns. It is rolled in its own plane, and then leans forward."""
    (cr, cl), (sr, sl) = jnp.cos(tilt), jnp.sin(tilt)
    return jnp.array([[cl, sl * sr, sl * cr], [0, cr, -sr], [-sl, cl * sr, cl * cr]])


def intrusion(position: Array, centre: Array, size: Array, tilt: Array) -> Array:
    """Into the endless wall beyond each of a window's four edges, which is covered by a wedge of a right angle. The
    wedge's tip is a hyperbola round the places where the drone's ball would touch the edge, so it has no kink."""
    depth, *across = (position - centre) @ axes_of(tilt)
    beyond = jnp.array(
        [sign * place - side / 2 for place, side in zip(across, size, strict=True) for sign in (1, -1)]
    )
    return beyond + 2 * RADIUS - jnp.sqrt(depth**2 + RADIUS**2)


def _frame(centre: Array, size: Array, tilt: Array) -> list[TurnedBox]:
    axes, bars = axes_of(tilt), []
    for side, sign in np.ndindex(2, 2):
        middle = centre + (-1) ** sign * (size[side] + FRAME) / 2 * axes[:, 1 + side]
        bars.append(TurnedBox(middle, jnp.full(3, FRAME).at[2 - side].set(size[1 - side] + 2 * FRAME), axes))
    return bars


def arms(x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    tips = x[:3] + np.array([turned(x[6:10], RADIUS / ARM * rotor) for rotor in ROTORS])
    return [tips[::2], tips[1::2]]


def build(options: Options) -> Family:
    def problem(
        start: Array, goal: Array, mass: Array, centres: Array, sizes: Array, tilts: Array
    ) -> Problem:
        windows = list(zip(centres, sizes, tilts, strict=True))
        shapes: list[Any] = [bar for window in windows for bar in _frame(*window)]
        shapes += [Marker(start, "start", "start"), Marker(goal, "goal", "goal")]
        limits = np.append(np.full(10, np.inf), np.full(3, FASTEST_TURN))
        return from_ode(
            lambda x, u, time: rate(x, u, mass),
            x0=jnp.append(start, HOVER),
            control_dim=4,
            steps=options.horizon,
            duration=(1.5, 4.5),
            substeps=2,
            running_cost=lambda x, u, time: 1 + STEADYING * x[10:] @ x[10:],
            constraints=[
                TerminalEquality(lambda x: jnp.concatenate([x[:3] - goal, x[3:6], x[7:]]), name="goal"),
                Inequality(
                    lambda x, u, time: jnp.concatenate([intrusion(x[:3], *window) for window in windows]),
                    name="walls",
                ),
            ],
            control_bounds=(0, MOST_THRUST),
            state_bounds=(-limits, limits),
            prior_std=0.1,
            scene=Scene(lambda states: states[..., :3], shapes, outline=arms),
        )

    return Family(problem, draw)


def draw(rng: np.random.Generator) -> dict[str, Any]:
    """Thrust is from 1.7 to 2.5 times the weight."""
    return {
        "start": rng.uniform([-0.5, -0.75, 1.5], [0.5, 0.75, 2.5]),
        "goal": rng.uniform([LENGTH - 0.5, -0.75, 1.5], [LENGTH + 0.5, 0.75, 2.5]),
        "mass": rng.uniform(0.8, 1.2),
        "centres": rng.uniform([-0.5, -1.5, 1.25], [0.5, 1.5, 2.75], (3, 3)) + np.outer(PLACES, [1, 0, 0]),
        "sizes": rng.uniform([0.9, 0.7], [1.5, 1.1], (3, 2)),
        "tilts": rng.uniform([-0.8, -0.3], [0.8, 0.3], (3, 2)),
    }


TASK = Task(Options, build, {}, kind="family")
