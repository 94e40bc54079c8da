"""What a problem's functions cannot tell apart, found by trying: whole turns, a quaternion's sign, a shift."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sbto_dist.control.tracking.chart import TURN, Chart, FreeBody
from sbto_dist.control.tracking.track import Track
from sbto_dist.physics.dynamics import MujocoDynamics

PROBES = 8
"""The steps at which the dynamics are tried."""
JITTER = 0.01
"""Of each state's size. A plan may lie just where a function happens not to read some state."""
SAME, UNIT = 1e-4, 1e-3
"""Of a step's change, which float32 and stiff contact allow; and of a quaternion's length, which an ODE lets drift."""
FREE, BALL = 0, 1
"""MuJoCo's kinds of joint that have a quaternion."""
FAR = TURN / 4
"""A shift, in any unit. MuJoCo's pyramids of friction are the same only after a quarter of a turn."""

Change = Callable[[np.ndarray], np.ndarray]


def chart_of(track: Track) -> Chart:
    """A MuJoCo model names its rotations. In any other, they are four states of length one, of either sign."""
    chart, states = Chart(n := track.states.shape[1]), track.states
    if isinstance(track.problem.dynamics, MujocoDynamics):
        chart = _of_a_model(track.problem.dynamics.step.model, n)
    else:
        for first in range(n - 3):
            unit = np.all(np.abs(np.linalg.norm(states[:, first : first + 4], axis=1) - 1) < UNIT)
            signs = np.where((first <= np.arange(n)) & (np.arange(n) < first + 4), -1.0, 1.0)
            apart = first >= max(chart.quaternions, default=-4) + 4
            if unit and apart and commutes(track, chart, partial(np.multiply, signs)):
                chart = chart._replace(quaternions=(*chart.quaternions, first))

    def turns(entry: int, amount: float) -> bool:
        return commutes(track, chart, partial(chart.shifted, entry=entry, amount=amount))

    return chart._replace(angles=tuple(i for i in _plain(chart) if turns(i, TURN) and not turns(i, 1.0)))


def commutes(track: Track, chart: Chart, change: Change) -> bool:
    """Whether a step from a changed state ends at the changed end."""
    steps = np.linspace(0, len(track.controls) - 1, PROBES).round().astype(int)
    x, u = _jittered(chart, track.states)[steps], track.controls[steps]
    ends = track.advance(steps, x, u)
    starts, expected = np.split(change(np.vstack([x, ends])), 2)
    moves = np.abs(ends - x).max(axis=0)
    return bool(
        np.all(np.abs(track.advance(steps, starts, u) - expected) <= SAME * (moves + 0.01 * moves.max()))
    )


def shiftable(track: Track, chart: Chart) -> np.ndarray:
    """For each entry of an error: whether the dynamics are the same wherever it is."""
    found = np.zeros(chart.entries, bool)
    for entry in (*_plain(chart), *range(chart.size, chart.entries)):
        found[entry] = commutes(track, chart, partial(chart.shifted, entry=entry, amount=FAR))
    return found


def unseen(track: Track, chart: Chart, entries: np.ndarray) -> np.ndarray:
    """(2, k): which of these no constraint reads, and no cost but for a constant; on the way, and at the end."""
    states, found = _jittered(chart, track.plan.states[0, :, : chart.size]), np.tile(entries, (2, 1))
    terms = track.terms(states)
    for entry in np.flatnonzero(entries).tolist():
        others = track.terms(chart.shifted(states, entry, FAR))
        for part, (own, other) in enumerate(zip(terms, others, strict=True)):
            constant = np.ptp((other.costs - own.costs)[track.moves]) <= SAME * np.ptp(own.costs) + 1e-9
            found[part, entry] = constant and np.allclose(other.rows, own.rows, SAME, 1e-9, equal_nan=True)
    return found


def _of_a_model(model: Any, size: int) -> Chart:
    joints = [
        *zip(model.jnt_type.tolist(), model.jnt_qposadr.tolist(), model.jnt_dofadr.tolist(), strict=True)
    ]
    return Chart(
        size,
        quaternions=tuple(place + 3 * (kind == FREE) for kind, place, _ in joints if kind in (FREE, BALL)),
        bodies=tuple(FreeBody(place, model.nq + rate) for kind, place, rate in joints if kind == FREE),
    )


def _plain(chart: Chart) -> list[int]:
    return [i for i in range(chart.size) if not any(0 <= i - first < 4 for first in chart.quaternions)]


def _jittered(chart: Chart, states: np.ndarray) -> np.ndarray:
    ranges = np.ptp(states, axis=0)
    sizes = np.pad(
        np.where(ranges > 1e-6 * ranges.max(), ranges, min(ranges.max(), 1) or 1), (0, len(chart.bodies))
    )
    noise = np.random.default_rng(0).standard_normal((len(states), chart.entries))
    return chart.moved(states, JITTER * sizes * noise)
