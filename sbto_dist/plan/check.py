"""A report on a problem, made without training: shapes, finite values, residuals and regularity."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.problem.problem import Problem
from sbto_dist.problem.validation import call
from sbto_dist.propose.scatter import scatter, with_states
from sbto_dist.propose.starts import BATCH, find_starts
from sbto_dist.transcription.calibration import finite_at, pivots_at
from sbto_dist.transcription.coordinates import Coordinates
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.model import Block
from sbto_dist.transcription.parameters import without_parameters
from sbto_dist.transcription.trajectory_density import TrajectoryDensity, plans_of
from sbto_dist.transcription.verdict import judge, overrun_warnings


@dataclass(frozen=True)
class ConstraintCheck:
    name: str
    strict: bool
    rows: int
    rank: int
    """How many of its rows are independent of all earlier ones, at the worst start."""
    guess_residual: float
    start_residual: float


@dataclass(frozen=True)
class Checkup:
    horizon: int
    state_dim: int
    control_dim: int
    coordinates: str
    variables: int
    finite_share: float
    """Of draws from the prior: those whose values and derivatives are all finite."""
    starts: int
    constraints: tuple[ConstraintCheck, ...]
    defect_rows: int
    stagewise: bool
    """Whether each step's equalities have full rank in that step's control."""
    warnings: tuple[str, ...]

    @property
    def rows(self) -> int:
        return self.defect_rows + sum(check.rows for check in self.constraints)

    @property
    def rank(self) -> int:
        return self.defect_rows + sum(check.rank for check in self.constraints)

    @property
    def dimension(self) -> int:
        return self.variables - self.rank

    @property
    def ok(self) -> bool:
        """Whether training can go ahead. Redundant rows are passed over, so they do not stop it."""
        return self.starts > 0

    def lines(self) -> list[str]:
        lines = [
            f"shapes: horizon {self.horizon}, state {self.state_dim}, controls {self.control_dim}; "
            f"{self.variables} variables in {self.coordinates} coordinates",
            f"finite values and gradients: {self.finite_share:.0%} of draws from the prior",
        ]
        if self.constraints:
            lines.append(f"feasible starts: {self.starts} found, of {BATCH} sought")
        for check in self.constraints:
            redundant = (
                f"; {check.rows - check.rank} redundant, passed over" if check.rank < check.rows else ""
            )
            lines.append(
                f"{'inequality' if check.strict else 'equality'} '{check.name}': {check.rows} rows, residual "
                f"{check.guess_residual:.2g} at the guess and {check.start_residual:.2g} after repair{redundant}"
            )
        verdict = (
            "regular in both coordinate systems"
            if self.rank == self.rows
            else "regular without the redundant rows"
        )
        lines.append(f"constraint Jacobian: rank {self.rank} of {self.rows} rows at every start; {verdict}")
        if self.rows:
            lines.append(
                "stagewise condition: holds (each step's equalities have full rank in its control)"
                if self.stagewise
                else "stagewise condition (sufficient, not necessary): fails; an equality relies on earlier controls"
            )
        return [*lines, f"manifold dimension: {self.dimension}", *(f"warning: {w}" for w in self.warnings)]


def check(problem: Problem, coordinates: Coordinates = "rollout") -> Checkup:
    """Raises `ProblemError` where training would."""
    with jax.enable_x64(True):
        problem = freeze(problem)
        found = find_starts(problem, coordinates, seed=0, count=BATCH, width=1.0)
        density = TrajectoryDensity.of(without_parameters(problem), coordinates, relaxed=True).calibrated(
            found.scales
        )
        model, rng = density.model, np.random.default_rng(0)
        starts = jnp.asarray(np.resize(found.points, (BATCH, found.points.shape[1])))
        draws, guess = (
            with_states(density, scatter(density, rng, BATCH, width, 0.0)) for width in (1.0, 0.0)
        )
        before, after = (
            jax.jit(TrajectoryDensity.measure)(density, at).violations for at in (guess[-1], starts)
        )
        independent = np.asarray(pivots_at(density, starts)) > 0
        owners = density.row_owners()
        constraints = tuple(
            ConstraintCheck(
                block.name,
                block.strict,
                int(np.sum(owners == index)),
                int(independent[:, owners == index].sum(axis=1).min()),
                float(before[0, index]),
                float(after[:, index].max()),
            )
            for index, block in enumerate(model.blocks)
        )
        defects = model.horizon * model.state_dim * density.recursion.shooting
        slacks = sum(check.rows for check in constraints if check.strict)
        return Checkup(
            model.horizon,
            len(problem.x0),
            problem.control_dim,
            coordinates,
            problem.horizon * problem.control_dim + problem.parameter_dim + slacks + defects,
            float(finite_at(density, draws[0]).mean()),
            len(found.points),
            constraints,
            defects,
            _stagewise(density, starts),
            tuple(
                overrun_warnings(
                    judge(model, *plans_of(density, starts)[0], simulate=not model.simulated).overruns
                )
            ),
        )


def _stagewise(density: TrajectoryDensity, starts: jax.Array) -> bool:
    model = density.model
    equalities = [i for i, block in enumerate(model.path) if not block.strict]
    if not equalities:
        return True
    states, controls = density.trajectories(starts)

    def slopes(block: Block) -> jax.Array:
        by_control = jax.jacfwd(lambda x, u, t: call(block.function, x, u, t), 1)
        return jax.vmap(jax.vmap(by_control), (0, 0, None))(
            states[:, :-1], controls, jnp.arange(model.horizon)
        )

    jacobians = np.concatenate([slopes(model.path[i]) for i in equalities], axis=2)
    on = np.repeat(model.active()[:, equalities], [model.path[i].size for i in equalities], axis=1)
    jacobians = np.where(on[:, :, None], jacobians, 0.0)
    jacobians /= np.linalg.norm(jacobians, axis=3, keepdims=True) + 1e-300
    return bool(np.all(np.linalg.matrix_rank(jacobians, tol=1e-8) == on.sum(axis=1)))
