"""What is worked out once for a family, from the first queries that the search solves."""

from typing import Any

import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import NoStart
from sbto_dist.lanes.compiling import concatenate, in_float64
from sbto_dist.learning.family.replay_buffer import ReplayBuffer
from sbto_dist.learning.family.visits import centred
from sbto_dist.plan.accuracy import TRUE, refining, require_accuracy, require_stability, stabilised
from sbto_dist.plan.executor import Executor, Workspace
from sbto_dist.plan.kinds import VISIT, ladder_for
from sbto_dist.plan.ladder import Ladder, climb
from sbto_dist.plan.visiting import Tour
from sbto_dist.propose.codec import Codec
from sbto_dist.propose.conditional import FamilySetup, measured_queries
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.local import Solved
from sbto_dist.solver.scaling import scales_of
from sbto_dist.solver.shooting import Shooting
from sbto_dist.transcription.continuous import integrator_of
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import take

FIRST_QUERIES, MOST_TRIED = 24, 96
AT_FIRST = 4
"""So many are searched before the rest, in case they call for a finer integrator."""
ALLOWED = TRUE / 4
"""The drift of the first plans. Later queries will include harder ones."""


class Scout(Workspace[None]):
    @in_float64
    def search(self, _: None, task: tuple[int, np.ndarray]) -> Solved:
        """A query, after its number."""
        tour = Tour(
            self.ladder,
            rng_for(self.config.seed, Stream.QUERIES, 4, task[0]),
            task[1][None],
            np.ones(1, bool),
        )
        return climb(VISIT, tour).found[-1][0]


def first_plans(
    problem: ParametricProblem, config: Config, executor: Executor
) -> tuple[FamilySetup, ReplayBuffer]:
    return refining(stabilised(problem), lambda finer: _first_plans(finer, config, executor))


def solved_queries(ladder: Ladder, executor: Executor) -> tuple[Solved, np.ndarray]:
    """The best plans of the first queries that have one; and many queries."""
    problem: Any = ladder.problem
    scout, found, tried = Scout(ladder, None), list[Solved](), 0
    queries = measured_queries(problem, rng_for(ladder.config.seed, Stream.QUERIES))
    tasks = [*enumerate(queries[:MOST_TRIED])]
    while some := tasks[tried : (tried := tried + (FIRST_QUERIES - len(found) if tried else AT_FIRST))]:
        for solved in executor.map(scout.search, None, some):
            require_accuracy(problem, solved, allowed=ALLOWED, may_give_up=False)
            if not found:
                require_stability(problem, solved)
            if solved.outcome.feasible.any():
                found.append(take(solved, [solved.outcome.feasible_costs.argmin()]))
    if len(found) < 2:
        raise NoStart(
            f"the search solved {len(found)} of the family's first {MOST_TRIED} queries, which is too few to begin "
            "from. Give one of its problems to sbto.solve, which says what is in the way"
        )
    return concatenate(found), queries


def _first_plans(
    problem: ParametricProblem, config: Config, executor: Executor
) -> tuple[FamilySetup, ReplayBuffer]:
    (plans, outcome), queries = solved_queries(ladder_for(problem, config), executor)
    scales = scales_of(Shooting.of(problem), plans)
    plans = centred(ladder_for(problem, config, scales=scales), plans)
    codec = Codec.of(problem, plans, queries)
    buffer = ReplayBuffer.blank(plans.queries, len(codec.mean))
    buffer = buffer.with_plans(
        codec, np.arange(len(outcome.cost)), codec.encode(problem, plans), outcome.cost
    )
    limits = np.array([queries.min(axis=0), queries.max(axis=0)])
    return FamilySetup(
        scales, codec, integrator_of(problem), limits, config.family.matching != "bridge"
    ), buffer
