"""Visits queries, a chunk at a time: draws plans for them, borrows some, searches for some, and polishes all."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learn.early_stopping import GOOD
from sbto_dist.learn.family.energy import forces
from sbto_dist.learn.family.replay_buffer import ReplayBuffer
from sbto_dist.learn.family.setup import FamilySetup
from sbto_dist.plan.family_solver import FamilySolver
from sbto_dist.plan.planner import Planner
from sbto_dist.plan.result import Result
from sbto_dist.propose.conditional import Proposer
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import take

DRAWS, BORROWED = 3, 4
"""For each visit."""
UNPOLISHED = 16
"""The further draws of a visit, for adjoint matching."""
HASTY_FAILURES = 3
"""A full sweep is made for each so many hasty ones that fail."""
SHOWN_QUERIES = 8
"""Tried in turn for the run's own samples."""


class Orders(NamedTuple):
    """All that the workers need for an epoch. The arrays are (chunks, visits, ...)."""

    parameters: Parameters
    queries: np.ndarray
    places: np.ndarray
    """In the memory; -1 for a query that is new."""
    borrowed: np.ndarray
    """Plans of nearby queries, the first of which is the nearest."""
    lenders: np.ndarray
    """That nearest query."""

    def divided(self, shares: Sequence[range]) -> tuple["Orders", list[tuple[Any, ...]]]:
        """What every chunk needs, and each share's own part, so that no worker is sent all the queries."""
        parts = [tuple({chunk: array[chunk] for chunk in share} for array in self[1:]) for share in shares]
        return Orders(self.parameters, *(array[:0] for array in self[1:])), parts

    def joined(self, part: tuple[Any, ...]) -> "Orders":
        return Orders(self.parameters, *part)


class Visited(NamedTuple):
    """A chunk's findings. Each array has the visits first."""

    places: np.ndarray
    found: ReplayBuffer
    solved: np.ndarray
    """Whether the sampler's own draws led to a feasible plan."""
    ends: np.ndarray | None
    forces: np.ndarray | None
    """These two are for adjoint matching."""


