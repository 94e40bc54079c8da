"""The learner of a family: it keeps the replay buffer, fits the sampler, and lends plans to the visits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learning.family import effort
from sbto_dist.learning.family.effort import Failures
from sbto_dist.learning.family.itinerary import Directory, Itinerary, itinerary, with_loans
from sbto_dist.learning.family.setup import first_plans
from sbto_dist.learning.family.state import FamilyState, Orders
from sbto_dist.learning.family.visits import DRAWS, Visited, Visits, retracted, visit
from sbto_dist.plan.executor import Executor, Workspace
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.result import Result
from sbto_dist.planner import Planner
from sbto_dist.propose.conditional import FamilySetup, QuerySampler
from sbto_dist.sampler import conditional
from sbto_dist.sampler.bridge import Crossings
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import take

ROUND = 64
"""An epoch has a round of `family.updates` for the work of each so many visits, however that is cut into chunks."""
HALF_LIFE = 100
"""The rounds after which the learning rate has halved. It needs no end, so a run may stop at any time."""
ENOUGH, PATIENCE, LEAST_PATIENCE = 0.98, 20, 3
"""Training that may stop does so when this share of new queries has got good draws, in this many rounds in a row, and
this many epochs."""
BATCH = 64
"""The draws in one call of the network."""
SHOWN_QUERIES = 8
"""Tried in turn for the run's own samples."""


class Proposed(NamedTuple):
    visited: np.ndarray
    """The draws for the visits, (visits, DRAWS, size)."""
    queries: np.ndarray
    """Fresh ones, each with one of the `paths`, to be retracted."""
    paths: Crossings


Guidance = tuple[Parameters, Directory]
Reported = tuple[Visited, conditional.Labelled, Itinerary]
"""By a chunk. The itinerary's arrays have a first axis of one."""


