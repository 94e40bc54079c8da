"""How many different plans a result holds. The polish takes many samples to the same optimum."""

import numpy as np

from sbto_dist.plan.result import Result

SAME = 0.01
"""Plans are copies if no state differs, at any step, by more than this share of that state's range."""
MOST = 2000
"""The count stops here, since its work grows with the count times the samples."""


def distinct_plans(result: Result) -> int:
    """The feasible plans that are left when each, cheapest first, has taken its copies away. At most `MOST`."""
    states = result.states[result.feasible][np.argsort(result.costs[result.feasible])]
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


def headline(result: Result) -> str:
    count = distinct_plans(result)
    plans = f"{'at least ' * (count == MOST < result.feasible.sum())}{count} distinct plan{'s' * (count > 1)}"
    return (
        f"{result.feasible.sum()} of {len(result.costs)} samples are feasible{clear_note(result)}: {plans}; "
        f"best cost {result.costs[result.best]:.6g}"
    )


def clear_note(result: Result) -> str:
    """For a scene that can tell."""
    clear = result.diagnostics.get("clear")
    return "" if clear is None else f", and {clear} clear of obstacles"
