"""A diffusion from a standard Gaussian to a law that depends on a condition: its network, and its draws.

The network predicts where a path ends, from the condition and a point on it. That is the paper's control in another
form, u = (end - X) / (sigma (1 - t)), so each step of a draw follows the Brownian bridge toward that end. Points are
whitened by the caller.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Fit

FREQUENCIES = np.array([1.0, 2.0, 4.0, 8.0], np.float32)
"""Of the waves by which the network sees each number of the condition."""
FEW = 4
"""The waves fade for a condition of more numbers than this, whose examples they would only learn by heart."""
NOISE = 0.7
"""The paper's sigma, beside the unit noise of the source."""


class Predictor(nn.Module):
    size: int
    width: int
    depth: int
    paired: bool

    @nn.compact
    def __call__(self, time: Array, point: Array, condition: Array) -> Array:
        phases = (condition[:, :, None] * FREQUENCIES).reshape(len(point), -1)
        heights = np.tile(min((FEW / condition.shape[1]) ** 2, 1.0) * FREQUENCIES**-0.5, condition.shape[1])
        clock = jnp.cos(np.pi * time[:, None] * np.arange(1, 5, dtype=np.float32))
        waves = [heights * jnp.sin(phases), heights * jnp.cos(phases)]
        inputs: list[Any] = [condition, *waves, clock, time[:, None] * point]
        hidden = nn.Dense(self.width, name="hidden0")(jnp.concatenate(inputs, axis=1))
        if self.paired:
            # It starts at zero, so the source's noise enters only as far as the ends depend on it.
            hidden += nn.Dense(self.width, use_bias=False, name="source")((1 - time[:, None]) * point)
        for layer in range(1, self.depth + 1):
            gated = nn.silu(hidden) * (1 + jnp.tanh(jnp.roll(hidden, 1, axis=1)))
            hidden += nn.Dense(self.width, name=f"hidden{layer}")(gated)
        return nn.Dense(self.size, name="output")(nn.silu(hidden))


class Crossings(NamedTuple):
    """Their two ends alone, since the bridge between them is known."""

    sources: Any
    ends: Any


@dataclass(frozen=True)
class Bridge:
    size: int
    seen: int
    """The network reads this many of a point's first entries, which are to tell the modes apart."""
    conditions: int
    width: int
    depth: int
    steps: int
    paired: bool = True
    """Whether a path's end may depend on its source point. Up to format 4 it could not."""
    residual: bool = False
    """Whether the network gives a force that bends a Gaussian law, as it did for adjoint matching up to format 4."""

    @property
    def noisy(self) -> int:
        """The entries whose noise matters."""
        return self.size if self.residual else self.seen

    def untrained(self, rng: np.random.Generator) -> Fit:
        """It predicts the mean."""
        return Fit.untrained(self._network, ((1,), (1, self.seen), (1, self.conditions)), self.depth + 1, rng)

    def predict(self, parameters: Parameters, time: Array, point: Array, condition: Array) -> Array:
        """The mean end of the paths through this point."""
        output: Any = self._network.apply({"params": parameters}, time, point[:, : self.seen], condition)
        if not self.residual:
            return output
        time = time[:, None]
        variance = (1 - time) ** 2 + NOISE**2 * time * (1 - time)
        return (time * point + variance * output) / (time**2 + variance)

    def normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For `draw`. The first of each path's is its source point."""
        return rng.standard_normal((count, self.steps, self.noisy), np.float32)

    @property
    def _network(self) -> Predictor:
        return Predictor(self.size, self.width, self.depth, self.paired)


@partial(compiled, static_argnums=(0,))
def draw(bridge: Bridge, parameters: Parameters, inputs: tuple[Array, Array]) -> Array:
    """The ends of paths, for these conditions and normals."""
    conditions, normals = inputs
    point, steps = normals[:, 0], bridge.steps
    for step in range(steps):
        end = bridge.predict(parameters, jnp.full(len(point), step / steps, jnp.float32), point, conditions)
        if (left := steps - step) > 1:
            spread = NOISE * ((left - 1) / (left * steps)) ** 0.5
            point += (end[:, : bridge.noisy] - point) / left + spread * normals[:, step + 1]
    return end
