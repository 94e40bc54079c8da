"""From the sampler's draws to a result: finished, measured, grouped, and with every loss counted."""

from functools import partial, singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.compiling import compiled, in_batches
from sbto_dist.errors import ProblemError
from sbto_dist.geometry.base import where
from sbto_dist.geometry.retraction import tighten
from sbto_dist.optimize.polish import polish
from sbto_dist.optimize.routes import find_routes
from sbto_dist.refine.smc import refine
from sbto_dist.sampler.algorithm import Draws
from sbto_dist.search.repair import repair
from sbto_dist.training.config import Config
from sbto_dist.training.result import Points, Result
from sbto_dist.transcription.density import FEASIBLE, Density, Measures, measure
from sbto_dist.transcription.diagnosis import blame
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.point_density import PointDensity
from sbto_dist.transcription.trajectory_density import TrajectoryDensity, plans_of
from sbto_dist.transcription.verdict import Verdict, judge, overrun_warnings, require_agreement


class Finished(NamedTuple):
    """Draws that are exactly feasible where they could be made so."""

    points: np.ndarray
    sources: np.ndarray
    source_costs: np.ndarray
    draw_costs: np.ndarray
    """Before the polish."""
    converged: np.ndarray | None
    """None without the polish."""


def finish_draws(trained: Density, exact: Density, draws: Draws, config: Config) -> Finished:
    """One chunk. `exact` differs from `trained` where the sampler trained on a relaxed problem."""
    sources, points = jnp.asarray(draws.sources), jnp.asarray(draws.points)
    relaxed, drawn, converged = exact is not trained, points, None
    if relaxed:
        sources, points = repair(exact, sources), repair(exact, points)
    else:
        points = tighten(exact.geometry, points)
    source_costs, draw_costs = measure(exact, sources).costs, measure(exact, points).costs
    if config.finish == "polish":
        if relaxed:
            # A discrete choice has no slope, so only the relaxed problem can improve it.
            improved = repair(
                exact, polish(trained, tighten(trained.geometry, drawn), config.finishing).points
            )
            points = where(measure(exact, improved).feasible, improved, points)
        points, converged, _ = polish(exact, points, config.finishing)
    return Finished(*jax.device_get((points, sources, source_costs, draw_costs, converged)))


def assemble(density: Density, draws: Finished, config: Config, rng: np.random.Generator) -> Result | Points:
    points = draws.points
    diagnostics: dict[str, Any] = {"finish": config.finish, "warnings": []}
    if config.finish == "refine" and (usable := in_batches(partial(measure, density), points).feasible).any():
        refined = refine(density, points[usable], draws.sources, config.temperature, config.finishing, rng)
        points, diagnostics["warnings"] = refined.points, refined.warnings
        diagnostics["refinement"] = refined.report | {"draws_replaced": int(np.sum(~usable))}
        if not usable.all():
            refined.warnings.append(
                f"{np.sum(~usable)} of {len(usable)} draws were NaN or infeasible, and were replaced"
            )
    return _result(density, draws._replace(points=points), diagnostics, config.temperature)


@singledispatch
def _result(
    density: Density, draws: Finished, diagnostics: dict[str, Any], temperature: float
) -> Result | Points:
    """The samples in the user's terms, judged by the user's functions."""
    raise NotImplementedError


@_result.register
def _points(
    density: PointDensity, draws: Finished, diagnostics: dict[str, Any], temperature: float
) -> Points:
    measures = in_batches(partial(measure, density), draws.points)
    diagnostics["warnings"] += overrun_warnings(in_batches(partial(_overruns, density), draws.points))
    diagnostics |= _account(density.names, draws, measures, diagnostics["warnings"])
    return Points(draws.points, measures.costs, measures.residuals, measures.feasible, diagnostics)


@_result.register
def _plans(
    density: TrajectoryDensity, draws: Finished, diagnostics: dict[str, Any], temperature: float
) -> Result:
    model, points = density.model, draws.points
    (states, controls), claimed = in_batches(partial(plans_of, density), points)
    verdict = judge(model, states, controls, simulate=not model.simulated)
    if model.simulated:
        verdict = _with_simulated_costs(model, verdict, claimed)
    require_agreement(model, verdict, claimed, states)
    costs, residuals, feasible, _ = map(np.asarray, verdict.measures)
    if not np.isfinite(costs).any():
        raise ProblemError(f"no sample has a finite cost: {blame(density, jnp.asarray(points[:32]))}")
    diagnostics["warnings"] += overrun_warnings(verdict.overruns)
    names = (*(block.name for block in model.blocks), "dynamics")
    diagnostics |= _account(names, draws, verdict.measures, diagnostics["warnings"])

    modes = np.full(len(points), -1)
    modes[feasible] = find_routes(model, states[feasible], controls[feasible], costs[feasible], temperature)
    sources = in_batches(partial(plans_of, density), draws.sources)[0].states
    diagnostics["source_mean"] = np.nan_to_num(sources).mean(axis=0).tolist()
    best = int(np.argmin(np.where(feasible, costs, np.inf)))
    result = Result(states, controls, costs, residuals, feasible, modes, best, diagnostics)
    if model.simulated and lanes.uses_kernels():
        # XLA is too slow on a simulation to repeat every plan.
        leaders = np.array([route.best for route in result.routes])
        repeated = judge(model, states[leaders], controls[leaders])
        require_agreement(model, repeated, Measures(*(part[leaders] for part in claimed)), states[leaders])
    return result


def _with_simulated_costs(model: Model, verdict: Verdict, claimed: Measures) -> Verdict:
    """Only the simulation knows a cost that is taken at every substep, and whether it has blown up."""
    costs: Any = np.where(np.isfinite(claimed.costs), verdict.measures.costs, np.nan)
    costs = claimed.costs if model.costs_substeps else costs
    feasible = verdict.measures.feasible & np.isfinite(costs)
    return verdict._replace(measures=verdict.measures._replace(costs=costs, feasible=feasible))


def _account(
    names: tuple[str, ...], draws: Finished, measures: Measures, warnings: list[str]
) -> dict[str, Any]:
    """Counts and medians. Adds to `warnings`, and raises if no sample is feasible."""
    total, feasible = len(measures.costs), np.asarray(measures.feasible)
    not_finite = ~(np.isfinite(measures.costs) & np.isfinite(measures.residuals))
    missed = ~feasible & ~not_finite
    if not_finite.any():
        warnings.append(f"{not_finite.sum()} of {total} samples have a NaN or infinite cost or constraint")
    if missed.any():
        broken = (measures.violations[missed] > FEASIBLE).any(axis=0)
        listed = ", ".join(repr(n) for n, bad in zip(names, broken, strict=True) if bad or not broken.any())
        warnings.append(f"{missed.sum()} of {total} samples do not meet constraint {listed}")
    if not feasible.any():
        raise ProblemError("no sample is feasible: " + "; ".join(warnings))
    account = {
        "samples": total,
        "feasible": int(feasible.sum()),
        "not_finite": int(not_finite.sum()),
        "infeasible": int(missed.sum()),
        "residuals": dict(zip(names, measures.violations[feasible].max(axis=0).tolist(), strict=True)),
        "median_cost": {
            "source": _median(draws.source_costs),
            "draws": _median(draws.draw_costs),
            "final": _median(measures.costs[feasible]),
        },
    }
    if draws.converged is not None:
        account["polish_converged"] = int(np.sum(draws.converged & feasible))
    return account


def _median(values: Any) -> float | None:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else None


@compiled
def _overruns(density: PointDensity, points: Array) -> dict[str, Array]:
    return density.overruns(points)
