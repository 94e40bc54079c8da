"""How many different plans a result holds. The polish takes many samples to the same optimum."""

import numpy as np

from sbto_dist.plan.result import Result
from sbto_dist.problem.scene import Scene

SAME = 0.01
"""Plans are copies if no state differs, at any step, by more than this share of that state's range."""
MOST = 2000
"""The count stops here, since its work grows with the count times the samples."""


def distinct_plans(result: Result) -> int:
    """The feasible plans that are left when each, cheapest first, has taken its copies away. At most `MOST`."""
    return distinct(result.states[result.feasible][np.argsort(result.costs[result.feasible])])


def distinct(states: np.ndarray) -> int:
    ranges = np.ptp(states, axis=(0, 1))
    # A state that never moves differs only by the solver's own error, which must not count.
    plans = (states / np.maximum(ranges, 1e-4 * ranges.max() + 1e-300)).reshape(len(states), -1)
    telling = plans[:, np.argsort(plans.std(axis=0))[-8:]]
    left, count = np.arange(len(plans)), 0
    while len(left) and count < MOST:
        copies = np.abs(telling[left] - telling[left[0]]).max(axis=1) <= SAME
        copies[copies] = np.abs(plans[left[copies]] - plans[left[0]]).max(axis=1) <= SAME
        left, count = left[~copies], count + 1
    return count


def counted(count: int, among: int) -> str:
    return f"at least {count}" if count == MOST < among else str(count)


def headline(result: Result) -> str:
    count, clear = distinct_plans(result), result.diagnostics.get("clear")
    plans = f"{counted(count, result.feasible.sum())} distinct plan{'s' * (count > 1)}"
    note = "" if clear is None else f", and {clear} clear of obstacles"
    samples = f"{result.feasible.sum()} of {len(result.costs)} samples are feasible"
    return f"{samples}{note}: {plans}; best cost {result.costs[result.best]:.6g}"


def draws_note(result: Result, scene: Scene | None) -> str:
    """Empty if nothing was trained."""
    if result.draws is None or not len(finite := result.draws[np.isfinite(result.draws).all(axis=(1, 2))]):
        return ""
    note = f"of the sampler's {len(result.draws)} draws, {counted(distinct(finite), len(finite))} differ"
    clear = scene and scene.clear
    return f"{note}, and {clear(finite).sum()} are clear of obstacles" if clear else note
