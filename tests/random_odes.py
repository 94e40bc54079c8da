"""Seeded problems in continuous time that a coarse integrator gets wrong, and their replay in SciPy."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import sbto_dist as sbto
from sbto_dist.plan.routes import originals

PROMISED = 1e-3


class System(NamedTuple):
    rate: Callable[..., Any]
    """`(x, u, time, numpy or jax.numpy)`, as a list."""
    keywords: dict[str, Any]
    stiff: bool = False
    unstable: bool = False

    def problem(self, **changes):
        return sbto.from_ode(lambda x, u, t: jnp.array(self.rate(x, u, t, jnp)), **self.keywords | changes)


def decades(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def reaching(rng, x0, goal, duration, limit, **more):
    """The least effort to bring the first states to the goal; with a free duration, time has a price too."""
    price = decades(rng, 0.3, 30) * isinstance(duration, tuple)
    return {
        "x0": x0,
        "control_dim": 1,
        "steps": int(rng.integers(12, 50)),
        "duration": duration,
        "running_cost": lambda x, u, time: price + u @ u,
        "control_bounds": (-limit, limit),
        "constraints": [sbto.TerminalEquality(lambda x: x[: len(goal)] - np.array(goal), "goal")],
    } | more


def motor(rng):
    winding, back, friction = decades(rng, 30, 1e5), rng.uniform(0.1, 1), rng.uniform(0, 0.5)

    def rate(x, u, time, m):
        return [x[1], 5 * x[2] - friction * x[1], winding * (u[0] - x[2] - back * x[1])]

    duration = rng.uniform(1, 3) if rng.random() < 0.6 else (0.2, 8)
    return System(rate, reaching(rng, np.zeros(3), [rng.uniform(0.5, 2), 0], duration, 12), stiff=True)


def valve(rng):
    """A tank behind a quick valve whose spring hardens."""
    speed, hardening, leak = decades(rng, 20, 1e4), rng.uniform(0.2, 3), rng.uniform(0.1, 0.6)

    def rate(x, u, time, m):
        return [x[1] - leak * m.tanh(x[0]), speed * (u[0] - x[1] - hardening * x[1] ** 3)]

    return System(rate, reaching(rng, [0.0, 0.0], [rng.uniform(0.5, 1.5)], rng.uniform(3, 6), 8), stiff=True)


def reactor(rng):
    """A quick equilibrium of second order feeds a slow reaction, and the yield is to be large."""
    quick, slow = decades(rng, 50, 1e4), rng.uniform(0.3, 2)

    def rate(x, u, time, m):
        exchange = quick * (x[0] ** 2 - x[1])
        return [u[0] - 2 * exchange, exchange - slow * x[1], slow * x[1]]

    aims = {"terminal_cost": lambda x, _: -x[2], "constraints": [], "control_bounds": (0, 2)}
    return System(rate, reaching(rng, [1.0, 0.2, 0.0], [], rng.uniform(1, 4), 2, **aims), stiff=True)


def flexible(rng):
    """Two masses and a spring, moved from rest to rest."""
    pitch, damping = decades(rng, 3, 40), decades(rng, 1e-3, 0.1)

    def rate(x, u, time, m):
        pull = pitch**2 / 2 * (x[0] - x[1]) + damping * pitch * (x[2] - x[3])
        return [x[2], x[3], u[0] - pull, pull]

    return System(rate, reaching(rng, np.zeros(4), [1, 1, 0, 0], rng.uniform(2, 4), 50))


def duffing(rng):
    pitch, hardening = decades(rng, 2, 20), rng.uniform(0, 1)

    def rate(x, u, time, m):
        return [x[1], pitch * u[0] - pitch**2 * (x[0] + hardening * x[0] ** 3) - 0.05 * x[1]]

    return System(rate, reaching(rng, [rng.uniform(0.3, 1), 0], [0, 0], rng.uniform(2, 5), 10))


def shaken(rng):
    """A cart with drag, under a force that swings faster than the steps."""
    pitch, force, drag = decades(rng, 5, 120), rng.uniform(2, 20), rng.uniform(0, 0.5)

    def rate(x, u, time, m):
        return [x[1], u[0] + force * m.sin(pitch * time) - drag * x[1] ** 3]

    return System(rate, reaching(rng, [0, 0], [rng.uniform(1, 3), 0], rng.uniform(3, 6), 10))


def crossing(rng):
    """The quickest way over a river that has one narrow, strong current."""
    width, current, place = decades(rng, 0.02, 0.5), rng.uniform(0.5, 4), rng.uniform(0.5, 2.5)

    def rate(x, u, time, m):
        return [m.cos(u[0]), m.sin(u[0]) - current * m.exp(-(((x[0] - place) / width) ** 2))]

    aims = {"running_cost": None, "terminal_cost": lambda x, duration: duration}
    return System(rate, reaching(rng, [0, 0], [3, rng.uniform(-1, 1)], (1, 30), 1.5, **aims))


def orbit(rng):
    """A tangential thrust lifts a circular orbit, over up to several turns."""
    radius = rng.uniform(1.1, 1.6)

    def rate(x, u, time, m):
        return [x[1], x[2] ** 2 / x[0] - 1 / x[0] ** 2, 0.02 * u[0] - x[1] * x[2] / x[0]]

    return System(rate, reaching(rng, [1, 0, 1], [radius, 0, radius**-0.5], (3, 60), rng.uniform(0.5, 2)))


def swing_up(rng):
    gravity, torque = decades(rng, 4, 40), rng.uniform(0.3, 1.5)

    def rate(x, u, time, m):
        return [x[1], gravity * (torque * u[0] - m.sin(x[0])) - 0.1 * x[1]]

    return System(rate, reaching(rng, [0, 0], [np.pi, 0], (0.5, 12), 1), unstable=True)


def runaway(rng):
    growth = decades(rng, 2, 25)

    def rate(x, u, time, m):
        return [x[1], growth**2 * (m.sin(x[0]) + u[0])]

    return System(
        rate, reaching(rng, [rng.uniform(0.1, 0.5), 0], [0, 0], rng.uniform(1, 4), 3), unstable=True
    )


KINDS = (motor, valve, reactor, flexible, duffing, shaken, crossing, orbit, swing_up, runaway)


def system(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng([24, seed]))


def miss(system, result, plan):
    """How far SciPy ends from the plan, in each state's own range. An unstable system is judged a step at a time."""
    states, misses = result.states[plan], []
    x, ranges = states[0], np.ptp(states, axis=0) + 1e-9
    for t, (u, span) in enumerate(zip(result.controls[plan], pairwise(result.times[plan]), strict=True)):

        def rate(time, x, u=u):
            return system.rate(x, u, time, np)

        method = "Radau" if system.stiff else "DOP853"
        start = states[t] if system.unstable else x
        x = solve_ivp(rate, span, start, method, rtol=1e-9, atol=1e-9, max_step=np.ptp(span) / 4).y[:, -1]
        misses.append(np.max(np.abs(x - states[t + 1]) / ranges))
    return float(np.max(misses) if system.unstable else misses[-1])


def judged(seed, samples=16):
    """The figures of one problem, over all its distinct feasible plans."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sbto.solve((drawn := system(seed)).problem(), samples=samples, seed=seed, epochs=0)
    feasible = np.flatnonzero(result.feasible)
    plans = feasible[np.unique(originals(result.states[feasible], result.costs[feasible], 1e-3))]
    return {
        "miss": max(miss(drawn, result, plan) for plan in plans),
        "warned": any("integrator (" in str(each.message) for each in caught),
        "plans": len(plans),
    } | result.diagnostics["integration"]
