"""How much of each adjoint to take, from their measured noise and agreement.

The score-function adjoint s is noisy and unbiased. The exact one e is quiet, with a bias b. Averaged over K
measurements, the error of w e + (1 - w) s is least at

    w = 1 / (1 + K b.b / s.s)

Two measurements bound b. One is the share of e that clipping took. The other is the part of s - e that persists from
epoch to epoch, as a linear function of the controller's inputs: what e cannot see, such as a failure or a step in the
cost. Comparing s and e step by step would not do, as near an optimum that measures only the critic's error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

AVERAGED_STEPS, AVERAGED_EPOCHS = 16384, 100
"""K for the first measurement and for the second."""
MEMORY = 50
"""The epochs that the running means cover."""
DOUBT = 2.0
"""Only the disagreement beyond so many standard errors counts."""
WORTH_IT, PROBE_EVERY = 0.5, 25
"""The exact adjoint about doubles an epoch's time. If clipping leaves it less than this weight, it is worked out only
in one epoch of so many, to be measured."""


class Comparison(NamedTuple):
    """Of a chunk."""

    exact: Any
    score: Any
    """The sums of their squares."""
    clipped: Any
    gap: Any
    """Of s - e, summed against each input and against one."""


class Agreement(NamedTuple):
    """Running means, in which s.s is one."""

    count: int = 0
    exact: float = 0.0
    clipped: float = 0.0
    gap: Any = 0.0
    gap_square: float = 0.0


def compared(exact: Array, score: Array, clipped: Array, inputs: Array) -> Comparison:
    """Of adjoints (steps, episodes, controls), which are zero where they are not valid."""
    inputs = jnp.concatenate([inputs, jnp.ones_like(inputs[..., :1])], axis=2)
    return Comparison(jnp.sum(exact**2), jnp.sum(score**2), clipped, jnp.einsum("tba,tbi->ai", score - exact, inputs))


def with_epoch(mean: Agreement, chunks: list[Comparison]) -> Agreement:
    """Each epoch weighs the same, whatever the size of its adjoints."""
    exact, score, clipped, gap = (np.mean(np.array(part, float), axis=0) for part in zip(*chunks, strict=True))
    if not (np.isfinite(exact + score + clipped + gap.sum()) and score > 0):
        return mean
    latest = exact / score, clipped, gap / np.sqrt(score), np.sum(gap**2) / score
    rate = 1 / min(mean.count + 1, MEMORY)
    return Agreement(mean.count + 1, *(old + rate * (new - old) for old, new in zip(mean[1:], latest, strict=True)))


def exact_weight(mean: Agreement) -> float:
    """Before any measurement, and where the exact adjoint sees nothing, it is a half."""
    if not (mean.exact and mean.gap_square):
        return 0.5
    unseen = max(np.sum(mean.gap**2) / mean.gap_square - DOUBT**2 / min(mean.count, 2 * MEMORY), 0.0)
    return float(1 / (1 + _lost(mean) + AVERAGED_EPOCHS * unseen + FLOOR * np.sqrt(mean.exact)))

FLOOR = 0.0

def is_worth_it(mean: Agreement, epoch: int) -> bool:
    return 1 / (1 + _lost(mean)) >= WORTH_IT or epoch % PROBE_EVERY == 0


def _lost(mean: Agreement) -> float:
    return AVERAGED_STEPS * mean.clipped**2 * mean.exact
