"""The learner of a family: it keeps the replay buffer, fits the sampler, and says which queries to visit next."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learning.family import effort
from sbto_dist.learning.family.effort import Failures
from sbto_dist.learning.family.replay_buffer import NEIGHBOURS, ReplayBuffer
from sbto_dist.learning.family.setup import first_plans
from sbto_dist.learning.family.state import FamilyState, Orders
from sbto_dist.learning.family.visits import BORROWED, DRAWS, Visited, Visits, retracted, visit
from sbto_dist.plan.executor import Workspace
from sbto_dist.plan.planner import Planner
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.propose.conditional import FamilySetup, Proposer
from sbto_dist.sampler import conditional
from sbto_dist.sampler.bridge import Crossings
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import take

REVISITS, LINE_UP = 0.25, 6
"""This share of the visits goes to stored queries, each the one of so many that costs most beside its neighbours."""
HALF_LIFE = 100
"""The epochs after which the learning rate has halved. It needs no end, so a run may stop at any time."""
ENOUGH, PATIENCE = 0.98, 20
"""Training that may stop does so when this share of new queries has got good draws, in this many epochs in a row."""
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


class FamilyLearner(Workspace[FamilySetup]):
    """A `Learner`, whose task is a chunk of `Visits`."""

    def __init__(self, polisher: Polisher, setup: FamilySetup) -> None:
        problem: ParametricProblem = with_integrator(polisher.subject, setup.integrator)
        super().__init__(Polisher(problem, polisher.config, setup.scales), setup)
        self._problem, self._proposer = problem, Proposer(problem, self.config, setup)
        self._latest: dict[int, Orders] = {}
        self._neighbours: np.ndarray | None = None

    @classmethod
    def first(cls, problem: ParametricProblem, config: Config) -> FamilyState:
        setup, buffer = first_plans(problem, config)
        learner = cls(Polisher(problem, config), setup)
        rng = rng_for(config.seed, Stream.NETWORKS)
        sampler = conditional.init(learner._proposer.bridge, config.family.corrector, rng)
        previous = learner._orders(buffer, sampler.average, Failures(), -1)
        return FamilyState(0, setup, sampler, buffer, previous, 0, Failures())

    def tasks(self, state: FamilyState, stale: bool) -> tuple[Parameters, list[Visits]]:
        parameters, *arrays = state.previous if stale else self._next(state)
        return parameters, [Visits(chunk, *parts) for chunk, parts in enumerate(zip(*arrays, strict=True))]

    @in_float64
    def diffuse(self, shared: tuple[int, Parameters], task: Visits) -> Proposed:
        rng = rng_for(self.config.seed, Stream.PATHS, shared[0], task.chunk)
        visited, count = task.queries.repeat(DRAWS, 0), effort.retractions(self.config, task.retracting)
        # An untrained sampler's draws are in any basin, and would teach it to stay there.
        count *= shared[0] > self.config.overlap
        queries = np.vstack([visited, *(self._problem.draw(rng) for _ in range(count))])
        paths, fresh = self._proposer.paths(shared[1], queries, rng, BATCH), slice(len(visited), None)
        draws = paths.ends[: len(visited)].reshape(len(task.queries), DRAWS, -1)
        return Proposed(draws, queries[fresh], take(paths, fresh))

    @in_float64
    def label(
        self, shared: tuple[int, Parameters], task: Visits, drawn: Proposed
    ) -> tuple[Visited, conditional.Labelled]:
        rng = rng_for(self.config.seed, Stream.EXPANSIONS, shared[0], task.chunk)
        visited = visit(self.polisher, self._proposer, task, drawn.visited, rng)
        retract = partial(retracted, self.polisher, self._proposer, drawn.queries)
        labelled = conditional.label(self.setup.codec.conditions(drawn.queries), drawn.paths, retract)
        return visited, labelled

    @in_float64
    def update(
        self, state: FamilyState, batches: Sequence[tuple[Visited, conditional.Labelled]]
    ) -> tuple[FamilyState, dict[str, Any]]:
        own, codec, (visited, landed) = self.config.family, self.setup.codec, concatenate(batches)
        buffer = state.buffer
        if own.matching != "adjoint":
            buffer = buffer.with_visits(codec, visited.places, visited.found, own.memory)
        share, rate = (
            effort.retracting(self.config, state.failures),
            own.learning_rate / (1 + state.epoch / HALF_LIFE),
        )
        anchors = effort.anchors(self.config, share)
        schedule = conditional.Schedule(
            own.updates, own.batch_size, anchors, rate, codec.weights.astype(np.float32)
        )
        rng, examples = (
            rng_for(self.config.seed, Stream.UPDATES, state.epoch),
            partial(buffer.examples, codec),
        )
        sampler, losses = conditional.step(
            self._proposer.bridge, state.sampler, landed, examples, schedule, rng
        )

        solved, good = visited.solved[new := visited.places < 0], ~visited.found.missed[new]
        possible = int(np.isfinite(visited.found.costs[new, 0]).sum())
        failures = state.failures.after(possible - solved.sum(), solved.sum() - good.sum(), possible)
        idle = (state.idle + 1) * bool(good.sum() >= ENOUGH * possible > 0)
        numbers = {"solved": solved.mean(), "good": good.mean(), "queries": len(buffer.queries)}
        numbers |= {"visits": len(solved), "retracting": share, "landed": len(landed.ends)}
        numbers |= {f"{name}_loss": loss for name, loss in losses._asdict().items() if loss is not None}
        sampler = jax.device_get(sampler)
        state = FamilyState(state.epoch + 1, self.setup, sampler, buffer, self._next(state), idle, failures)
        return state, {"stage": own.matching} | {name: float(value) for name, value in numbers.items()}

    def finished(self, state: FamilyState) -> bool:
        return state.epoch >= self.config.epochs or (self.config.early_stopping and state.idle >= PATIENCE)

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

    def answer(self, shared: tuple[Parameters, bool], queries: np.ndarray) -> list[Result | str]:
        """For each query its best plan, or why there is none. `shared` also says whether to fall back."""
        planner, answers = Planner(self._problem, self.config, self.setup, shared[0]), list[Result | str]()
        for query in queries:
            try:
                result = planner.answer(query, self.config.samples, self.config.seed, shared[1])
                answers.append(result.some([result.best]))
            except InputError as error:
                answers.append(str(error))
        return answers

    def _next(self, state: FamilyState) -> Orders:
        if state.epoch not in self._latest:
            self._latest = {
                state.epoch: self._orders(state.buffer, state.sampler.average, state.failures, state.epoch)
            }
        return self._latest[state.epoch]

    def _orders(self, buffer: ReplayBuffer, parameters: Parameters, failures: Failures, epoch: int) -> Orders:
        rng, codec = rng_for(self.config.seed, Stream.QUERIES, 2, epoch + 1), self.setup.codec
        share = effort.retracting(self.config, failures)
        shape = self.config.sampler.chunks, effort.visits(self.config, share)
        again = np.tile(np.arange(shape[1]) < int(REVISITS * shape[1]), shape[0])
        line_ups = rng.integers(len(buffer.queries), size=(again.sum(), LINE_UP))
        fresh = np.array([self._problem.draw(rng) for _ in again[~again]])
        if len(buffer.queries) < self.config.family.memory:
            both = buffer.nearest(codec, np.vstack([buffer.queries[line_ups.ravel()], fresh]))
            around, beside = np.split(both, [line_ups.size])
        else:
            # The neighbours in a full buffer never change, so they are found once.
            if self._neighbours is None:
                self._neighbours = buffer.nearest(codec, buffer.queries)
            around, beside = self._neighbours[line_ups.ravel()], buffer.nearest(codec, fresh)
        costs = buffer.costs[around[:, :LINE_UP], 0]
        suspects = (costs[:, 0] - costs.min(axis=1)).reshape(line_ups.shape).argmax(axis=1)
        suspects += LINE_UP * np.arange(len(line_ups))
        places, near = np.full(len(again), -1), np.empty((len(again), NEIGHBOURS + 1), int)
        places[again], near[again], near[~again] = line_ups.ravel()[suspects], around[suspects], beside
        queries, turn = buffer.queries[places], np.arange(BORROWED)
        queries[~again] = fresh
        # A stored query is its own nearest. The first loan is the nearest's best plan, and the last is of any route.
        ranks = again[:, None] + rng.integers(NEIGHBOURS, size=(len(again), BORROWED)) * (turn > 0)
        lenders = np.take_along_axis(near, ranks, 1)
        routes = rng.integers(np.isfinite(buffer.costs[lenders]).sum(axis=2)) * (turn == BORROWED - 1)
        parts = queries, places, buffer.points[lenders, routes], buffer.queries[lenders[:, 0]]
        arrays = [part.reshape(*shape, *part.shape[1:]) for part in parts]
        return Orders._make([parameters, *arrays, np.full(shape[0], share)])
