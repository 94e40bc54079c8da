"""A Schrödinger bridge from a standard Gaussian to a law that depends on a condition.

The network predicts where a path ends, from the condition and a point on it. Each step of a draw then follows
the Brownian bridge toward that end. It is fitted either by bridge matching, to ends that are given, or by adjoint
matching, to the gradient of an energy at the ends that it draws itself. Points are whitened by the caller.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.regression import ADAM
from sbto_dist.sampler.state import Fit

FREQUENCIES = np.array([1.0, 2.0, 4.0, 8.0], np.float32)
"""Of the waves by which the network sees each number of the condition."""
FEW = 4
"""The waves fade for a condition of more numbers than this, whose examples they would only learn by heart."""
NOISE = 0.7
"""The Brownian bridge's, beside the unit noise of the source."""
WEIGHT_DECAY = 0.02
AVERAGING = 0.995
"""What the averaged parameters, which make the draws, keep of themselves in an update."""


class Predictor(nn.Module):
    size: int
    width: int
    depth: int

    @nn.compact
    def __call__(self, time: Array, point: Array, condition: Array) -> Array:
        phases = (condition[:, :, None] * FREQUENCIES).reshape(len(point), -1)
        heights = np.tile(min((FEW / condition.shape[1]) ** 2, 1.0) * FREQUENCIES**-0.5, condition.shape[1])
        clock = jnp.cos(np.pi * time[:, None] * np.arange(1, 5, dtype=np.float32))
        waves = [heights * jnp.sin(phases), heights * jnp.cos(phases)]
        inputs: list[Any] = [condition, *waves, clock, time[:, None] * point]
        hidden = nn.Dense(self.width, name="hidden0")(jnp.concatenate(inputs, axis=1))
        for layer in range(1, self.depth + 1):
            gated = nn.silu(hidden) * (1 + jnp.tanh(jnp.roll(hidden, 1, axis=1)))
            hidden += nn.Dense(self.width, name=f"hidden{layer}")(gated)
        return nn.Dense(self.size, name="output")(nn.silu(hidden))


class Examples(NamedTuple):
    """Minibatches, stacked."""

    conditions: Any
    ends: Any
    forces: Any
    """For adjoint matching: minus the gradient, at each end, of the energy less the Gaussian's. Otherwise None."""
    times: Any
    normals: Any


@dataclass(frozen=True)
class Bridge:
    size: int
    seen: int
    """The network reads this many of a point's first entries, which are to tell the modes apart."""
    conditions: int
    width: int
    depth: int
    steps: int
    adjoint: bool

    @property
    def noisy(self) -> int:
        """The entries whose noise matters."""
        return self.size if self.adjoint else self.seen

    def untrained(self, rng: np.random.Generator) -> Fit:
        """It predicts the mean."""
        shapes = (1,), (1, self.seen), (1, self.conditions)
        return Fit.untrained(Predictor(self.size, self.width, self.depth), shapes, self.depth + 1, rng)

    def predict(self, parameters: Parameters, time: Array, point: Array, condition: Array) -> Array:
        """The mean end of the paths through this point."""
        network = Predictor(self.size, self.width, self.depth)
        output: Any = network.apply({"params": parameters}, time, point[:, : self.seen], condition)
        if not self.adjoint:
            return output
        # This is exact for a Gaussian law, and the output is the mean force that bends it.
        time, variance = time[:, None], _variance(time[:, None])
        return (time * point + variance * output) / (time**2 + variance)

    def normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For `draw`."""
        return rng.standard_normal((count, self.steps, self.noisy), np.float32)


def _variance(time: Array) -> Array:
    """Of a path's point, given its end."""
    return (1 - time) ** 2 + NOISE**2 * time * (1 - time)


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


@partial(compiled, static_argnums=(0,))
def fit(
    bridge: Bridge, state: tuple[Fit, Parameters], examples: Examples, weights: Array, rate: Array
) -> tuple[tuple[Fit, Parameters], Array]:
    """The network in training and its running average, after an update on each minibatch; and the mean loss.

    `weights` are those of the entries' squared errors.
    """

    def loss(parameters: Parameters, batch: Examples) -> Array:
        time, variance = batch.times[:, None], _variance(batch.times[:, None])
        point = time * batch.ends[:, : bridge.noisy] + variance**0.5 * batch.normals
        target = batch.ends
        if bridge.adjoint:
            target = (time * point + variance * batch.forces) / (time**2 + variance)
        errors = (bridge.predict(parameters, batch.times, point, batch.conditions) - target) ** 2
        return jnp.mean(errors @ weights)

    def update(state: tuple[Fit, Parameters], batch: Examples) -> tuple[tuple[Fit, Parameters], Array]:
        (parameters, optimiser), average = state
        value, gradient = jax.value_and_grad(loss)(parameters, batch)
        direction, optimiser = ADAM.update(gradient, optimiser)
        parameters = jax.tree.map(lambda p, d: p - rate * (d + WEIGHT_DECAY * p), parameters, direction)
        kept = jnp.minimum(AVERAGING, optimiser.count / (optimiser.count + 9)).astype(jnp.float32)
        average = jax.tree.map(lambda a, p: kept * a + (1 - kept) * p, average, parameters)
        return (Fit(parameters, optimiser), average), value

    state, values = jax.lax.scan(update, state, examples)
    return state, values.mean()
