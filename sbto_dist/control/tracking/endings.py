"""What follows a plan's last step: a steady state that is held, or the plan once more."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from sbto_dist.control.tracking.chart import Chart
from sbto_dist.control.tracking.regulator import Reference, secants
from sbto_dist.control.tracking.track import Track
from sbto_dist.transcription.plans import take

NEAR = 0.15
"""Of each state's size: a soft goal leaves a plan so far from the steady state, or the cycle, that was meant."""
STEADY = 1e-4
"""Of each state's size, in a step."""
NEWTON_STEPS, SECANT = 8, 1e-3
STAYING, EASY = 1e-3, 1e-2
"""The price of moving the state, against that of unsteadiness; and the control's share of that."""


class Sequel(NamedTuple):
    kind: str
    """Of "holds", "repeats" and "stops". The last makes for the nearest rest, if there is one at all."""
    cycle: Reference
    drift: np.ndarray
    """What each lap of the cycle adds to its states."""


def ending_of(
    track: Track, chart: Chart, sizes: np.ndarray, roaming: np.ndarray, ignored: np.ndarray
) -> Sequel:
    """`sizes` are those of an error's entries and of the controls. Only the `roaming` entries, which nothing reads on
    the way, may go on changing: a plan that has not quite stopped at its goal must not be carried past it.

    Rest comes first, as a move from rest to rest is also a cycle that drifts. So is a change of lane, which is to end
    in going straight; but a lap may end on a straight too, and goes on.
    """
    states, k, n = track.states, chart.entries, chart.size
    plan = Reference(np.arange(len(track.controls)), states[:-1], track.controls, states[1:])
    last = take(plan, [-1])._replace(states=states[-1:])

    def far(one: np.ndarray) -> np.ndarray:
        return np.abs(chart.error(np, states[-1:], one)[0]) > NEAR * sizes[:k]

    steady, gaps = partial(_steady, track, chart, sizes, last), far(states[:1])
    if (at_rest := steady(np.zeros(k, bool))) and not far(at_rest.cycle.states).any():
        return at_rest
    if not (gaps & ~ignored).any():
        return _repeating(plan, gaps[:n])
    cruising = steady(roaming & (np.arange(k) < n)) if roaming[:n].any() else None
    if cruising and not far(cruising.cycle.states).any():
        return cruising
    if not (gaps & ~np.append(roaming[:n], ignored[n:])).any():
        return _repeating(plan, gaps[:n])
    return Sequel("stops", at_rest.cycle if at_rest else last, np.zeros(n))


def _repeating(plan: Reference, drifting: np.ndarray) -> Sequel:
    return Sequel("repeats", plan, (plan.following[-1] - plan.states[0]) * drifting)


def _steady(
    track: Track, chart: Chart, sizes: np.ndarray, last: Reference, moving: np.ndarray
) -> Sequel | None:
    """The nearest state that some control keeps the same, but for the entries that may go on `moving`."""
    k, (low, high), at = chart.entries, track.bounds, last
    prices = np.diag(STAYING * np.where(np.arange(len(sizes)) < k, 1.0, EASY))
    for _ in range(NEWTON_STEPS):
        at = at._replace(following=track.advance(*at[:3]))
        change = (chart.error(np, at.following, at.states)[0] / sizes[:k])[~moving]
        if not np.abs(change).max(initial=0.0) > STEADY**2:
            break
        slopes = secants(track.advance, chart, at, SECANT * sizes)[0] - np.eye(k, len(sizes))
        room = np.pad((track.bounds - at.controls) / sizes[k:], ((0, 0), (k, 0)), constant_values=np.inf)
        matrix = np.vstack([(slopes * sizes / sizes[:k, None])[~moving], prices])
        wanted = np.append(-change, np.zeros(len(sizes)))
        step = sizes * lsq_linear(matrix, wanted, (-np.abs(room[0]) - 1e-12, room[1]), "bvls").x
        at = at._replace(
            states=chart.moved(at.states, step[None, :k]), controls=np.clip(at.controls + step[k:], low, high)
        )
    following = track.advance(*at[:3])
    if not np.all((np.abs(chart.error(np, following, at.states)[0]) <= STEADY * sizes[:k])[~moving]):
        return None
    return Sequel(
        "holds", at._replace(following=following), (following - at.states)[0] * moving[: chart.size]
    )
