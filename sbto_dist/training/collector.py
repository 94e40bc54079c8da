"""Fills buffers and draws samples, one chunk at a time. Everything in and out is NumPy."""

from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.finish.assemble import assemble, finish_draws
from sbto_dist.finish.result import Points, Result
from sbto_dist.problem import Problem, Target
from sbto_dist.problem.density import Density
from sbto_dist.problem.starts import density_of
from sbto_dist.sampler.adjoint import label
from sbto_dist.sampler.balance import pruned
from sbto_dist.sampler.diffusion import Paths, diffuse
from sbto_dist.training import schedule
from sbto_dist.training.config import Config
from sbto_dist.training.setup import Stream, Tree, build_sampler, in_float64, rng_for


class Collector:
    """Holds no state that changes, so any copy gives the same chunk for the same arguments."""

    @in_float64
    def __init__(self, subject: Problem | Target, config: Config, setup: Tree) -> None:
        self._subject, self._config, self._setup = subject, config, setup
        self._sampler = build_sampler(subject, config, setup)

    def collect(self, weights: Tree, epoch: int, chunk: int) -> Tree:
        return self.label(weights, epoch, chunk, self.diffuse(weights, epoch, chunk))

    @in_float64
    def diffuse(self, weights: Tree, epoch: int, chunk: int) -> Tree:
        """Paths under the current control: the part that runs the network at every step."""
        rng = rng_for(self._config.seed, Stream.PATHS, epoch, chunk)
        return jax.device_get(diffuse(self._sampler, weights, rng)._asdict())

    @in_float64
    def label(self, weights: Tree, epoch: int, chunk: int, paths: Tree) -> Tree:
        """The energy gradients of those paths, and their adjoints."""
        temperature = schedule.temperature(self._config, epoch, bool(self._setup["warm"]))
        progress, rng = (
            schedule.progress(self._config, epoch),
            rng_for(self._config.seed, Stream.LABELS, epoch, chunk),
        )
        buffer = label(self._sampler, weights, Paths(**paths), temperature, progress, rng)
        return jax.device_get(buffer._asdict())

    def sample(self, weights: Tree, chunk: int) -> Tree:
        return self.finish(self.draw(weights, chunk))

    @in_float64
    def draw(self, weights: Tree, chunk: int) -> Tree:
        """A chunk of final samples, with the source points that they came from."""
        rng = rng_for(self._config.seed, Stream.DRAWS, 0, chunk)
        weights = weights | {"source": pruned(weights["source"])}
        points = np.asarray(diffuse(self._sampler, weights, rng).points)
        if self._config.sampler.balance:
            # The starts were taken in order, and the last chunk is cut short.
            points = rng.permutation(points)
        return {"sources": points[:, 0], "points": points[:, -1]}

    @in_float64
    def finish(self, draws: Tree) -> Tree:
        """Make a chunk of draws exactly feasible, and polish them if asked."""
        sources, points, config = jnp.asarray(draws["sources"]), jnp.asarray(draws["points"]), self._config
        return finish_draws(
            self._sampler.density, self._exact, sources, points, config.finish, config.finishing
        )

    @in_float64
    def assemble(self, chunks: Sequence[Tree]) -> Result | Points:
        """Join finished chunks into a result. The refinement happens here, as it needs all the samples."""
        config = self._config
        joined = jax.tree.map(lambda *parts: np.concatenate(parts)[: config.samples], *chunks)
        rng = rng_for(config.seed, Stream.REFINEMENT)
        return assemble(self._exact, joined, config.finish, config.finishing, config.temperature, rng)

    @cached_property
    def _exact(self) -> Density:
        """The density of the real problem, where the sampler trains on a relaxed one."""
        if isinstance(self._subject, Target) or not self._subject.relaxed:
            return self._sampler.density
        return density_of(self._subject, self._config.coordinates, self._setup["scales"], relaxed=False)
