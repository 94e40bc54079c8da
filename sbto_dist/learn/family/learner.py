"""Keeps a family's memory, fits the bridge to it, and says which queries to visit next."""

import time
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from sbto_dist.config import Config
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learn.family.collector import BORROWED, Orders, Visited
from sbto_dist.learn.family.replay_buffer import ROUTES, ReplayBuffer
from sbto_dist.learn.family.setup import FamilySetup, bridge_for, prepare
from sbto_dist.learn.family.state import FamilyState
from sbto_dist.learn.journal import Journal, Recorder
from sbto_dist.learn.trainer import Position, Update
from sbto_dist.propose.codec import Codec
from sbto_dist.sampler import bridge
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import put, take

TRAINING_ENDS = 0.95
"""As a share of a budget of seconds."""
REVISITS = 0.25
"""The share of the visits that go to queries in the memory."""
NEIGHBOURS = 12
"""Plans are borrowed from the nearest query, and from any of this many."""
HALF_LIFE = 100
"""The epochs after which the learning rate has halved. It needs no end, so a run may stop at any time."""
ENOUGH, PATIENCE = 0.98, 20
"""Training that may stop does so when this share of new queries has got good draws, in this many epochs in a row."""


class FamilyTrainer:
    """It has the methods of a `Trainer`, so the same loop and teams run it."""

    polisher = None

    @in_float64
    def __init__(self, problem: ParametricProblem, config: Config, recorder: Recorder | None) -> None:
        self._problem, self._config, self._journal = problem, config, Journal(recorder)
        self._warnings: list[str] = []
        self._neighbours: np.ndarray | None = None
        if recorder and (saved := recorder.restore(self._warnings.append)):
            state = FamilyState.of(saved)
        else:
            setup, memory = prepare(problem, config)
            first = bridge_for(problem, config, setup.codec).untrained(rng_for(config.seed, Stream.NETWORKS))
            orders = self._orders(setup, memory, first.parameters, -1)
            state = FamilyState(0, setup, first, first.parameters, memory, orders, 0, {})
        self.state, self._bridge = state, bridge_for(problem, config, state.setup.codec)
        self._next = self._orders(state.setup, state.memory, state.average, state.epoch)
        if recorder:
            recorder.begin(state.epoch)

    def position(self) -> Position:
        state, config = self.state, self._config
        finished = state.epoch >= config.epochs or (config.early_stopping and state.idle >= PATIENCE)
        return Position(
            state.epoch,
            state.setup,
            self._next,
            state.previous,
            finished,
            self._next,
            None,
            None,
            0,
            self._warnings,
            TRAINING_ENDS,
        )

    def warm_up(self) -> None:
        """Its update compiles in less time than the first buffer takes."""

    @in_float64
    def update(self, epoch: int, chunks: Sequence[Visited]) -> Update:
        """A repeat of the latest call changes nothing."""
        began, repeat = time.monotonic(), epoch < self.state.epoch
        if not repeat:
            self._learn(concatenate(chunks))
        stage, state = self._config.family.matching, self.state
        metrics = self._journal.entry(epoch, stage, state.metrics, began, None if repeat else state)
        return Update(metrics, self.position()._replace(setup=None, previous=None))

    def save(self) -> None:
        self._journal.save(self.state)

    def _learn(self, visited: Visited) -> None:
        old, own = self.state, self._config.family
        memory, codec = _remembering(old, visited, own.memory), old.setup.codec
        rate = np.float32(own.learning_rate / (1 + old.epoch / HALF_LIFE))
        examples, weights = self._examples(memory, visited), codec.weights.astype(np.float32)
        (fit, average), loss = jax.device_get(
            bridge.fit(self._bridge, (old.fit, old.average), examples, weights, rate)
        )

        new, best = visited.places < 0, visited.found.costs[:, 0]
        good = ~visited.found.missed[new]
        metrics = {"solved": visited.solved[new].mean(), "good": good.mean(), "control_loss": loss}
        metrics = {name: float(value) for name, value in metrics.items() if np.isfinite(value)}
        metrics["queries"] = float(len(memory.queries))
        idle = (old.idle + 1) * bool(good.sum() >= ENOUGH * np.isfinite(best[new]).sum() > 0)
        self.state = FamilyState(old.epoch + 1, old.setup, fit, average, memory, self._next, idle, metrics)
        self._next = self._orders(old.setup, memory, average, old.epoch + 1)

    def _examples(self, memory: ReplayBuffer, visited: Visited) -> bridge.Examples:
        own, rng = self._config.family, rng_for(self._config.seed, Stream.UPDATES, self.state.epoch)
        count, forces = own.updates * own.batch_size, None
        if visited.ends is None or visited.forces is None:
            queries, ends = memory.examples(count, rng)
        else:
            visits, draws = (rng.integers(size, size=count) for size in visited.ends.shape[:2])
            queries, ends, forces = (
                visited.found.queries[visits],
                visited.ends[visits, draws],
                visited.forces[visits, draws],
            )
        times = rng.integers(own.steps, size=count).astype(np.float32) / own.steps
        normals = rng.standard_normal((count, self._bridge.noisy), np.float32)
        examples = bridge.Examples(self.state.setup.codec.conditions(queries), ends, forces, times, normals)
        return jax.tree.map(lambda part: part.reshape(own.updates, own.batch_size, *part.shape[1:]), examples)

    def _orders(self, setup: FamilySetup, memory: ReplayBuffer, parameters: Parameters, epoch: int) -> Orders:
        rng = rng_for(self._config.seed, Stream.QUERIES, 2, epoch + 1)
        shape = self._config.sampler.chunks, self._config.sampler.chunk_size
        again = np.tile(np.arange(shape[1]) < int(REVISITS * shape[1]), shape[0])
        places = np.full(len(again), -1)
        around = partial(self._around, setup.codec, memory)
        places[again] = memory.suspects(around, int(again.sum()), rng)
        queries = np.array(
            [memory.queries[place] if place >= 0 else self._problem.draw(rng) for place in places]
        )
        ranks = again[:, None] + rng.integers(NEIGHBOURS, size=(len(again), BORROWED)) * (
            np.arange(BORROWED) > 0
        )
        near = np.empty((len(again), NEIGHBOURS + 1), int)
        near[again] = around(places[again])
        near[~again] = memory.nearest(setup.codec, queries[~again], NEIGHBOURS + 1)
        lenders = np.take_along_axis(near, ranks, 1)
        routes = rng.integers(np.isfinite(memory.costs[lenders]).sum(axis=2)) * (
            np.arange(BORROWED) == BORROWED - 1
        )
        parts = queries, places, memory.points[lenders, routes], memory.queries[lenders[:, 0]]
        return Orders(parameters, *(part.reshape(*shape, *part.shape[1:]) for part in parts))

    def _around(self, codec: Codec, memory: ReplayBuffer, places: np.ndarray) -> np.ndarray:
        """The neighbours of stored queries. Those of a full memory never change, so they are found once."""
        if len(memory.queries) < self._config.family.memory:
            return memory.nearest(codec, memory.queries[places], NEIGHBOURS + 1)
        if self._neighbours is None:
            self._neighbours = memory.nearest(codec, memory.queries, NEIGHBOURS + 1)
        return self._neighbours[places]


def _remembering(state: FamilyState, visited: Visited, capacity: int) -> ReplayBuffer:
    """Once the memory is full, only the plans of its own queries improve."""
    memory, found, again = state.memory, visited.found, visited.places >= 0
    places, owners = np.unique(visited.places[again], return_inverse=True)
    offers = (
        owners.repeat(ROUTES),
        found.points[again].reshape(-1, found.points.shape[2]),
        found.costs[again].ravel(),
    )
    memory = put(memory, places, take(memory, places).with_plans(state.setup.codec, *offers))
    memory.missed[visited.places[again]] = found.missed[again]
    new = np.flatnonzero(~again & np.isfinite(found.costs[:, 0]))[: max(capacity - len(memory.queries), 0)]
    return concatenate([memory, take(found, new)])
