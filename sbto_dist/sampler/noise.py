"""The noise schedule of the reference Brownian motion, over times from 0 to 1."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class Noise:
    """A level that goes geometrically from `first` to `last`."""

    first: float
    last: float
    scale: Array | float = 1.0
    """A factor on both."""

    def level(self, time: Array) -> Array:
        return self.scale * self.first * (self.last / self.first) ** time

    def variance(self, time: Array | float) -> Array:
        """The integral of the squared level from 0 to `time`."""
        rate = 2 * math.log(self.last / self.first)
        return (self.scale * self.first) ** 2 * (jnp.expm1(rate * time) / rate if rate else jnp.asarray(time))

    def bridge(self, start: Array, end: Array, time: Array, normal: Array) -> Array:
        """The reference process at `time` (B,), pinned at both ends (B, d), from standard normals."""
        total = self.variance(1.0)
        share = (self.variance(time) / total)[:, None]
        return start + share * (end - start) + jnp.sqrt(total * share * jnp.maximum(1 - share, 0)) * normal
