"""Dynobench's vehicles (Ortiz de Haro and Hönig), with the limits of its model files. Metres and seconds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import TurnedBox, angle_difference

GRAVITY = 9.81
CAR, TRAILER, WHEELBASE, HITCH = (0.5, 0.25), (0.3, 0.25), 0.25, 0.5
ROTOR_BODY, ROTOR_MASS, ROTOR_INERTIA, ROTOR_ARM = (0.6, 0.2), 0.034, 1e-4, 0.1
LINK, LINK_INERTIA = (1.0, 0.1), 0.33333
"""An acrobot's links weigh 1 kg each. The inertia is about the joint."""


@dataclass(frozen=True)
class Vehicle:
    rate: Callable[[Array, Array], Array]
    bodies: Callable[[Any], list[TurnedBox]]
    step: float
    controls: tuple[Any, Any]
    """Their lower and upper bounds."""
    limits: tuple[float, ...]
    """Of the size of each state."""
    angles: tuple[int, ...]
    rule: Callable[[Array], Array] | None = None
    """Negative where the state is allowed."""
    tip: Callable[[np.ndarray], np.ndarray] | None = None
    """What traces the path of a vehicle that stays in place. Any other has its position first in its state."""


def _heading(angle: Array) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _unicycle(x: Array, u: Array) -> Array:
    return jnp.append(u[0] * _heading(x[2]), u[1])


def _car(x: Array, u: Array) -> Array:
    turning = jnp.stack([jnp.tan(u[1]) / WHEELBASE, jnp.sin(x[2] - x[3]) / HITCH])
    return u[0] * jnp.concatenate([_heading(x[2]), turning])


def _car_and_trailer(x: Any) -> list[TurnedBox]:
    return [TurnedBox(x[:2], CAR, x[2]), TurnedBox(x[:2] - HITCH * _heading(x[3]), TRAILER, x[3])]


def _jackknife(x: Array) -> Array:
    return angle_difference(x[2], x[3]) * np.array([1, -1]) - math.pi / 4


def _multirotor(x: Array, u: Array) -> Array:
    """A thrust of one carries half the weight."""
    lift, spin = GRAVITY / 2 * u.sum(), ROTOR_ARM * ROTOR_MASS * GRAVITY / 2 * (u[0] - u[1]) / ROTOR_INERTIA
    return jnp.concatenate([x[3:], jnp.stack([-lift * jnp.sin(x[2]), lift * jnp.cos(x[2]) - GRAVITY, spin])])


def _acrobot(x: Array, u: Array) -> Array:
    shoulder, elbow, swing, bend = x
    coupling, whirl = jnp.cos(elbow) / 2, jnp.sin(elbow) / 2
    whole, shared = 2 * LINK_INERTIA + 1 + 2 * coupling, LINK_INERTIA + coupling
    forearm = GRAVITY / 2 * jnp.sin(shoulder + elbow)
    upper = whirl * bend * (2 * swing + bend) - 1.5 * GRAVITY * jnp.sin(shoulder) - forearm
    lower = u[0] - whirl * swing**2 - forearm
    torques = jnp.stack([LINK_INERTIA * upper - shared * lower, whole * lower - shared * upper])
    return jnp.concatenate([x[2:], torques / (whole * LINK_INERTIA - shared**2)])


def _links(x: Any) -> list[TurnedBox]:
    upper, lower = x[0] - math.pi / 2, x[0] + x[1] - math.pi / 2
    return [
        TurnedBox(_heading(upper) / 2, LINK, upper),
        TurnedBox(_heading(upper) + _heading(lower) / 2, LINK, lower),
    ]


def _hand(states: np.ndarray) -> np.ndarray:
    angles = np.cumsum(states[..., :2], axis=-1)
    return np.stack([np.sin(angles).sum(axis=-1), -np.cos(angles).sum(axis=-1)], axis=-1)


def _one_box(size: tuple[float, float]) -> Callable[[Any], list[TurnedBox]]:
    return lambda x: [TurnedBox(x[:2], size, x[2])]


def _first_order(low: tuple[float, float]) -> Vehicle:
    return Vehicle(_unicycle, _one_box(CAR), 0.1, (low, (0.5, 0.5)), (math.inf,) * 3, (2,))


VEHICLES = {
    "unicycle1_v0": _first_order((-0.5, -0.5)),
    "unicycle1_v1": _first_order((0.25, -0.5)),
    "unicycle1_v2": _first_order((0.25, -0.25)),
    "unicycle2_v0": Vehicle(
        lambda x, u: jnp.concatenate([_unicycle(x, x[3:]), u]),
        _one_box(CAR),
        0.1,
        ((-0.25, -0.25), (0.25, 0.25)),
        (math.inf, math.inf, math.inf, 0.5, 0.5),
        (2,),
    ),
    "car1_v0": Vehicle(
        _car, _car_and_trailer, 0.1, ((-0.1, -1.047198), (0.5, 1.047198)), (math.inf,) * 4, (2, 3), _jackknife
    ),
    "quad2d_v0": Vehicle(
        _multirotor, _one_box(ROTOR_BODY), 0.01, ((0, 0), (1.3, 1.3)), (math.inf,) * 3 + (4, 4, 8), (2,)
    ),
    "acrobot_v0": Vehicle(
        _acrobot, _links, 0.01, ((-10,), (10,)), (math.inf, math.inf, 8, 8), (0, 1), tip=_hand
    ),
}
