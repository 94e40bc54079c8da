"""Drawing indices by weight."""

import numpy as np
from scipy.special import softmax


def systematic(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in order. Each comes as often as its weight says, to within one."""
    places = (rng.random() + np.arange(count)) / count * (1 - 1e-12)
    return np.searchsorted(np.cumsum(softmax(log_weights)), places, side="right")
