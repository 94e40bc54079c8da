"""The conditional bridge's draws for a family's queries, as plans that the local solver can start from."""

import hashlib
import pickle
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.problem.integrators import Integrator
from sbto_dist.propose.codec import SEEN_WAVES, Codec
from sbto_dist.sampler.bridge import Bridge, Crossings, draw
from sbto_dist.sampler.conditional import rollout
from sbto_dist.sampler.networks import Parameters
from sbto_dist.solver.options import DRAWN, HASTY, SolverOptions
from sbto_dist.solver.shooting import Scales, kink_counts
from sbto_dist.transcription.lifting import Instances, ParametricProblem
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans

BATCH = 8
DRAWS = 8
"""In one call of a planner."""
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


class Drawer(Protocol):
    """What gives a planner its starts."""

    @property
    def identity(self) -> Any:
        """Hashable, and equal for those that compile to the same."""

    @property
    def most(self) -> float:
        """The samples that it has to give."""

    @property
    def trained(self) -> bool: ...

    @property
    def options(self) -> tuple[SolverOptions, SolverOptions]:
        """For a first try at its starts, and for a second."""

    def noise(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    def drawn(
        self, parameters: Any, noise: Any, query: Array, familiar: Array, instance: Instances, /
    ) -> tuple[Plans, Array]:
        """Traced: `DRAWS` plans, and for each the first that is like it. `familiar` differs from the query only by
        whole turns."""


class QuerySampler:
    most, trained, options = np.inf, True, (HASTY, DRAWN)

    def __init__(self, problem: ParametricProblem, config: Config, setup: FamilySetup) -> None:
        self.problem, self.codec, own = problem, setup.codec, config.family
        sizes = len(setup.codec.mean), min(SEEN_WAVES, problem.horizon) * len(problem.x0), problem.query_dim
        residual = own.matching == "adjoint" and not setup.paired
        self.bridge = Bridge(*sizes, own.width, own.depth, own.steps, setup.paired, residual)

    @property
    def identity(self) -> Any:
        return self.bridge, digest(self.codec)

    def noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.bridge.normals(count, rng)

    def drawn(
        self, parameters: Parameters, noise: Any, query: Array, familiar: Array, instance: Instances
    ) -> tuple[Plans, Array]:
        codec, conditions = self.codec, self.codec.conditions(jnp.tile(familiar, (DRAWS, 1)))
        points = draw.__wrapped__(self.bridge, parameters, (conditions, noise))  # type: ignore[attr-defined]
        turned = instance._replace(x0=self.problem.numbers(familiar)[None, : len(self.problem.x0)])
        drawn = codec.decode(self.problem, points, jnp.tile(query, (DRAWS, 1)), turned)

        # A product with fewer columns would be written out, so they are there twice.
        products = ((points * codec.weights) @ jnp.concatenate([points, points]).T.astype(float))[:, :DRAWS]
        alike = jnp.diag(products) + jnp.diag(products)[:, None] - 2 * products <= ALIKE**2
        originals = jnp.zeros(1, int)
        for i in range(1, DRAWS):
            like = jnp.append((originals == np.arange(i)) & alike[i, :i], True)
            originals = jnp.append(originals, like.argmax())
        return drawn._replace(states=drawn.states + (instance.x0 - turned.x0)[:, None]), originals

    def paths(
        self, parameters: Parameters, queries: np.ndarray, rng: np.random.Generator, batch: int = BATCH
    ) -> Crossings:
        """One for each query."""
        return rollout(self.bridge, parameters, self.codec.conditions(queries), rng, batch)

    def plans(self, points: np.ndarray, queries: np.ndarray) -> Plans:
        return self.codec.decode(self.problem, points, queries, self.problem.instances(queries))


def digest(arrays: Any) -> str:
    return hashlib.sha256(pickle.dumps([leaf.tobytes() for leaf in jax.tree.leaves(arrays)])).hexdigest()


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
