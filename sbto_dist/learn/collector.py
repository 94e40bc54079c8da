"""Fills buffers and draws samples, one chunk at a time. Everything in and out is NumPy."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import concatenate, in_batches, in_float64
from sbto_dist.learn import schedule
from sbto_dist.plan.archive import Archive, least_like, with_routes
from sbto_dist.plan.finish import Finished, finish_draws, polish_the_cheapest
from sbto_dist.plan.polisher import Polisher, polisher_for
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.search import Finding, Round
from sbto_dist.plan.verify import plans_result, points_result, refined
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.source import Setup, build_sampler
from sbto_dist.sampler.algorithm import Draws, algorithm_for, draw
from sbto_dist.sampler.buffer import Buffer, Paths
from sbto_dist.sampler.networks import Sampler
from sbto_dist.sampler.state import Stream, Weights, rng_for
from sbto_dist.transcription.model import engine_of, is_rough, without_stand_in
from sbto_dist.transcription.parameters import as_plans
from sbto_dist.transcription.plans import Plans, take
from sbto_dist.transcription.trajectory_density import plans_of
from sbto_dist.transcription.transcribe import density_of

IN_THE_ENGINE = 0.2
"""The last share of the schedule is spent in MuJoCo itself, where the kernel that stands in for it lacks something."""
LOOKED_AT = 256
"""The most paths of a buffer among which the learner looks for new routes."""
POLISHED_CHUNKS = 2
"""Of a rough problem's samples. Only the cheapest draw of each is polished."""


class Collector:
    """Holds no state that changes, so any copy gives the same chunk for the same arguments."""

    def __init__(
        self, subject: Problem | Target, config: Config, setup: Setup | None, polisher: Polisher | None = None
    ) -> None:
        """Without a `setup` there is no sampler, and plans come from the polisher's own guesses."""
        self._subject, self._config, self._given = subject, config, setup
        self.polisher = polisher or in_float64(polisher_for)(subject, config)

    def explore(self, at: Round, chunk: int) -> Finding:
        """One sweep of the search, polished."""
        return self._scout.explore(at, chunk)

    def collect(self, weights: Weights, epoch: int, chunk: int) -> Buffer:
        return self.label(weights, epoch, chunk, self.diffuse(weights, epoch, chunk))

    @in_float64
    def diffuse(self, weights: Weights, epoch: int, chunk: int) -> Paths:
        """Paths under the current control: the part that runs the network at every step."""
        rng = rng_for(self._config.seed, Stream.PATHS, epoch, chunk)
        return jax.device_get(algorithm_for(self._sampler).rollout(self._sampler, weights, rng))

    @in_float64
    def label(self, weights: Weights, epoch: int, chunk: int, paths: Paths) -> Buffer:
        """The energy gradients of those paths, and their adjoints."""
        values = schedule.at(self._config, epoch, self._setup.warm)
        engine, late = engine_of(self._subject), values.progress > 1 - IN_THE_ENGINE
        sampler = (
            self._native if late and engine and engine.partial and is_rough(self._subject) else self._sampler
        )
        return jax.device_get(algorithm_for(sampler).label(sampler, weights, paths, values, chunk))

    @in_float64
    def sample(self, weights: Weights | None, chunk: int, archive: Archive | None = None) -> Finished:
        if weights is not None:
            return self.finish(chunk, self.draw(weights, chunk))
        assert self.polisher is not None
        return Finished.of_guesses(self.polisher.untrained(chunk, self._config.sampler.chunk_size, archive))

    @in_float64
    def draw(self, weights: Weights, chunk: int, stream: Stream = Stream.DRAWS) -> Draws:
        return draw(self._sampler, weights, rng_for(self._config.seed, stream, 0, chunk))

    @in_float64
    def finish(self, chunk: int, draws: Draws) -> Finished:
        """Make a chunk of draws exactly feasible, and polish them if asked."""
        config, polisher = self._config, self.polisher
        lbfgs, rough = config.finish == "polish" and not polisher, is_rough(self._subject)
        finished = finish_draws(self._sampler.density, self._exact, draws, config, lbfgs and not rough)
        if lbfgs and rough and chunk < POLISHED_CHUNKS:
            return polish_the_cheapest(self._native.density, finished, config)
        if polisher is None:
            return finished
        trajectories, measures = jax.device_get(plans_of(self._exact, finished.points))
        costs = np.where(measures.feasible, measures.costs, np.inf)
        solved = polisher.polish(as_plans(polisher.problem, trajectories), costs, chunk)
        return finished._replace(converged=solved.outcome.converged, solved=solved)

    @in_float64
    def assemble(self, chunks: Sequence[Finished], archive: Archive | None = None) -> Result | Points:
        """Join finished chunks into a result. The refinement happens here, as it needs all the samples.

        Each route of the `archive` gets a place among polished samples.
        """
        config, draws = self._config, take(concatenate(chunks), slice(self._config.samples))
        diagnostics: dict[str, Any] = {"finish": config.finish, "warnings": []}
        if (count := len(draws.converged)) < config.samples:
            diagnostics["warnings"].append(f"the time ran out after {count} of {config.samples} samples")
        if config.finish == "refine":
            draws, notes = refined(self._exact, draws, config, rng_for(config.seed, Stream.REFINEMENT))
            diagnostics |= notes | {"warnings": diagnostics["warnings"] + notes.get("warnings", [])}
        if isinstance(self._subject, Target):
            return points_result(self._exact, draws, diagnostics)
        if self.polisher is not None and draws.solved is not None:
            solved = draws.solved
            if archive := self.polisher.filed(archive, solved):
                solved = with_routes(solved, archive, config.finishing.tolerance)
            draws = draws._replace(solved=solved, converged=solved.outcome.converged)
        density = None if draws.points is None else self._exact
        return plans_result(self._subject, density, draws, diagnostics, config.temperature)

    @property
    def _setup(self) -> Setup:
        assert self._given is not None
        return self._given

    @in_float64
    def strangers(self, chunks: Sequence[Buffer], archive: Archive | None) -> Plans | None:
        """The few ends of these paths that are least like any archived plan."""
        assert self.polisher is not None
        ends, size = partial(plans_of, self._sampler.density), self._config.sampler.chunk_size
        buffer = concatenate(chunks[: -(-LOOKED_AT // size)])
        trajectories = in_batches(ends, buffer.points[:, -1].astype(float), size)[0]
        plans = as_plans(self.polisher.problem, trajectories)
        plans = take(plans, buffer.valid & np.isfinite(plans.states).all(axis=(1, 2)))
        return least_like(plans, archive) if len(plans.states) else None

    @cached_property
    def _scout(self) -> Polisher:
        """A run that polishes nothing may still search for its starts."""
        assert isinstance(self._subject, Problem)
        return self.polisher or Polisher(self._subject, self._config)

    @cached_property
    def _sampler(self) -> Sampler:
        return build_sampler(self._subject, self._config, self._setup)

    @cached_property
    def _native(self) -> Sampler:
        """On MuJoCo's own engine."""
        assert isinstance(self._subject, Problem)
        return build_sampler(without_stand_in(self._subject), self._config, self._setup)

    @cached_property
    def _exact(self) -> Any:
        """The density of the real problem, where the sampler trains on a relaxed one."""
        if not self._subject.relaxed:
            return self._sampler.density
        return density_of(self._subject, self._config.coordinates, self._setup.scales, relaxed=False)
