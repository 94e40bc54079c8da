"""A car parks between two others, from any pose on a square, in a time of its choice. Metres and seconds.

State: the rear axle's position, and the heading. Control: the speed and the steering angle. The kerb runs along x.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import (
    Box,
    Family,
    Inequality,
    Marker,
    Problem,
    Scene,
    TerminalEquality,
    TurnedBox,
    angle_difference,
    from_ode,
    signed_distance,
)
from sbto_dist.tasks.task import Task

SIZE, WHEELBASE = np.array([4.2, 1.8]), 2.6
SPEED, STEERING = 2.0, 0.6
KERB, CLEARANCE = -1.4, 0.1
EFFORT = np.array([0.25, 1.0])
"""Of the squared controls, beside one for each second."""


@dataclass(frozen=True)
class Options:
    horizon: int = 40


def body(x: Any) -> TurnedBox:
    return TurnedBox(x[:2] + WHEELBASE / 2 * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2])]), SIZE, x[2])


def rate(x: Array, u: Array, time: Array) -> Array:
    return u[0] * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2]), jnp.tan(u[1]) / WHEELBASE])


def over_the_kerb(x: Array, u: Array, time: Array) -> Array:
    """For each corner."""
    along, across = (SIZE * (np.array([*np.ndindex(2, 2)]) - 0.5)).T
    return KERB - body(x).centre[1] - along * jnp.sin(x[2]) - across * jnp.cos(x[2])


def build(options: Options) -> Family:
    def problem(start: Array, behind: Array, ahead: Array) -> Problem:
        """The parked cars are given by their centres. The goal is the origin."""
        parked = [Box(centre - SIZE / 2, centre + SIZE / 2) for centre in (behind, ahead)]
        shapes: list[Any] = [*parked, Box([-12, KERB - 0.2], [14, KERB])]
        shapes += [Marker(start[:2], "start", "start"), Marker([0, 0], "goal", "goal")]
        return from_ode(
            rate,
            x0=start,
            control_dim=2,
            steps=options.horizon,
            duration=(2, 40),
            method="euler",
            running_cost=lambda x, u, time: 1 + EFFORT @ u**2,
            constraints=[
                TerminalEquality(lambda x: jnp.append(x[:2], angle_difference(x[2], 0.0)), name="goal"),
                Inequality(
                    lambda x, u, time: CLEARANCE - signed_distance(body(x), parked),
                    name="parked cars",
                    between=1,
                ),
                Inequality(over_the_kerb, name="kerb"),
            ],
            control_bounds=([-SPEED, -STEERING], [SPEED, STEERING]),
            scene=Scene(lambda states: states[..., :2], shapes, outline=lambda x, u: [body(x).outline()]),
        )

    return Family(problem, draw)


def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The gap is from 6.4 to 8.4 long."""
    return {
        "start": rng.uniform([-8, 5, -np.pi], [10, 9, np.pi]),
        "behind": rng.uniform([-5.0, -0.2], [-4.0, 0.2]),
        "ahead": rng.uniform([6.6, -0.2], [7.6, 0.2]),
    }


TASK = Task(Options, build, {}, kind="family")
