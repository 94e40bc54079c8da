"""The smooth map from unsquashed controls, which are free, to physical ones, which keep their bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Sides = tuple[tuple[bool, bool], ...]
"""For each control, whether it has a lower and an upper bound."""

EDGE = 1e-3
"""A guess on or past a bound is moved this far inside, in half-widths, to be unsquashed."""


def squash(sides: Sides, low: Array, high: Array, raw: Array) -> Array:
    """Tanh between two bounds, softplus from one. `raw` is (m,)."""
    controls = []
    for i, side in enumerate(sides):
        match side:
            case (True, True):
                controls.append((high[i] + low[i]) / 2 + (high[i] - low[i]) / 2 * jnp.tanh(raw[i]))
            case (True, False):
                controls.append(low[i] + jax.nn.softplus(raw[i]))
            case (False, True):
                controls.append(high[i] - jax.nn.softplus(-raw[i]))
            case _:
                controls.append(raw[i])
    return jnp.stack(controls)


def squashed(low: np.ndarray, high: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """`squash` in NumPy, for (..., m) controls."""
    controls = np.array(raw)
    for i, (a, b) in enumerate(zip(low, high, strict=True)):
        if np.isfinite(a) and np.isfinite(b):
            controls[..., i] = (b + a) / 2 + (b - a) / 2 * np.tanh(raw[..., i])
        elif np.isfinite(a):
            controls[..., i] = a + np.logaddexp(0, raw[..., i])
        elif np.isfinite(b):
            controls[..., i] = b - np.logaddexp(0, -raw[..., i])
    return controls


def unsquash(low: np.ndarray, high: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The inverse of `squash`, for (..., m) controls."""
    raw = np.array(controls, dtype=float)
    for i, (a, b) in enumerate(zip(low, high, strict=True)):
        u = controls[..., i]
        if a == b:
            raw[..., i] = 0.0
        elif np.isfinite(a) and np.isfinite(b):
            raw[..., i] = np.arctanh(np.clip((2 * u - a - b) / (b - a), EDGE - 1, 1 - EDGE))
        elif np.isfinite(a):
            raw[..., i] = _inverse_softplus(u - a)
        elif np.isfinite(b):
            raw[..., i] = -_inverse_softplus(b - u)
    return raw


def _inverse_softplus(gap: np.ndarray) -> np.ndarray:
    gap = np.maximum(gap, EDGE)
    return gap + np.log(-np.expm1(-gap))
