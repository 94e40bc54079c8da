"""The networks' inputs and the critic's output are standardised by running means, so no plant needs a scale."""

import numpy as np

from sbto_dist.control.policy import Layers, Standardiser


def unit(size: int) -> Standardiser:
    return Standardiser(np.zeros(size, np.float32), np.ones(size, np.float32))


def followed(
    scales: Standardiser, values: np.ndarray, rate: float, quiet: np.ndarray | float = 1.0
) -> Standardiser:
    """Of inputs (count, size). Each is divided by `quiet` too. One that does not vary keeps a scale above zero."""
    if not len(values):
        return scales
    values, old = values.astype(float), scales.deviation.astype(float) / quiet
    shift = values.mean(axis=0) - scales.mean
    mean = scales.mean + rate * shift
    variance = (1 - rate) * (old**2 + rate * shift**2) + rate * values.var(axis=0)
    deviation = np.where(
        variance > (1e-6 * mean) ** 2 + 1e-24, np.sqrt(variance), np.maximum(np.abs(mean), old)
    )
    return Standardiser(np.float32(mean), np.float32(quiet * deviation))


def tracked(scales: Standardiser, returns: np.ndarray, rate: float) -> Standardiser:
    """Returns may shrink by orders of magnitude, so their deviation is followed geometrically."""
    if not len(returns := returns.astype(float)):
        return scales
    deviation = scales.deviation * ((returns.std() or scales.deviation) / scales.deviation) ** rate
    return Standardiser(
        np.float32(scales.mean + rate * (returns.mean() - scales.mean)), np.float32(deviation)
    )


def rescaled(layers: Layers, old: Standardiser, new: Standardiser) -> Layers:
    """A network that gives the same values, in the new scale of its output."""
    factor, last = old.deviation / new.deviation, layers["output"]
    output = {
        "kernel": factor * last["kernel"],
        "bias": factor * last["bias"] + (old.mean - new.mean) / new.deviation,
    }
    return layers | {"output": output, "direct": {"kernel": factor * layers["direct"]["kernel"]}}
