"""Fills buffers and draws samples, one chunk at a time. Everything in and out is NumPy."""

from collections.abc import Sequence
from functools import cached_property

import jax

from sbto_dist.compiling import concatenate, in_float64
from sbto_dist.problem import Problem, Target
from sbto_dist.sampler.algorithm import Draws, algorithm_for, draw
from sbto_dist.sampler.buffer import Buffer, Paths
from sbto_dist.sampler.state import Stream, Weights, rng_for
from sbto_dist.training import schedule
from sbto_dist.training.config import Config
from sbto_dist.training.finish import Finished, assemble, finish_draws
from sbto_dist.training.result import Points, Result
from sbto_dist.training.setup import Setup, build_sampler
from sbto_dist.transcription.density import Density
from sbto_dist.transcription.transcribe import density_of


class Collector:
    """Holds no state that changes, so any copy gives the same chunk for the same arguments."""

    @in_float64
    def __init__(self, subject: Problem | Target, config: Config, setup: Setup) -> None:
        self._subject, self._config, self._setup = subject, config, setup
        self._sampler = build_sampler(subject, config, setup)
        self._algorithm = algorithm_for(self._sampler)

    def collect(self, weights: Weights, epoch: int, chunk: int) -> Buffer:
        return self.label(weights, epoch, chunk, self.diffuse(weights, epoch, chunk))

    @in_float64
    def diffuse(self, weights: Weights, epoch: int, chunk: int) -> Paths:
        """Paths under the current control: the part that runs the network at every step."""
        rng = rng_for(self._config.seed, Stream.PATHS, epoch, chunk)
        return jax.device_get(self._algorithm.rollout(self._sampler, weights, rng))

    @in_float64
    def label(self, weights: Weights, epoch: int, chunk: int, paths: Paths) -> Buffer:
        """The energy gradients of those paths, and their adjoints."""
        values = schedule.at(self._config, epoch, self._setup.warm)
        return jax.device_get(self._algorithm.label(self._sampler, weights, paths, values, chunk))

    def sample(self, weights: Weights, chunk: int) -> Finished:
        return self.finish(self.draw(weights, chunk))

    @in_float64
    def draw(self, weights: Weights, chunk: int) -> Draws:
        return draw(self._sampler, weights, rng_for(self._config.seed, Stream.DRAWS, 0, chunk))

    @in_float64
    def finish(self, draws: Draws) -> Finished:
        """Make a chunk of draws exactly feasible, and polish them if asked."""
        return finish_draws(self._sampler.density, self._exact, draws, self._config)

    @in_float64
    def assemble(self, chunks: Sequence[Finished]) -> Result | Points:
        """Join finished chunks into a result. The refinement happens here, as it needs all the samples."""
        config = self._config
        joined = jax.tree.map(lambda part: part[: config.samples], concatenate(chunks))
        return assemble(self._exact, joined, config, rng_for(config.seed, Stream.REFINEMENT))

    @cached_property
    def _exact(self) -> Density:
        """The density of the real problem, where the sampler trains on a relaxed one."""
        if not self._subject.relaxed:
            return self._sampler.density
        return density_of(self._subject, self._config.coordinates, self._setup.scales, relaxed=False)
