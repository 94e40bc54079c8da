"""The control and the corrector: vector fields in float32 that start at zero."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.config import SamplerConfig
from sbto_dist.sampler.noise import Noise
from sbto_dist.transcription.density import Density

TIME_KNOTS = 8
AFFINE_SPEED = 10.0
"""The affine part has few parameters for each output, so Adam needs this to move it as fast as the rest."""
LARGEST_INPUT = 10.0

Parameters = dict[str, Any]


class Field(nn.Module):
    """An MLP beside a bias and a diagonal gain, which can hold the linear drift of a Gaussian in any
    dimension, as an MLP narrower than that dimension cannot."""

    width: int
    depth: int
    gated: bool

    @nn.compact
    def __call__(self, time: Array, offset: Array, inputs: Array) -> Array:
        knots = jnp.arange(TIME_KNOTS, dtype=time.dtype)
        clock = jax.nn.softmax(-((time[:, None] * (TIME_KNOTS - 1) - knots) ** 2), axis=1)

        size = offset.shape[1]
        widths = [size, size, 1, *[self.width] * (2 * self.depth)]
        timed = nn.Dense(sum(widths), name="clock")(clock)
        bias, gain, common_gain, *tuning = jnp.split(timed, np.cumsum(widths)[:-1], axis=1)
        hidden = inputs
        for layer in range(self.depth):
            gate, shift = tuning[2 * layer : 2 * layer + 2]
            mixed = (1 + gate) * nn.Dense(self.width, name=f"hidden{layer}")(hidden) + shift
            if self.gated:
                partner = jnp.roll(mixed, 1, axis=1)
                hidden = jnp.tanh(partner) * mixed + (hidden if layer else nn.silu(mixed))
            else:
                hidden = nn.silu(mixed)
        affine = bias + (gain + common_gain) * offset
        return nn.Dense(size, name="output")(hidden) + AFFINE_SPEED * affine


class Source(NamedTuple):
    """Where paths begin, and the statistics of it by which the networks' inputs are standardised."""

    starts: Any
    jitter: Any
    """The spread of the tangent noise that is added to a start."""
    mean: Any
    """Of a point followed by its features."""
    spread: Any
    ends: Any = None
    """(N, d): the particles of the law that the control is fitted to, if there are any."""
    gradients: Any = None
    """(N, d): of the energy at those, in flat space and if it is smooth."""
    noise_scale: Any = None
    """With particles on a manifold: the factor on the noise and the drift that suits the law's width."""


class Grid(NamedTuple):
    """Each step moves by gain u(time, X) + spread N(0, I). The first, which is extra, only adds the jitter."""

    time: Array
    gain: Array
    """sigma dt."""
    spread: Array
    """sigma sqrt(dt)."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """Everything that fixes a diffusion, apart from the networks' parameters."""

    config: SamplerConfig = field(metadata={"static": True})
    density: Density
    source: Source

    @property
    def noise(self) -> Noise:
        scale = self.source.noise_scale
        return Noise(self.config.noise, self.config.final_noise, 1.0 if scale is None else scale)

    @property
    def network(self) -> Field:
        return Field(self.config.width, self.config.depth, self.config.gated)

    def step_times(self) -> Array:
        """The time that the control is given at each step: its middle."""
        return (jnp.arange(self.config.steps) + 0.5) / self.config.steps

    def step_variances(self) -> Array:
        return jnp.diff(self.noise.variance(jnp.linspace(0, 1, self.config.steps + 1)))

    def grid(self) -> Grid:
        times, variances = self.step_times(), self.step_variances()
        return Grid(
            jnp.append(0.0, times),
            jnp.append(0.0, variances / self.noise.level(times)),
            jnp.append(self.source.jitter, variances**0.5),
        )

    def inputs(self, point: Array) -> tuple[Array, Array]:
        """What a `Field` takes besides the time."""
        centred = jnp.concatenate([point, self.density.features(point)], axis=1) - self.source.mean
        standard = jnp.clip(jnp.nan_to_num(centred / self.source.spread), -LARGEST_INPUT, LARGEST_INPUT)
        return centred[:, : point.shape[1]].astype(jnp.float32), standard.astype(jnp.float32)

    def control(self, parameters: Parameters, time: Array, inputs: tuple[Array, Array]) -> Array:
        """u in dX = noise u dt + noise dW. The network gives the drift, whose size varies less with time."""
        time = time.astype(jnp.float32)
        output: Any = self.network.apply({"params": parameters}, time, *inputs)
        return output / replace(self.noise, scale=1.0).level(time)[:, None]

    def corrector(self, parameters: Parameters, inputs: tuple[Array, Array]) -> Array:
        """h, the gradient of the log of the forward potential at time 1."""
        time = jnp.ones(len(inputs[0]), jnp.float32)
        output: Any = self.network.apply({"params": parameters}, time, *inputs)
        return output / self.noise.variance(1.0).astype(jnp.float32)
