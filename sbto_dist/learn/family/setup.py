"""What is worked out once for a family, from the first queries that the search solves."""

from typing import NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import NoStart, ProblemError
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.learn.family.replay_buffer import ReplayBuffer
from sbto_dist.plan.family_solver import FamilySolver
from sbto_dist.propose.codec import SEEN_WAVES, Codec
from sbto_dist.propose.survey import scales_of
from sbto_dist.sampler.bridge import Bridge
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.solver.shooting import Scales, Shooting, kink_counts
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import take

FIRST_QUERIES, MOST_TRIED = 24, 96
MEASURED_QUERIES = 1024


class FamilySetup(NamedTuple):
    scales: Scales
    codec: Codec


def prepare(problem: ParametricProblem, config: Config) -> tuple[FamilySetup, ReplayBuffer]:
    rng, solver, found = rng_for(config.seed, Stream.QUERIES), FamilySolver(problem, config, None), []
    queries = np.array([problem.draw(rng) for _ in range(MEASURED_QUERIES)])
    for number, query in enumerate(queries[:MOST_TRIED]):
        solved = solver.search(query, number, rng, hasty=True)
        if not solved.outcome.feasible.any():
            solved = solver.search(query, number, rng)
        if solved.outcome.feasible.any():
            found.append(take(solved, [solved.outcome.feasible_costs.argmin()]))
        if len(found) == FIRST_QUERIES:
            break
    if len(found) < 2:
        raise NoStart(
            f"the search solved {len(found)} of the family's first {MOST_TRIED} queries, which is too few to learn "
            "from. Give one of its problems to sbto.solve, which says what is in the way"
        )
    plans, outcome = concatenate(found)
    scales = scales_of(Shooting.of(problem), plans)
    plans = FamilySolver(problem, config, scales).centred(plans)
    codec = Codec.of(problem, plans, queries)
    memory = ReplayBuffer.blank(plans.parameters[:, -problem.query_dim :], len(codec.mean))
    memory = memory.with_plans(codec, np.arange(len(found)), codec.encode(problem, plans), outcome.cost)
    return FamilySetup(scales, codec), memory


def bridge_for(problem: ParametricProblem, config: Config, codec: Codec) -> Bridge:
    own, seen = config.family, min(SEEN_WAVES, problem.horizon) * len(problem.x0)
    adjoint = own.matching == "adjoint"
    return Bridge(len(codec.mean), seen, problem.query_dim, own.width, own.depth, own.steps, adjoint)


def require_fit(problem: ParametricProblem, setup: FamilySetup) -> None:
    model, scales = build_model(problem), setup.scales
    for what, ours, theirs in (
        ("query", model.query_dim, len(setup.codec.query_mean)),
        (
            "plan",
            model.horizon * (model.state_dim + model.control_dim) + model.free_parameters,
            len(setup.codec.mean),
        ),
        ("step's constraints", sum(block.size for block in model.path), len(scales.path_rows)),
        ("terminal constraints", sum(block.size for block in model.terminal), len(scales.end_rows)),
        ("functions' kinks", sum(kink_counts(model)), len(scales.path_kinks) + len(scales.end_kinks)),
    ):
        if ours != theirs:
            raise ProblemError(
                f"the planner was trained on another family: the size of its {what} was {theirs}, not {ours}"
            )
