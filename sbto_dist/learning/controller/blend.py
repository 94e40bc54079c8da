"""How much of each adjoint to take, from their measured noise and agreement.

The score-function adjoint s is noisy and unbiased. The exact one e is quiet, with a bias b. Over K measurements, the
error of w e + (1 - w) s is least at

    w = variance of s / (variance of s + variance of e + K b.b)

Two measurements bound b. One is the share of e that clipping took. The other is the part of s - e that persists from
epoch to epoch, as a linear function of the controller's inputs: what e cannot see, such as a failure or a step in the
cost. Comparing s and e step by step would not do, as near an optimum that measures only the critic's error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

AVERAGED_STEPS, AVERAGED_EPOCHS = 2**14, 100
"""K for the first measurement and for the second."""
IN_DOUBT = 64
"""The first is so many times greater once the exact adjoint is doubted. Even half of it then spoils a fast gait."""
MEMORY = 50
"""The epochs that the running means cover."""
DOUBT = 2.0
"""Only the disagreement beyond so many standard errors counts."""
PROBATION = range(20, 300)
"""The exact adjoint is doubted if it has less than half of the weight in any of these epochs. A later change of course
would undo too much."""
WILD = 100.0
"""The most that an epoch can say e.e is, so that one rollout that blows up is soon forgotten."""
PROBE_EVERY = 25
"""The exact adjoint about doubles an epoch's time. Where its noise and its clipping leave it under half of the weight,
it is worked out only in one epoch of so many, to be measured."""


class Contrast(NamedTuple):
    """Of a chunk."""

    exact: Any
    score: Any
    """The sums of their squares."""
    clipped: Any
    gap: Any
    """Of s - e, summed against each input and against one."""


class Agreement(NamedTuple):
    """Running means, in which s.s is one."""

    epochs: int = 0
    exact: float = 0.0
    clipped: float = 0.0
    gap: Any = 0.0
    gap_square: float = 0.0
    doubted: bool = False
    """The exact adjoint is, from the start, if no failure ends an episode: it does not see how to get up again."""


def compared(exact: Array, score: Array, clipped: Array, inputs: Array) -> Contrast:
    """Of adjoints (steps, episodes, controls), which are zero where they are not valid."""
    inputs = jnp.concatenate([inputs, jnp.ones_like(inputs[..., :1])], axis=2)
    return Contrast(
        jnp.sum(exact**2), jnp.sum(score**2), clipped, jnp.einsum("tba,tbi->ai", score - exact, inputs)
    )


def with_epoch(mean: Agreement, chunks: list[Contrast]) -> Agreement:
    """Each epoch weighs the same, whatever the size of its adjoints."""
    exact, score, clipped, gap = (
        np.mean(np.array(part, float), axis=0) for part in zip(*chunks, strict=True)
    )
    if not 0 < score < np.inf:
        return mean
    rate = 1 / min(mean.epochs + 1, MEMORY)
    latest = exact / score, clipped, gap / np.sqrt(score), np.sum(gap**2) / score
    if not exact < WILD * score:
        latest = WILD, mean.clipped, mean.gap, mean.gap_square
    exact, clipped, gap, square = (
        old + rate * (new - old) for old, new in zip(mean[1:-1], latest, strict=True)
    )
    mean = Agreement(mean.epochs + 1, exact, clipped, gap, square, mean.doubted)
    return mean._replace(doubted=mean.doubted or (mean.epochs in PROBATION and exact_weight(mean) < 0.5))


def exact_weight(mean: Agreement) -> float:
    """Before any measurement it is a half."""
    if not mean.epochs:
        return 0.5
    persistent = np.sum(mean.gap**2) / (mean.gap_square or 1) - DOUBT**2 / min(mean.epochs, 2 * MEMORY)
    return float(1 / (1 + _own_error(mean) + AVERAGED_EPOCHS * max(persistent, 0.0)))


def is_worth_it(mean: Agreement, epoch: int) -> bool:
    return _own_error(mean) <= 1 or epoch % PROBE_EVERY == 0


def _own_error(mean: Agreement) -> float:
    return mean.exact * (1 + AVERAGED_STEPS * IN_DOUBT**mean.doubted * mean.clipped**2)
