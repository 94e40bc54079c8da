"""Problems with phases, jumps, periods and parameters, whose answers are known."""

import runpy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar

import sbto_dist as sbto
from tests.support import ROOT

QUICKEST = {
    "x0": [0, 0],
    "control_dim": 1,
    "control_bounds": (-1, 1),
    "terminal_cost": lambda x, duration: duration,
}


class Known(NamedTuple):
    problem: Callable
    answer: object
    figure: Callable = lambda result: result.costs[result.best]


def example(name, **keywords):
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))["problem"](**keywords)


def cart(x, u, time):
    return jnp.array([x[1], u[0]])


def reaching(place):
    return sbto.TerminalEquality(lambda x: x[0] - place)


def there_and_back(first=(0.1, 10), place=1.0, **keywords):
    home = sbto.TerminalEquality(lambda x: x)
    phases = [
        sbto.Phase(cart, 20, first, None, [reaching(place)]),
        sbto.Phase(cart, 30, (0.1, 10), None, [home]),
    ]
    return sbto.from_phases(phases, **QUICKEST | keywords)


def refraction():
    """Light crosses a layer at speed 1, and then one at 0.5."""

    def layer(speed, end):
        return sbto.Phase(
            lambda x, u, time: speed * jnp.array([jnp.cos(u[0]), jnp.sin(u[0])]), 5, (0, np.inf), None, [end]
        )

    phases = [layer(1.0, reaching(1)), layer(0.5, sbto.TerminalEquality(lambda x: x - 2))]
    return sbto.from_phases(phases, **QUICKEST | {"control_bounds": (-1.5, 1.5)})


def bounce():
    """Full thrust to a wall, which gives half of the speed back, and full thrust home."""
    wall = sbto.Phase(cart, 10, (0.1, 10), None, [reaching(1)], jump=lambda x: x * np.array([1, -0.5]))
    return sbto.from_phases([wall, sbto.Phase(cart, 10, (0.1, 10), None, [reaching(0)])], **QUICKEST)


def tracking():
    """A lag follows a sine. With its gain G, the cost is pi / (1 + |G|^2)."""
    return sbto.from_ode(
        lambda x, u, time: u - x,
        x0=[0],
        x0_bounds=(-np.inf, np.inf),
        control_dim=1,
        steps=60,
        duration=2 * np.pi,
        running_cost=lambda x, u, time: (x[0] - jnp.sin(time)) ** 2 + u[0] ** 2,
        constraints=[sbto.BoundaryEquality(lambda first, last: last - first)],
    )


def motor():
    """One of strength a costs a, and makes a move of 1 in 2 / sqrt(a)."""
    return sbto.from_ode(
        lambda x, u, time: jnp.array([x[1], x[2] * u[0]]),
        **QUICKEST | {"terminal_cost": lambda x, duration: duration + x[2]},
        steps=10,
        duration=(0.1, 20),
        parameter_bounds=([0.05], [30]),
        constraints=[sbto.TerminalEquality(lambda x: x[:2] - np.array([1, 0]))],
    )


def _parameters(result):
    return result.parameters[result.best]


KNOWN = {
    "there and back": Known(there_and_back, [2, 2], _parameters),
    "refraction": Known(refraction, minimize_scalar(lambda y: np.hypot(1, y) + 2 * np.hypot(1, 2 - y)).fun),
    # Tsiolkovsky's equation, less what gravity takes in the 100 s and the 136 s of the burns.
    "staging": Known(partial(example, "staging"), 0.00981 * 236 - 3 * np.log(100 / 30 * 22 / 5)),
    "bounce": Known(bounce, 2**0.5 + 2.5**0.5 - 0.5**0.5),
    "tracking": Known(tracking, 2 * np.pi / 3),
    # The stable gait of Garcia and others (1998): its angle, its rate and its period.
    "walker": Known(
        partial(example, "walker"),
        [0.2003, -0.1998, 3.882],
        lambda r: [*r.states[r.best, 0, ::2], r.times[r.best, -1]],
    ),
    # Half a period of the spring alone.
    "spring": Known(partial(example, "spring", damping=0.0), [np.pi**2 / 4], _parameters),
    "motor": Known(motor, [1, 2], _parameters),
}
