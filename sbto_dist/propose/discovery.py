"""Contact that must be discovered: a wide, cheap scatter of plans, for what lies out of reach of the guess."""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sbto_dist.lanes.compiling import in_batches
from sbto_dist.transcription.density import Density, measure
from sbto_dist.transcription.trajectory_density import plans_of

WIDTHS = (1.0, 2.0, 4.0)
"""In standard deviations of the prior. The widest holds bounded controls at their limits."""
SPANS = (0.0, 0.03, 0.1, 0.3)
"""The shares of the horizon over which the noise is smoothed. Only a push that lasts carries a limb far."""
EACH = 48
"""Plans of each width and span. In all they cost as much as five epochs."""
PROBES = 30
"""With the guess and the scatter's best, they fill a batch."""
UNTOUCHED = 1e-3
"""The probes miss a part of the state if most move it by less than this share of what the best plan does.
In the gaits of four robots, the least such share is 0.04."""
STILL = 1e-4
"""A motion below this, in metres or radians or their rates, is the noise of MuJoCo's solver."""


def discovered_start(density: Density, probe_width: float, rng: np.random.Generator) -> np.ndarray:
    """The cheapest plan of the scatter, if it beats the guess by moving what training's probes do not; or the guess.

    Where the probes move everything, as in a gait, they have a slope to follow, and the scatter's best is only luck.
    """
    guess, steps = np.asarray(density.origin), np.bincount(density.timeline()[0])
    scatter = [width * _waves(len(steps), steps[0], span, rng) for width in WIDTHS for span in SPANS]
    points = np.vstack([guess, guess + np.concatenate(scatter)])
    costs = in_batches(partial(measure, density), points).costs
    if not (best := np.argmin(np.where(np.isfinite(costs), costs, np.inf))):
        return guess
    probes = guess + probe_width * rng.normal(size=(PROBES, density.size))
    states = in_batches(partial(plans_of, density), np.vstack([guess, points[best], probes]))[0].states
    moves = np.nan_to_num(np.abs(states[1:] - states[0]), nan=np.inf).max(axis=1)
    found = (moves[0] > STILL) & (np.median(moves[1:], axis=0) < UNTOUCHED * moves[0])
    return points[best] if found.any() else guess


def _waves(horizon: int, controls: int, span: float, rng: np.random.Generator) -> np.ndarray:
    """(EACH, horizon * controls), of unit spread."""
    noise = rng.normal(size=(EACH, horizon, controls))
    if span:
        noise = gaussian_filter1d(noise, span * horizon, axis=1)
    return noise.reshape(EACH, -1) / noise.std()
