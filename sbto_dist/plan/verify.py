"""From finished samples to a result: judged by the user's functions, grouped, and with every loss counted."""

import statistics
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.config import Config
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.plan.finish import Finished
from sbto_dist.plan.in_mujoco import in_mujoco
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.routes import find_routes
from sbto_dist.problem import Problem
from sbto_dist.sampler.smc import refine
from sbto_dist.transcription.density import FEASIBLE, Density, Measures, measure
from sbto_dist.transcription.diagnosis import blame
from sbto_dist.transcription.jumps import jump_warnings
from sbto_dist.transcription.model import Model, build_model, engine_of, forced_violation, is_rough
from sbto_dist.transcription.parameters import as_plans
from sbto_dist.transcription.plans import take
from sbto_dist.transcription.trajectory_density import plans_of
from sbto_dist.transcription.verdict import (
    Verdict,
    judge,
    last_state_warnings,
    overrun_warnings,
    require_agreement,
)

Diagnostics = dict[str, Any]


def refined(
    density: Density, draws: Finished, config: Config, rng: np.random.Generator
) -> tuple[Finished, Diagnostics]:
    assert draws.points is not None and draws.sources is not None
    usable = in_batches(partial(measure, density), draws.points).feasible
    if not usable.any():
        return draws, {}
    points, report, warnings = refine(
        density, draws.points[usable], draws.sources, config.temperature, config.finishing, rng
    )
    if not usable.all():
        warnings.append(f"{np.sum(~usable)} of {len(usable)} draws were NaN or infeasible, and were replaced")
    return draws._replace(points=points), {
        "warnings": warnings,
        "refinement": report | {"draws_replaced": int(np.sum(~usable))},
    }


def points_result(density: Any, draws: Finished, diagnostics: Diagnostics) -> Points:
    """A `Target` runs in plain JAX throughout, so it needs no second check."""
    assert draws.points is not None
    measures = in_batches(partial(measure, density), draws.points)
    diagnostics["warnings"] += overrun_warnings(in_batches(partial(_overruns, density), draws.points))
    diagnostics |= _account(density.names, draws, measures, measures.violations > FEASIBLE, diagnostics)
    return Points(draws.points, measures.costs, measures.residuals, measures.feasible, diagnostics)


def plans_result(
    problem: Problem,
    density: Any,
    draws: Finished,
    diagnostics: Diagnostics,
    temperature: float,
    few: bool = False,
) -> Result:
    """`density` is None where no sampler drew the plans. `few` is for a planner's, which are checked
    and grouped the quick way, and of which some are expected to fail."""
    model, asserted = build_model(problem), np.ones(len(draws.converged), bool)
    if draws.solved is None:
        trajectories, claimed = in_batches(partial(plans_of, density), draws.points)
        plans = as_plans(problem, trajectories)
    else:
        plans, outcome = draws.solved
        none: Any = np.zeros((len(asserted), len(model.blocks)))
        asserted, claimed = (
            outcome.feasible,
            Measures(outcome.cost, outcome.violation, outcome.feasible, none),
        )
        diagnostics["restarted"] = int(outcome.restarted.sum())
    engine, forced, polished = (
        engine_of(problem),
        forced_violation(problem, model),
        diagnostics["finish"] == "polish",
    )
    if engine:
        plans, verdict, converged = in_mujoco(problem, plans, claimed.feasible, draws.converged, polished)
        draws = draws._replace(converged=converged)
    else:
        verdict = judge(model, plans.seen, plans.controls, forced, not model.simulated, 1 if few else 32)
        if model.simulated:
            verdict = _with_simulated_costs(model, verdict, claimed, asserted)
        require_agreement(model, verdict, claimed, plans.seen, asserted)
    seen, controls = plans.seen, plans.controls
    costs, residuals, feasible, _ = map(np.asarray, verdict.measures)
    if not np.isfinite(costs).any() and draws.points is not None:
        raise ProblemError(f"no sample has a finite cost: {blame(density, jnp.asarray(draws.points[:32]))}")
    names = (*(block.name for block in model.blocks), "dynamics")
    diagnostics |= _account(names, draws, verdict.measures, verdict.broken, diagnostics, quiet=few)

    modes, converged = np.full(len(costs), -1), draws.converged & feasible
    modes[feasible] = find_routes(
        model, seen[feasible], controls[feasible], costs[feasible], temperature, not few
    )
    if draws.sources is not None:
        sources = as_plans(problem, in_batches(partial(plans_of, density), draws.sources)[0]).states
        diagnostics["source_mean"] = np.nan_to_num(sources).mean(axis=0).tolist()
    best = int(np.argmin(np.where(feasible, costs, np.inf)))
    diagnostics["warnings"] += overrun_warnings(verdict.overruns) + last_state_warnings(verdict, best)
    diagnostics["warnings"] += jump_warnings(model, seen[best], controls[best])
    if problem.scene and problem.scene.clear:
        clear = feasible & problem.scene.clear(plans.states)
        diagnostics["clear"] = int(clear.sum())
        diagnostics["warnings"] += ["the best plan is feasible, but not clear of the obstacles"] * (
            not clear[best]
        )
    if polished and not converged[best] and not is_rough(problem):
        diagnostics["warnings"].append(
            "the best plan is feasible, but did not pass the optimality test, so a cheaper one may be near it. "
            "Raise finishing.iterations, or look for a jump in the problem's functions"
        )
    times = problem.times(plans.parameters)
    result = Result(
        plans.states,
        controls,
        costs,
        residuals,
        feasible,
        modes,
        best,
        diagnostics,
        None,
        times,
        converged,
        plans.parameters,
    )
    if model.simulated and not engine and lanes.uses_kernels():
        # XLA is too slow on a simulation to repeat every plan.
        leaders = np.array([route.best for route in result.routes])
        repeated = judge(model, seen[leaders], controls[leaders], forced)
        require_agreement(model, repeated, take(claimed, leaders), seen[leaders])
    return result


def _with_simulated_costs(model: Model, verdict: Verdict, claimed: Measures, asserted: Any) -> Verdict:
    """Only the simulation knows a cost that is taken at every substep, and whether it has blown up."""
    costs: Any = np.where(np.isfinite(claimed.costs), verdict.measures.costs, np.nan)
    costs = claimed.costs if model.costs_substeps else costs
    feasible = verdict.measures.feasible & np.isfinite(costs) & asserted
    return verdict._replace(measures=verdict.measures._replace(costs=costs, feasible=feasible))


def _account(
    names: tuple[str, ...],
    draws: Finished,
    measures: Measures,
    broken: Any,
    diagnostics: Diagnostics,
    quiet: bool = False,
) -> dict[str, Any]:
    """Counts and medians. Adds to the warnings unless it is `quiet`, and raises if no sample is feasible."""
    total, feasible = len(measures.costs), np.asarray(measures.feasible)
    warnings = [*diagnostics["warnings"]] if quiet else diagnostics["warnings"]
    not_finite = ~(np.isfinite(measures.costs) & np.isfinite(measures.residuals))
    missed = ~feasible & ~not_finite
    if not_finite.any():
        warnings.append(f"{not_finite.sum()} of {total} samples have a NaN or infinite cost or constraint")
    if missed.any():
        broken = broken[missed].any(axis=0)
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
    if diagnostics["finish"] == "polish":
        account["polish_converged"] = int(np.sum(draws.converged & feasible))
    return account


def _median(values: Any) -> float | None:
    finite = values[np.isfinite(values)]
    return statistics.median(finite.tolist()) if finite.size else None


@compiled
def _overruns(density: Any, points: Array) -> dict[str, Array]:
    return density.overruns(points)
