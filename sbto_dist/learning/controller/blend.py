"""How much of each adjoint to take, from their measured noise and agreement.

The score-function adjoint s is noisy and unbiased. The exact one e is quiet, with a bias b. Averaged over K epochs, the
error of w e + (1 - w) s is least at

    w = variance of s / (variance of s + variance of e + K b.b)

b is the part of s - e that persists from epoch to epoch, as a linear function of the controller's inputs: what e cannot
see, such as a failure or a step in the cost. Comparing s and e step by step would not do, as near an optimum that
measures only the critic's error.

A further term is for the bias of clipping e, which s is too noisy to show. It is read from the share that was clipped.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

AVERAGED_EPOCHS, MEMORY = 100, 50
"""K, and the epochs that the running means cover."""
FIRST_FEW = 10
DOUBT = 2.0
"""Only the disagreement beyond so many standard errors counts."""
TOLERATED, STEEPNESS = 0.04, 6
"""Clipping this share halves the weight. At a quarter of it the exact adjoint learns several times as fast as the other,
and at twice it leads to poor gaits, so the weight falls by a high power."""
WILD = 100.0
"""The most that an epoch can say e.e is, so that one rollout that blows up is soon forgotten."""
PROBE_EVERY = 25
"""The exact adjoint about doubles an epoch's time. Where it is the noisier, or too much of it is clipped, it is worked out only in one
epoch of so many, to be measured."""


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

    epochs: int = 0
    exact: float = 0.0
    clipped: float = 0.0
    gap: Any = 0.0
    gap_square: float = 0.0
    doubted: bool = False
    """Whether the exact adjoint has ever had less than half of the weight, after the first few epochs."""


def compared(exact: Array, score: Array, clipped: Array, inputs: Array) -> Comparison:
    """Of adjoints (steps, episodes, controls), which are zero where they are not valid."""
    inputs = jnp.concatenate([inputs, jnp.ones_like(inputs[..., :1])], axis=2)
    return Comparison(
        jnp.sum(exact**2), jnp.sum(score**2), clipped, jnp.einsum("tba,tbi->ai", score - exact, inputs)
    )


def with_epoch(mean: Agreement, chunks: list[Comparison]) -> Agreement:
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
    means = (old + rate * (new - old) for old, new in zip(mean[1:-1], latest, strict=True))
    mean = Agreement(mean.epochs + 1, *means, mean.doubted)
    return mean._replace(doubted=mean.doubted or (mean.epochs >= FIRST_FEW and exact_weight(mean) < 0.5))


def exact_weight(mean: Agreement) -> float:
    """Before any measurement it is a half."""
    if not mean.epochs:
        return 0.5
    unseen = max(np.sum(mean.gap**2) / (mean.gap_square or 1) - DOUBT**2 / min(mean.epochs, 2 * MEMORY), 0.0)
    return float(1 / (1 + mean.exact + AVERAGED_EPOCHS * unseen + (mean.clipped / TOLERATED) ** STEEPNESS))


def is_worth_it(mean: Agreement, epoch: int) -> bool:
    return (mean.clipped <= TOLERATED and mean.exact <= 1) or epoch % PROBE_EVERY == 0
