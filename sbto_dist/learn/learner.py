"""Fits the control and the corrector to buffers."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learn import schedule
from sbto_dist.learn.state import Learned
from sbto_dist.problem import Problem, Target
from sbto_dist.propose.source import Setup, build_sampler
from sbto_dist.sampler.algorithm import algorithm_for
from sbto_dist.sampler.buffer import Buffer, blank_buffer
from sbto_dist.sampler.state import Epoch, State, Stream, Weights, rng_for


class Learner:
    """Holds a run's `state`, and steps it. Buffers and weights are NumPy."""

    @in_float64
    def __init__(
        self, subject: Problem | Target, config: Config, setup: Setup, warm: State | None = None
    ) -> None:
        self._config, self._sampler = config, build_sampler(subject, config, setup)
        self._algorithm = algorithm_for(self._sampler)
        first = self._algorithm.init(self._sampler, rng_for(config.seed, Stream.NETWORKS))
        if warm is not None:
            first = _in_place_of(first, warm, "warm_start")
        self.state = Learned(0, setup, first, jax.device_get(first.weights), {})

    @in_float64
    def update(self, epoch: int, chunks: Sequence[Buffer]) -> dict[str, float]:
        """Learn from the buffer of `epoch`. A repeat of the latest call changes nothing."""
        old = self.state
        if epoch == old.epoch - 1:
            return dict(old.metrics)
        if epoch != old.epoch:
            raise ValueError(f"the learner expects epoch {old.epoch}, not {epoch}")
        buffer, values = concatenate(chunks), schedule.at(self._config, epoch, old.setup.warm)
        new, losses = self._algorithm.step(self._sampler, old.sampler, values, buffer)
        metrics = _describe(buffer) | {"temperature": values.temperature}
        metrics |= {
            f"{name}_loss": float(loss) for name, loss in losses._asdict().items() if loss is not None
        }
        self.state = Learned(epoch + 1, old.setup, new, self.weights(), metrics)
        return dict(metrics)

    def weights(self) -> Weights:
        return jax.device_get(self.state.sampler.weights)

    @in_float64
    def compile(self) -> None:
        """Compile the updates ahead of the first buffer, while the workers are busy making it."""
        idle = Epoch(0, 0, temperature=1.0, learning_rate=0.0, fit_corrector=self._config.sampler.corrector)
        self._algorithm.step(self._sampler, self.state.sampler, idle, blank_buffer(self._sampler))

    @in_float64
    def restore(self, state: Learned) -> None:
        self.state = state._replace(sampler=_in_place_of(self.state.sampler, state.sampler, "the checkpoint"))


def _in_place_of(own: State, other: State, origin: str) -> State:
    fits = other.control, other.corrector
    if jax.tree.map(np.shape, fits) != jax.tree.map(np.shape, (own.control, own.corrector)):
        raise ProblemError(
            f"the networks of {origin} have another shape: the problem's sizes, sampler.width and "
            "sampler.depth must be the same"
        )
    control, corrector = jax.device_put(fits)
    return State(control, corrector, other.source)


def _describe(buffer: Buffer) -> dict[str, float]:
    costs = buffer.costs[buffer.valid]
    metrics: dict[str, Any] = {"dropped": np.sum(~buffer.valid), "failed_steps": np.mean(~buffer.moved)}
    if costs.size:
        metrics |= {"mean_cost": costs.mean(), "median_cost": np.median(costs), "best_cost": costs.min()}
    return {name: float(value) for name, value in metrics.items()}