class FamilyLearner(Workspace[FamilySetup]):
    """A `Learner`, whose task is a chunk of `Visits`."""

    def __init__(self, ladder: Ladder, setup: FamilySetup) -> None:
        problem: ParametricProblem = with_integrator(ladder.subject, setup.integrator)
        super().__init__(replace(ladder, subject=problem, scales=setup.scales), setup)
        self._problem, self._sampler = problem, QuerySampler(problem, self.config, setup)
        self._latest: dict[int, Orders] = {}
        self._rounds = -(-self.config.sampler.chunks * self.config.sampler.chunk_size // ROUND)

    @classmethod
    def first(
        cls, problem: ParametricProblem, config: Config, executor: Executor | None = None
    ) -> FamilyState:
        setup, buffer = first_plans(problem, config, executor or Executor())
        learner = cls(ladder_for(problem, config), setup)
        rng = rng_for(config.seed, Stream.NETWORKS)
        sampler = conditional.init(learner._sampler.bridge, config.family.corrector, rng)
        state = FamilyState(-1, setup, sampler, buffer, None, 0, Failures())  # type: ignore[arg-type]
        return state._replace(epoch=0, previous=learner._orders(state))

    def tasks(self, state: FamilyState, stale: bool) -> tuple[Guidance, list[Visits]]:
        parameters, *arrays, costs = state.previous if stale else self._next(state)
        visits = [Visits(chunk, *parts) for chunk, parts in enumerate(zip(*arrays, strict=True))]
        return (parameters, self._directory(state, costs)), visits

    @in_float64
    def diffuse(self, shared: tuple[int, Guidance], task: Visits) -> Proposed:
        rng = rng_for(self.config.seed, Stream.PATHS, shared[0], task.chunk)
        visited, count = task.queries.repeat(DRAWS, 0), effort.retractions(self.config, task.retracting)
        # An untrained sampler's draws are in any basin, and would teach it to stay there.
        count *= shared[0] > self.config.overlap
        queries = np.vstack([visited, *(self._problem.draw(rng) for _ in range(count))])
        paths, fresh = self._sampler.paths(shared[1][0], queries, rng, BATCH), slice(len(visited), None)
        draws = paths.ends[: len(visited)].reshape(len(task.queries), DRAWS, -1)
        return Proposed(draws, queries[fresh], take(paths, fresh))

    @in_float64
    def label(self, shared: tuple[int, Guidance], task: Visits, drawn: Proposed) -> Reported:
        rng = rng_for(self.config.seed, Stream.EXPANSIONS, shared[0], task.chunk)
        visited = visit(self.ladder, self._sampler, task, drawn.visited, rng)
        retract = partial(retracted, self.ladder, self._sampler, drawn.queries)
        labelled = conditional.label(self.setup.codec.conditions(drawn.queries), drawn.paths, retract)
        return visited, labelled, self._itinerary(shared[1][1], rng)

    @in_float64
    def update(self, state: FamilyState, batches: Sequence[Reported]) -> tuple[FamilyState, dict[str, Any]]:
        own, codec, (visited, landed, ahead) = self.config.family, self.setup.codec, concatenate(batches)
        buffer = state.buffer
        if own.matching != "adjoint":
            buffer = buffer.with_visits(codec, visited.places, visited.found, own.memory)
        share = effort.retracting(self.config, state.failures)
        rng, sampler = rng_for(self.config.seed, Stream.UPDATES, state.epoch), state.sampler
        for count in range(state.epoch * self._rounds, (state.epoch + 1) * self._rounds):
            rate, weights = own.learning_rate / (1 + count / HALF_LIFE), codec.weights.astype(np.float32)
            schedule = conditional.Schedule(
                own.updates, own.batch_size, effort.anchors(self.config, share), rate, weights
            )
            sampler, losses = conditional.step(
                self._sampler.bridge, sampler, landed, partial(buffer.examples, codec), schedule, rng
            )

        solved, good = visited.solved[new := visited.places < 0], ~visited.found.missed[new]
        possible = int(np.isfinite(visited.found.costs[new, 0]).sum())
        failures = state.failures.after(possible - solved.sum(), solved.sum() - good.sum(), possible)
        idle = (state.idle + 1) * bool(good.sum() >= ENOUGH * possible > 0)
        numbers = {"solved": solved.mean(), "good": good.mean(), "queries": len(buffer.queries)}
        numbers |= {"visits": len(solved), "retracting": share, "landed": len(landed.ends)}
        numbers |= {f"{name}_loss": loss for name, loss in losses._asdict().items() if loss is not None}
        sampler = jax.device_get(sampler)
        state = FamilyState(
            state.epoch + 1, self.setup, sampler, buffer, self._next(state), idle, failures, ahead
        )
        return state, {"stage": own.matching} | {name: float(value) for name, value in numbers.items()}

    def finished(self, state: FamilyState) -> bool:
        idle = state.idle >= max(PATIENCE / self._rounds, LEAST_PATIENCE)
        return state.epoch >= self.config.epochs or (self.config.early_stopping and idle)

    def warm_up(self, state: FamilyState) -> None:
        """Its update compiles in less time than the first buffer takes."""

    def show(self, parameters: Parameters) -> Result:
        """The run's own samples are the plans for one new query."""
        planner, config = Planner(self._problem, self.config, self.setup, parameters), self.config
        rng = rng_for(config.seed, Stream.QUERIES, 1)
        for _ in range(SHOWN_QUERIES - 1):
            with suppress(ProblemError):
                return planner.answer(self._problem.draw(rng), config.samples, config.seed)
        return planner.answer(self._problem.draw(rng), config.samples, config.seed)

    def _next(self, state: FamilyState) -> Orders:
        if state.epoch not in self._latest:
            self._latest = {state.epoch: self._orders(state)}
        return self._latest[state.epoch]

    def _orders(self, state: FamilyState) -> Orders:
        config, costs = self.config, state.buffer.costs[:, 0]
        rng, chunks = rng_for(config.seed, Stream.QUERIES, 2, state.epoch + 1), config.sampler.chunks
        ahead = state.itinerary or concatenate(
            [self._itinerary(self._directory(state, costs), rng) for _ in range(chunks)]
        )
        share = effort.retracting(config, state.failures)
        arrays = with_loans(state.buffer, ahead, effort.visits(config, share), rng)
        return Orders._make([state.sampler.average, *arrays, np.full(chunks, share), costs])

    def _directory(self, state: FamilyState, costs: np.ndarray) -> Directory:
        return Directory(self.setup.codec.conditions(state.buffer.queries[: len(costs)]), costs)

    def _itinerary(self, directory: Directory, rng: np.random.Generator) -> Itinerary:
        found = itinerary(self._problem, self.setup.codec, directory, self.config.sampler.chunk_size, rng)
        return take(found, np.newaxis)
