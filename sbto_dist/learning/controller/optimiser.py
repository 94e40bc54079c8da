"""Adam, in the principal axes of each layer's gradients: SOAP (Vyas and others, 2024), which Optax lacks.

A controller's inputs are strongly correlated, and Adam alone is slow to find the differences between them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sbto_dist.control.policy import Layers

MOMENTUM, SCALE_MEMORY, AXES_MEMORY = 0.9, 0.99, 0.99
"""The share of each running mean that is kept at an update."""


class Trainee(NamedTuple):
    """A network in training. The running means have the form of its layers."""

    layers: Layers
    count: Any
    mean: Layers
    square: Layers
    """Along the axes."""
    spreads: Layers
    """For each layer, the covariances of its kernel's gradient: over the "inputs", and over the "outputs"."""
    axes: Layers
    """Their eigenvectors."""


def trainee_of(layers: Layers) -> Trainee:
    zeros = jax.tree.map(np.zeros_like, layers)
    axes = {
        name: {
            side: np.eye(size, dtype=np.float32)
            for side, size in zip(("inputs", "outputs"), layer["kernel"].shape, strict=True)
        }
        for name, layer in layers.items()
    }
    return Trainee(layers, np.zeros((), np.float32), zeros, zeros, jax.tree.map(np.zeros_like, axes), axes)


def descended(trainee: Trainee, gradient: Layers, rates: dict[str, Array]) -> Trainee:
    """With a rate for each layer. A gradient that is not finite is taken for zero."""
    length, count = optax.tree.norm(gradient), trainee.count + 1
    gradient = jax.tree.map(
        lambda part: jnp.where(jnp.isfinite(length), part / jnp.maximum(length, 1.0), 0.0), gradient
    )
    mean = optax.tree.update_moment(gradient, trainee.mean, MOMENTUM, 1)
    square = optax.tree.update_moment(_turned(gradient, trainee.axes), trainee.square, SCALE_MEMORY, 2)
    unbiased = jnp.sqrt(1 - SCALE_MEMORY**count) / (1 - MOMENTUM**count)
    steps = jax.tree.map(
        lambda m, v: unbiased * m / (jnp.sqrt(v) + 1e-9), _turned(mean, trainee.axes), square
    )
    steps = _turned(steps, jax.tree.map(jnp.transpose, trainee.axes))
    layers = {
        name: optax.tree.add_scale(trainee.layers[name], -rates[name], step) for name, step in steps.items()
    }
    kernels = {name: layer["kernel"] for name, layer in gradient.items()}
    spreads = {
        name: {"inputs": kernel @ kernel.T, "outputs": kernel.T @ kernel} for name, kernel in kernels.items()
    }
    return Trainee(
        layers,
        count,
        mean,
        square,
        optax.tree.update_moment(spreads, trainee.spreads, AXES_MEMORY, 1),
        trainee.axes,
    )


def realigned(trainee: Trainee) -> Trainee:
    """With axes for the gradients as they are now. The mean squares are carried over to those."""
    axes = jax.tree.map(lambda spread: jnp.linalg.eigh(spread)[1], trainee.spreads)
    axes = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new).all(), new, old), axes, trainee.axes)
    shares = jax.tree.map(lambda old, new: (old.T @ new) ** 2, trainee.axes, axes)
    return trainee._replace(square=_turned(trainee.square, shares), axes=axes)


def _turned(layers: Layers, axes: Layers) -> Layers:
    return {
        name: layer | {"kernel": axes[name]["inputs"].T @ layer["kernel"] @ axes[name]["outputs"]}
        for name, layer in layers.items()
    }
