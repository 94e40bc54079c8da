"""A race as SciPy flies it, a step at a time, with dynamics that are written apart from the task's."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

INERTIA, LEVER = np.array([0.001, 0.001, 0.0017]), 0.15 / 2**0.5


class Flown(NamedTuple):
    defect: float
    """The furthest that a step ends from the plan's next state."""
    miss: float
    """The furthest from a waypoint that its leg ends."""
    turn: float
    """The greatest share of a limit on the body's rates, within the steps too."""
    thrust: tuple[float, float]


def rate(time, x, u):
    (w, *axis), spin = x[6:10], x[10:]
    torque = [
        LEVER * (u[0] + u[1] - u[2] - u[3]),
        LEVER * (u[1] + u[2] - u[0] - u[3]),
        0.05 * (u[0] - u[1] + u[2] - u[3]),
    ]
    pull = Rotation.from_quat([*axis, w]).apply([0, 0, u.sum() / 0.85]) - [0, 0, 9.8066]
    turning = np.append(-np.dot(axis, spin), w * spin + np.cross(axis, spin)) / 2
    return np.concatenate([x[3:6], pull, turning, (torque - np.cross(spin, INERTIA * spin)) / INERTIA])


def flown(result, points):
    states, controls, times = (part[result.best] for part in (result.states, result.controls, result.times))
    steps = [
        solve_ivp(
            rate, (0, length), x, "DOP853", np.linspace(0, length, 5), args=(u,), rtol=1e-9, atol=1e-10
        ).y.T
        for x, u, length in zip(states, controls, np.diff(times), strict=False)
    ]
    ends, turns = np.array(steps)[:, -1], np.abs(np.array(steps)[:, :, 10:]) / [15, 15, 3]
    misses = np.linalg.norm(ends[np.array(result.diagnostics["phases"][1:]) - 1, :3] - points[1:], axis=1)
    thrust = float(controls.min()), float(controls.max())
    return Flown(float(np.abs(ends - states[1:]).max()), float(misses.max()), float(turns.max()), thrust)
