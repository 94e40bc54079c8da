"""The sizes that states must have for a plan to get from the end of one phase to that of the next.

A guess that goes straight between those does not show what speed that takes, nor what tilt gives the speed.
"""

import numpy as np

from sbto_dist.problem import Problem
from sbto_dist.solver.scaling import typical
from sbto_dist.transcription.continuous import NO_DERIVATIVE, ode_of, slopes
from sbto_dist.transcription.plans import Plans

PEAK = 2.0
"""A rate that rises from zero and falls again peaks at so many times its mean."""
MOST_LINKS = 4
"""In a chain of states that drive one another, as from a rate of turn to a place."""


def sizes_for_phases(problem: Problem, plans: Plans, sizes: np.ndarray) -> np.ndarray:
    """A state that nothing can move far enough within a phase enlarges the state that comes nearest to doing so."""
    embedding, found = problem.embedding, ode_of(problem)
    if not (embedding and found and len(embedding.steps) > 1):
        return 0 * sizes
    n, m, hidden = embedding.states, embedding.controls, sizes[embedding.states :]
    needs = typical(np.abs(np.diff(plans.states[:, [*embedding.switches, -1], :n], axis=1)).max(axis=1), 0.0)
    sizes = np.append(np.maximum(sizes[:n], needs), typical(np.ptp(plans.controls[:, :, :m], axis=1)))
    try:
        rates = np.abs(slopes(found, plans)[:, :n, [*range(n), *range(-m - 1, -1)]])
    except NO_DERIVATIVE:
        return np.append(sizes[:n], hidden)
    gains = typical(rates.reshape(len(rates), -1), 0.0).reshape(n, n + m) * np.mean(embedding.steps)
    np.fill_diagonal(gains, 0.0)
    for _ in range(MOST_LINKS):
        reaches = gains * sizes
        for state in np.flatnonzero(reaches.sum(axis=1) < PEAK * needs):
            if (driver := reaches[state].argmax()) < n and reaches[state, driver] > 0:
                needs[driver] = sizes[driver] = max(sizes[driver], PEAK * needs[state] / gains[state, driver])
    return np.append(sizes[:n], hidden)
