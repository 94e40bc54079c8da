"""The conditional bridge's draws for a family's queries, as plans that the local solver can start from."""

from typing import NamedTuple

import numpy as np

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.problem.integrators import Integrator
from sbto_dist.propose.codec import SEEN_WAVES, Codec
from sbto_dist.sampler.bridge import Bridge, Crossings
from sbto_dist.sampler.conditional import rollout
from sbto_dist.sampler.networks import Parameters
from sbto_dist.solver.shooting import Scales, kink_counts
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans

BATCH = 8
MEASURED_QUERIES = 1024
ALIKE = 0.15
"""Draws that are this close, in the root mean square of their variables' spreads, are taken to share an optimum."""


class FamilySetup(NamedTuple):
    scales: Scales
    codec: Codec
    integrator: Integrator | None = None
    """The one that was chosen for a family of `from_ode`."""
    limits: np.ndarray | None = None
    """The least and the greatest of each of the query's values. Earlier releases kept neither of these two."""
    paired: bool = False
    """That of the `Bridge`."""


def measured_queries(problem: ParametricProblem, rng: np.random.Generator) -> np.ndarray:
    return np.array([problem.draw(rng) for _ in range(MEASURED_QUERIES)])


class QuerySampler:
    def __init__(self, problem: ParametricProblem, config: Config, setup: FamilySetup) -> None:
        self.problem, self.codec, own = problem, setup.codec, config.family
        sizes = len(setup.codec.mean), min(SEEN_WAVES, problem.horizon) * len(problem.x0), problem.query_dim
        residual = own.matching == "adjoint" and not setup.paired
        self.bridge = Bridge(*sizes, own.width, own.depth, own.steps, setup.paired, residual)

    def paths(
        self, parameters: Parameters, queries: np.ndarray, rng: np.random.Generator, batch: int = BATCH
    ) -> Crossings:
        """One for each query."""
        return rollout(self.bridge, parameters, self.codec.conditions(queries), rng, batch)

    def plans(self, points: np.ndarray, queries: np.ndarray) -> Plans:
        return self.codec.decode(self.problem, points, queries, self.problem.instances(queries))


def require_fit(problem: ParametricProblem, setup: FamilySetup) -> None:
    model, (scales, codec, *_) = build_model(problem), setup
    for what, ours, theirs in (
        ("query", model.query_dim, len(codec.query_mean)),
        (
            "plan",
            model.horizon * (model.state_dim + model.control_dim) + model.free_parameters,
            len(codec.mean),
        ),
        ("step's constraints", sum(block.size for block in model.path), len(scales.path_rows)),
        ("terminal constraints", sum(block.size for block in model.terminal), len(scales.end_rows)),
        ("functions' kinks", sum(kink_counts(model)), len(scales.path_kinks) + len(scales.end_kinks)),
    ):
        if ours != theirs:
            raise ProblemError(
                f"the planner was trained on another family: the size of its {what} was {theirs}, not {ours}"
            )