class FamilyCollector:
    """It has the methods of a `Collector`, so the same teams run it. Any copy gives the same chunks."""

    polisher = None

    @in_float64
    def __init__(self, problem: ParametricProblem, config: Config, setup: FamilySetup) -> None:
        self._problem, self._config, self._setup = problem, config, setup
        self._proposer, self._solver = (
            Proposer(problem, config, setup.codec),
            FamilySolver(problem, config, setup.scales),
        )

    def collect(self, orders: Orders, epoch: int, chunk: int) -> Visited:
        return self.label(orders, epoch, chunk, self.diffuse(orders, epoch, chunk))

    @in_float64
    def diffuse(self, orders: Orders, epoch: int, chunk: int) -> np.ndarray:
        """The sampler's draws, (visits, draws, size)."""
        queries, count = orders.queries[chunk], DRAWS + UNPOLISHED * self._proposer.bridge.adjoint
        rng = rng_for(self._config.seed, Stream.PATHS, epoch, chunk)
        return self._proposer.points(orders.parameters, queries.repeat(count, 0), rng).reshape(
            len(queries), count, -1
        )

    @in_float64
    def label(self, orders: Orders, epoch: int, chunk: int, draws: np.ndarray) -> Visited:
        problem, codec, queries, config = (
            self._problem,
            self._setup.codec,
            orders.queries[chunk],
            self._config,
        )
        starts = np.concatenate([draws[:, :DRAWS], orders.borrowed[chunk]], axis=1)
        owners = np.arange(len(queries)).repeat(starts.shape[1])
        solved = self._solver.polish(self._proposer.plans(np.concatenate(starts), queries[owners]))
        costs = solved.outcome.feasible_costs.reshape(starts.shape[:2])
        unsolved = np.isinf(costs).all(axis=1) & (orders.places[chunk] < 0)
        parts = [(solved, owners), *self._rescues(orders, epoch, chunk, unsolved)]
        solved, owners = concatenate(parts)
        feasible = solved.outcome.feasible
        plans, outcome = take(solved, feasible)
        found = ReplayBuffer.blank(queries, len(codec.mean))
        found = found.with_plans(codec, owners[feasible], codec.encode(problem, plans), outcome.cost)
        if (filled := np.isfinite(found.costs)).any():
            kept = self._proposer.plans(found.points[filled], queries[np.nonzero(filled)[0]])
            found.points[filled] = codec.encode(problem, self._solver.centred(kept))
        drawn, best = costs[:, :DRAWS].min(axis=1), found.costs[:, 0]
        found = found._replace(missed=np.isinf(drawn) | (drawn > best + GOOD * np.abs(best)))
        visited = Visited(orders.places[chunk], found, np.isfinite(drawn), None, None)
        if not self._proposer.bridge.adjoint:
            return visited
        ends = np.concatenate(draws)
        raw = self._proposer.plans(ends, queries.repeat(draws.shape[1], 0))
        pushed = forces(problem, self._setup, ends, raw, config.temperature)
        return visited._replace(ends=draws, forces=pushed.reshape(draws.shape))

    def _rescues(
        self, orders: Orders, epoch: int, chunk: int, unsolved: np.ndarray
    ) -> Iterator[tuple[Solved, Any]]:
        """More plans, each with its visit: by carrying over the nearest query's plan, and by searching."""
        queries, unsolved = orders.queries[chunk], unsolved.copy()
        if len(visits := np.flatnonzero(unsolved)):
            lent = self._proposer.plans(orders.borrowed[chunk][visits, 0], orders.lenders[chunk][visits])
            carried = self._solver.carry(lent, queries[visits])
            unsolved[visits] = ~carried.outcome.feasible
            yield carried, visits
        # The searches go to queries that have no plan, and then to any, in case a better route is unknown.
        rng, count = rng_for(self._config.seed, Stream.SWEEPS, epoch, chunk), self._config.family.sweeps
        visits, failed = (
            np.lexsort((rng.random(len(queries)), ~unsolved))[: count + count * unsolved.any()],
            [],
        )
        for visit in visits:
            swept = self._solver.search(queries[visit], int(rng.integers(1000)), rng, hasty=True)
            failed += [visit] * bool(unsolved[visit] and not swept.outcome.feasible.any())
            yield swept, np.full(len(swept.outcome.cost), visit)
        for visit in failed[: len(failed) // HASTY_FAILURES]:
            swept = self._solver.search(queries[visit], int(rng.integers(1000)), rng)
            yield swept, np.full(len(swept.outcome.cost), visit)

    def sample(self, orders: Orders, chunk: int, _: None = None) -> Result | None:
        """The run's own samples are the plans for one new query."""
        planner = Planner(self._problem, self._config, self._setup, orders.parameters)
        rng = rng_for(self._config.seed, Stream.QUERIES, 1)
        for left in reversed(range(SHOWN_QUERIES * (chunk == 0))):
            try:
                return planner.answer(self._problem.draw(rng), self._config.samples, self._config.seed)
            except ProblemError:
                if not left:
                    raise
        return None

    def draw(self, orders: Orders, chunk: int) -> Orders:
        """One query is too little work to split between a GPU and a CPU."""
        return orders

    def finish(self, chunk: int, orders: Orders) -> Result | None:
        return self.sample(orders, chunk)

    def assemble(self, chunks: Sequence[Result], _: None = None) -> Result:
        return chunks[0]

    def answer(
        self, parameters: Parameters, queries: np.ndarray, keywords: dict[str, Any]
    ) -> list[Result | str]:
        """For each query its best plan, or why there is none."""
        planner, answers = Planner(self._problem, self._config, self._setup, parameters), list[Result | str]()
        for query in queries:
            try:
                result = planner.answer(query, **keywords)
                answers.append(result.some([result.best]))
            except InputError as error:
                answers.append(str(error))
        return answers
