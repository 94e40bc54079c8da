"""Textbook problems in their published units, each with its published optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import sbto_dist as sbto

DEGREE = np.pi / 180


class Classic(NamedTuple):
    optimum: float
    rate: Callable[..., Any]
    keywords: dict[str, Any]

    def problem(self, **changes):
        return sbto.from_ode(self.rate, **self.keywords | changes)


def ends_at(values, places=slice(None)):
    return [sbto.TerminalEquality(lambda x: x[places] - np.array(values), name="end")]


def cart_pole(x, u, time):
    """Kelly (2017)."""
    s, c = jnp.sin(x[1]), jnp.cos(x[1])
    swing, d = 0.15 * s * x[3] ** 2 + u[0], 1 + 0.3 * s**2
    return jnp.array(
        [x[2], x[3], (swing + 0.3 * 9.81 * c * s) / d, -(swing * c + 1.3 * 9.81 * s) / (0.5 * d)]
    )


def goddard(x, u, time):
    """COPS 3.0."""
    h, v, m = x
    return jnp.array([v, (u[0] - 310 * v**2 * jnp.exp(-500 * (h - 1))) / m - 1 / h**2, -2 * u[0]])


def shuttle(x, u, time):
    """Betts (2010), in feet, slugs and radians."""
    h, latitude, v, path, heading = x
    attack, r, mass = u[0] / DEGREE, 20902900 + h, 203000 / 32.174
    g, pressure = 0.14076539e17 / r**2, 0.5 * 0.002378 * jnp.exp(-h / 23800) * v**2 * 2690
    lift = pressure * (-0.20704 + 0.029244 * attack) / (mass * v)
    drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2) / mass
    level = v * jnp.cos(path) / r
    return jnp.array(
        [
            v * jnp.sin(path),
            level * jnp.cos(heading),
            -drag - g * jnp.sin(path),
            lift * jnp.cos(u[1]) + level - jnp.cos(path) * g / v,
            lift * jnp.sin(u[1]) / jnp.cos(path) + level * jnp.sin(heading) * jnp.tan(latitude),
        ]
    )


CLASSICS = {
    "bryson_denham": Classic(
        4.0,
        lambda x, u, time: jnp.array([x[1], u[0]]),
        dict(
            x0=[0, 1],
            control_dim=1,
            steps=60,
            duration=1,
            running_cost=lambda x, u, time: u[0] ** 2 / 2,
            state_bounds=(-np.inf, [1 / 9, np.inf]),
            constraints=ends_at([0, -1]),
        ),
    ),
    "brachistochrone": Classic(
        1.8016,
        lambda x, u, time: jnp.array([x[2] * jnp.sin(u[0]), -x[2] * jnp.cos(u[0]), 9.80665 * jnp.cos(u[0])]),
        dict(
            x0=[0, 10, 0],
            control_dim=1,
            steps=60,
            duration=(0.5, 10),
            terminal_cost=lambda x, duration: duration,
            control_bounds=(0, np.pi),
            constraints=ends_at([10, 5], slice(2)),
        ),
    ),
    "moon_lander": Classic(
        8.2462,
        lambda x, u, time: jnp.array([x[1], u[0] - 1.5]),
        dict(
            x0=[10, -2],
            control_dim=1,
            steps=60,
            duration=(1, 20),
            running_cost=lambda x, u, time: u[0],
            control_bounds=(0, 3),
            state_bounds=([0, -np.inf], np.inf),
            constraints=ends_at([0, 0]),
        ),
    ),
    "goddard": Classic(
        -0.01283,
        goddard,
        dict(
            x0=[1, 0, 1],
            control_dim=1,
            steps=100,
            duration=(0.05, 1),
            terminal_cost=lambda x, duration: 1 - x[0],
            control_bounds=(0, 3.5),
            state_bounds=([1, 0, 0.6], [np.inf, np.inf, 1]),
            constraints=ends_at(0.6, 2),
        ),
    ),
    "cart_pole": Classic(
        58.81,
        cart_pole,
        dict(
            x0=np.zeros(4),
            control_dim=1,
            steps=100,
            duration=2,
            running_cost=lambda x, u, time: u[0] ** 2,
            control_bounds=(-20, 20),
            state_bounds=([-2, *[-np.inf] * 3], [2, *[np.inf] * 3]),
            constraints=ends_at([1, np.pi, 0, 0]),
        ),
    ),
    "shuttle": Classic(
        -34.1412 * DEGREE,
        shuttle,
        dict(
            x0=[260000, 0, 25600, -DEGREE, 90 * DEGREE],
            control_dim=2,
            steps=200,
            duration=(1000, 3000),
            terminal_cost=lambda x, duration: -x[1],
            control_bounds=([-90 * DEGREE, -89 * DEGREE], [90 * DEGREE, DEGREE]),
            constraints=ends_at([80000, 2500, -5 * DEGREE], np.array([0, 2, 3])),
        ),
    ),
}
