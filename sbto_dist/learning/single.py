"""The learner of one problem or `Target`: it fits the control and the corrector, by the paper's algorithms."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learning import early_stopping, schedule
from sbto_dist.learning.state import Learned, TrainingState
from sbto_dist.plan.archive import Archive, least_like
from sbto_dist.plan.finish import Finisher
from sbto_dist.sampler.algorithm import Algorithm, algorithm_for
from sbto_dist.sampler.buffer import Buffer, Paths, blank_buffer
from sbto_dist.sampler.state import Epoch, State, Stream, Weights, rng_for
from sbto_dist.transcription.plans import take

IN_THE_ENGINE = 0.2
"""The last share of the schedule is spent in MuJoCo itself, where the kernel that stands in for it lacks something."""
LOOKED_AT = 256
"""The most paths of a buffer among which the learner looks for new routes."""


class ProblemLearner(Finisher):
    """A `Learner`, whose task is a chunk's number."""

    def first(self, warm: State | None = None) -> Learned:
        state = warm or self._untrained()
        if len(state.source) != len(starts := self.setup.source.starts) or self.setup.tempered:
            state = state._replace(source=np.zeros(len(starts)))
        learned = Learned(0, self.setup, state, state.weights)
        return self.checked(learned, "warm_start") if warm else learned

    def checked(self, learned: Learned, origin: str) -> Learned:
        if jax.tree.map(np.shape, learned.sampler[:2]) != jax.tree.map(np.shape, self._untrained()[:2]):
            raise ProblemError(
                f"the networks of {origin} have another shape: the problem's sizes, sampler.width and "
                "sampler.depth must be the same"
            )
        return learned

    def tasks(self, state: TrainingState, stale: bool) -> tuple[Weights, range]:
        assert state.learned is not None
        weights = state.learned.previous if stale else state.learned.sampler.weights
        return jax.device_get(weights), range(self.config.sampler.chunks)

    @in_float64
    def diffuse(self, shared: tuple[int, Weights], task: int) -> Paths:
        """Paths under the control."""
        rng = rng_for(self.config.seed, Stream.PATHS, shared[0], task)
        return jax.device_get(self._algorithm.rollout(self.sampler, shared[1], rng))

    @in_float64
    def label(self, shared: tuple[int, Weights], task: int, paths: Paths) -> Buffer:
        """The energy gradients of those paths, and their adjoints."""
        epoch = schedule.at(self.config, shared[0], self.setup.cold)
        native = self.ladder.kind.ends_in_the_engine and epoch.progress > 1 - IN_THE_ENGINE
        sampler = self.native if native else self.sampler
        return jax.device_get(self._algorithm.label(sampler, shared[1], paths, epoch, task))

    @in_float64
    def update(self, state: TrainingState, batches: Sequence[Buffer]) -> tuple[TrainingState, dict[str, Any]]:
        old = state.learned
        assert old is not None
        buffer, epoch = concatenate(batches), schedule.at(self.config, old.epoch, self.setup.cold)
        new, losses = self._algorithm.step(self.sampler, old.sampler, epoch, buffer)
        state = state._replace(learned=Learned(old.epoch + 1, self.setup, new, old.sampler.weights))
        if self.ladder.keeps_archive:
            archive = self._with_strangers(state.archive, take(buffer, slice(LOOKED_AT)))
            state = state._replace(archive=archive)
        if self._stops_early and early_stopping.is_due(self.config, state.epoch):
            state = self.reviewed(state)
        numbers = {"dropped": np.sum(~buffer.valid), "failed_steps": np.mean(~buffer.moved)}
        if len(costs := buffer.costs[buffer.valid]):
            numbers |= {"mean_cost": costs.mean(), "median_cost": np.median(costs), "best_cost": costs.min()}
        numbers |= {f"{name}_loss": loss for name, loss in losses._asdict().items() if loss is not None}
        stage = "+".join(["adjoint"] * epoch.fit_control + ["corrector"] * epoch.fit_corrector)
        stage = "particles" if self.setup.tempered else stage
        metrics = {name: float(number) for name, number in numbers.items()}
        return state, {"stage": stage, "temperature": epoch.temperature} | metrics

    def finished(self, state: TrainingState) -> bool:
        stopped = self._stops_early and bool(state.stopping and state.stopping.stop)
        return state.learned is None or state.epoch >= self.config.epochs or stopped

    @in_float64
    def warm_up(self, state: TrainingState) -> None:
        assert state.learned is not None
        idle = Epoch(0, 0, temperature=1.0, learning_rate=0.0, fit_corrector=self.config.sampler.corrector)
        self._algorithm.step(self.sampler, state.learned.sampler, idle, blank_buffer(self.sampler))

    def reviewed(self, state: TrainingState) -> TrainingState:
        """After polishing some of the sampler's draws, or with no sampler some guesses."""
        count = -(-early_stopping.PLANS // self.config.sampler.chunk_size)
        chunks = range(count * state.epoch, count * (state.epoch + 1))
        if weights := state.learned and state.learned.sampler.weights:
            draws = {chunk: self.draw(weights, chunk, Stream.REVIEWS) for chunk in chunks}
            solved: Any = [self.finish(weights, *pair).solved for pair in draws.items()]
        else:
            solved = [self.untrained(state.archive, chunk) for chunk in chunks]
        if not (archive := self.ladder.filed(state.archive, solved := concatenate(solved))):
            return state
        stopping = early_stopping.reviewed(state.stopping, solved.outcome, archive)
        # With no guesses to compare it with, a sampler counts as the better.
        stopping = stopping._replace(trained=stopping.trained or bool(weights and not state.stopping))
        return state._replace(stopping=stopping, archive=archive)

    @property
    def _algorithm(self) -> Algorithm:
        return algorithm_for(self.sampler)

    @property
    def _stops_early(self) -> bool:
        return self.config.early_stopping and self.ladder.keeps_archive

    def _untrained(self) -> State:
        return jax.device_get(self._algorithm.init(self.sampler, rng_for(self.config.seed, Stream.NETWORKS)))

    def _with_strangers(self, archive: Archive | None, buffer: Buffer) -> Archive | None:
        """The few ends of these paths that are least like any archived plan may be on a new route."""
        plans = self.plans(buffer.points[:, -1].astype(float), self.sampler.density)[0]
        plans = take(plans, buffer.valid & np.isfinite(plans.states).all(axis=(1, 2)))
        if not len(plans.states):
            return archive
        return self.ladder.filed(archive, self.ladder.polisher.solve(least_like(plans, archive)))
