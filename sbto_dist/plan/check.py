"""A report on a problem, made without training: shapes, finite values, residuals and regularity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.config import Config, SamplerConfig
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.plan.accuracy import stabilised
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.problem.problem import Problem
from sbto_dist.problem.validation import call
from sbto_dist.propose.starts import BATCH, find_starts, scatter
from sbto_dist.transcription.calibration import finite_at, pivots_at
from sbto_dist.transcription.coordinates import Coordinates
from sbto_dist.transcription.density import measure
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.model import Block
from sbto_dist.transcription.trajectory_density import TrajectoryDensity, plans_of
from sbto_dist.transcription.transcribe import density_of
from sbto_dist.transcription.verdict import judge, overrun_warnings


@in_float64
def check(problem: Problem, coordinates: Coordinates = "rollout") -> list[str]:
    """The report's lines. Raises `ProblemError` where training would. Redundant rows are passed over, not refused."""
    problem = stabilised(freeze(problem))
    config = Config(
        coordinates=coordinates, sampler=SamplerConfig(starts=BATCH, source_width=1.0, detours=0.0)
    )
    found = find_starts(problem, config, lambda: ladder_for(problem, config).survey)
    density: Any = density_of(problem, coordinates, found.scales)
    model, propose = density.model, scatter(problem, density, 1.0, np.random.default_rng(0))
    starts = jnp.asarray(np.resize(found.points, (BATCH, density.size)))
    before, after = (measure(density, at).violations for at in (propose(0.0, 0.0), starts))
    independent, owners = np.asarray(pivots_at(density, starts)) > 0, density.row_owners()
    rows = rank = model.horizon * model.state_dim * density.recursion.shooting
    slacks = sum(count for count, block in zip(model.row_counts(), model.blocks, strict=True) if block.strict)
    variables = problem.horizon * problem.control_dim + problem.parameter_dim + slacks + rows
    lines = [
        f"shapes: horizon {model.horizon}, state {len(problem.x0)}, controls {problem.control_dim}; "
        f"{variables} variables in {coordinates} coordinates",
        f"finite values and gradients: {finite_at(density, propose(1.0, 0.0)).mean():.0%} of draws from the prior",
        *[f"feasible starts: {len(found.points)} found, of {BATCH} sought"] * bool(model.blocks),
    ]
    for index, (block, count) in enumerate(zip(model.blocks, model.row_counts(), strict=True)):
        # Of its rows, those that are independent of all earlier ones at the worst start.
        own = int(independent[:, owners == index].sum(axis=1).min())
        rows, rank = rows + count, rank + own
        lines.append(
            f"{'inequality' if block.strict else 'equality'} '{block.name}': {count} rows, residual "
            f"{before[0, index]:.2g} at the guess and {after[:, index].max():.2g} after repair"
            + f"; {count - own} redundant, passed over"
            * (own < count)
        )
    regular = "in both coordinate systems" if rank == rows else "without the redundant rows"
    lines.append(f"constraint Jacobian: rank {rank} of {rows} rows at every start; regular {regular}")
    if rows:
        lines.append(
            "stagewise condition: holds (each step's equalities have full rank in its control)"
            if _stagewise(density, starts)
            else "stagewise condition (sufficient, not necessary): fails; an equality relies on earlier controls"
        )
    overruns = judge(model, *plans_of(density, starts)[0], simulate=not model.simulated).overruns
    lines.append(f"manifold dimension: {variables - rank}")
    return lines + [f"warning: {warning}" for warning in overrun_warnings(overruns)]


def _stagewise(density: TrajectoryDensity, starts: jax.Array) -> bool:
    model = density.model
    equalities = [i for i, block in enumerate(model.path) if not block.strict]
    if not equalities:
        return True
    states, controls = density.trajectories(starts)

    def slopes(block: Block) -> jax.Array:
        by_control = jax.jacfwd(lambda x, u, t: call(block.function, x, u, t), 1)
        along = jax.vmap(jax.vmap(by_control), (0, 0, None))
        return along(states[:, :-1], controls, jnp.arange(model.horizon))

    jacobians = np.concatenate([slopes(model.path[i]) for i in equalities], axis=2)
    on = np.repeat(model.active()[:, equalities], [model.path[i].size for i in equalities], axis=1)
    jacobians = np.where(on[:, :, None], jacobians, 0.0)
    jacobians /= np.linalg.norm(jacobians, axis=3, keepdims=True) + 1e-300
    return bool(np.all(np.linalg.matrix_rank(jacobians, tol=1e-8) == on.sum(axis=1)))
