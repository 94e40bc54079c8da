"""Keeping every cheap route alive in training.

A gradient says nothing of how mass should be split between routes that a ridge separates, so their
shares drift with the optimiser's noise until some die out. Here each path is scored by how cheap it is
and how few others go its way. The score sets how often the path is learned from, and moves the weight
of the start that it came from. Scores are equal when routes have the shares exp(-cost / tolerance).
"""

import numpy as np
from scipy.special import softmax

from sbto_dist.config import SamplerConfig
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.resampling import systematic
from sbto_dist.sampler.state import Epoch

MOST_NEIGHBOURS = 64
REACH = 0.45
"""Paths go the same way if they are closer than this share of the median distance between paths."""
COST_RANGE = (-2.0, 8.0)
"""In tolerances from the lower quartile. It keeps one very cheap path from taking all the weight."""
FORGETTING = 0.1
"""A start's log weight settles at its paths' mean score over this."""


def choose_starts(config: SamplerConfig, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The start of each path in a chunk: by weight, or without balancing at random."""
    if config.balance:
        return systematic(log_weights, config.chunk_size, rng)
    return rng.integers(len(log_weights), size=config.chunk_size)


def rebalance(
    config: SamplerConfig, log_weights: np.ndarray, buffer: Buffer, epoch: Epoch
) -> tuple[np.ndarray, np.ndarray | None]:
    """The log weights of the starts after this buffer, and those of its paths, or None if they count alike."""
    if not config.balance:
        return log_weights, None
    scores = advantages(buffer, config.balance_temperature_ratio * epoch.temperature)
    rate = config.balance * epoch.learning_rate / config.learning_rate
    return reweigh(log_weights, buffer, scores, rate), np.where(buffer.valid, scores, scores.min() - 50)


def advantages(buffer: Buffer, tolerance: float) -> np.ndarray:
    """(B,), centred: the log of the share that a path's route deserves, over the share that it has."""
    scores, costs = np.zeros(len(buffer.costs)), buffer.costs[buffer.valid]
    if len(costs) > 1:
        lowest, quartile, median = np.quantile(costs, [0.1, 0.25, 0.5])
        # Costs that differ by no more than the cheap paths' own scatter do not tell routes apart.
        excess = np.clip((costs - quartile) / max(tolerance, median - lowest), *COST_RANGE)
        penalty = excess + np.log(crowding(np.asarray(buffer.outlines[buffer.valid])))
        scores[buffer.valid] = penalty.mean() - penalty
    return scores


def crowding(outlines: np.ndarray) -> np.ndarray:
    """How many of these outlines (B, P, n) go the way of each, itself included, at whatever pace."""
    outlines = np.clip(np.nan_to_num(outlines), -1e15, 1e15)
    outlines = (outlines - outlines.mean(axis=(0, 1))) / (outlines.std(axis=(0, 1)) + 1e-12)
    neighbours = np.arange(0, len(outlines), -(-len(outlines) // MOST_NEIGHBOURS))
    distances = np.stack([_squared_hausdorff(outlines[index], outlines) for index in neighbours])
    near = np.exp(-((distances / (REACH**2 * np.median(distances) + 1e-6)) ** 2))
    near[np.arange(len(neighbours)), neighbours] = 0
    return 1 + near.sum(axis=0)


def reweigh(log_weights: np.ndarray, buffer: Buffer, scores: np.ndarray, rate: float) -> np.ndarray:
    """The log weights of the starts, after one step towards those whose paths scored well."""
    origins, count = np.asarray(buffer.origins), len(log_weights)
    steps = np.bincount(origins, scores - FORGETTING * log_weights[origins], count)
    return log_weights + rate * steps / (np.bincount(origins, minlength=count) + 1)


def pruned(log_weights: np.ndarray) -> np.ndarray:
    """The weights for the final draws, without the starts that have lost over half their even share.

    A start loses weight only when it is tried, so training alone leaves a few percent on poor ones.
    """
    return np.where(softmax(log_weights) < 0.5 / len(log_weights), -np.inf, log_weights)


def _squared_hausdorff(one: np.ndarray, many: np.ndarray) -> np.ndarray:
    points = many.swapaxes(0, 1).reshape(-1, many.shape[2])
    squares = np.sum(one**2, axis=1)[:, None] - 2 * one @ points.T + np.einsum("ij,ij->i", points, points)
    squares = squares.reshape(len(one), len(one), len(many))
    return np.maximum(squares.min(axis=0), squares.min(axis=1)).max(axis=0)
