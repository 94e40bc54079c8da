"""From solved plans to a result: judged by the user's functions, grouped into routes, and with every loss counted."""

import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.errors import KernelFault, ProblemError
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.plan import accuracy
from sbto_dist.plan.in_mujoco import in_mujoco
from sbto_dist.plan.instants import inspected
from sbto_dist.plan.result import Points, Result
from sbto_dist.plan.routes import clear_of_obstacles, find_routes
from sbto_dist.problem import Problem
from sbto_dist.solver.local import Solved
from sbto_dist.solver.options import Status
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.continuous import Errors, ode_of, states_at
from sbto_dist.transcription.density import FEASIBLE, Measures, measure
from sbto_dist.transcription.jumps import jump_warnings
from sbto_dist.transcription.model import Model, build_model, engine_of, forced_violation, is_rough
from sbto_dist.transcription.plans import Plans, put, take
from sbto_dist.transcription.verdict import (
    Verdict,
    judge,
    last_state_warnings,
    overrun_warnings,
    require_agreement,
)

R = TypeVar("R", bound=Result | Points)
Diagnostics = dict[str, Any]
WORDS = np.array([status.word for status in Status])


def trusting_jax(
    work: Callable[[], R], through_xla: Callable[[], AbstractContextManager[Any]] = lanes.through_xla
) -> R:
    """If the kernels turn out to be wrong, do the work again without them, and say so in its result."""
    try:
        return work()
    except KernelFault as fault:
        with through_xla():
            result = work()
        result.diagnostics["warnings"].append(
            f"{fault}, so the samples were made through XLA instead, which is slower. This is a fault of "
            "sbto-dist; SBTO_KERNELS=xla avoids the kernels from the start"
        )
        return result


def verify_points(density: Any, points: np.ndarray, status: np.ndarray, diagnostics: Diagnostics) -> Points:
    """A `Target` runs in plain JAX throughout, so it needs no second check."""
    measures = in_batches(partial(measure, density), points)
    diagnostics["warnings"] += overrun_warnings(in_batches(partial(_overruns, density), points))
    broken = measures.violations > FEASIBLE
    diagnostics["warnings"] += _account(density.names, measures, broken, status, diagnostics)
    return Points(points, measures.costs, measures.residuals, measures.feasible, diagnostics)


def verify(
    problem: Problem,
    solved: Solved,
    diagnostics: Diagnostics,
    temperature: float,
    claimed: Measures | None = None,
    allowance: Allowance | None = None,
    few: bool = False,
    mend: Callable[[Solved], Solved] | None = None,
) -> Result:
    """`claimed` is what a density says of plans that no solver has seen. `few` is for a planner's plans, which
    are checked and grouped the quick way, and of which some are expected to fail. `mend` is given the plans that
    touch a world between their points."""
    (plans, outcome), model, engine = solved, build_model(problem), engine_of(problem)
    forced, polished = forced_violation(problem, model), diagnostics["finish"] == "polish"
    status, asserted, warnings = outcome.status, outcome.feasible | bool(claimed), diagnostics["warnings"]
    if claimed is None:
        none: Any = np.zeros((len(status), len(model.blocks)))
        claimed = Measures(outcome.cost, outcome.violation, asserted, none)
        diagnostics["restarted"] = int(outcome.restarted.sum())
    if engine:
        plans, verdict, status = in_mujoco(
            problem, plans, np.asarray(claimed.feasible), status, polished, allowance
        )
    (states, controls, parameters, *_), seen = plans, plans.seen
    if not engine:
        verdict = judge(model, seen, controls, forced, not model.simulated, 1 if few else 32, allowance)
        verdict = _with_simulated_costs(model, verdict, claimed, asserted) if model.simulated else verdict
        require_agreement(model, verdict, claimed, seen, asserted)
    verdict, status, errors = _in_continuous_time(problem, Solved(plans, outcome), verdict, status, few)
    names = (*(block.name for block in model.blocks), "dynamics")
    findings = inspected(problem, plans, verdict.measures.feasible, allowance)
    if mend and (slipped := np.any([each.touched for each in findings.values()], axis=0)).any():
        mended = put(solved, slipped, mend(take(solved, slipped)))
        return verify(problem, mended, diagnostics, temperature, allowance=allowance, few=few)
    for name, own in findings.items():
        warnings += [] if allowance and allowance.noticeable else own.warnings(name)
        measures = verdict.measures._replace(feasible=verdict.measures.feasible & ~own.touched)
        verdict = verdict._replace(
            measures=measures, broken=verdict.broken | np.outer(own.touched, np.array(names) == name)
        )
    costs, residuals, feasible, _ = map(np.asarray, verdict.measures)
    losses = _account(names, verdict.measures, verdict.broken, status, diagnostics)
    diagnostics["median_cost"] |= dict.fromkeys(("source", "draws"), finite_median(outcome.first_cost))

    clear, modes = feasible & clear_of_obstacles(problem, states), np.full(len(costs), -1)
    modes[clear] = find_routes(model, seen[clear], controls[clear], costs[clear], temperature, not few)
    if problem.scene and problem.scene.clear:
        diagnostics["clear"] = int(clear.sum())
    best = int(np.argmin(np.where(feasible, costs, np.inf)))
    warnings += [] if few else losses
    if allowance:
        allowance.report(model, diagnostics)
    if found := ode_of(problem):
        warnings += accuracy.accuracy_warnings(found, errors, feasible, best)
        chosen = {
            "chosen_by": "sbto" if found.choices else "user",
            "error": min(float(errors.drift[best]), 1e300),
        }
        diagnostics["integration"] = {
            "method": found.integrator.method,
            "substeps": found.integrator.substeps,
        } | chosen
    warnings += overrun_warnings(verdict.overruns) + last_state_warnings(verdict, best)
    warnings += jump_warnings(
        model, seen[best], controls[best], problem.embedding and problem.embedding.moves
    )
    if not clear[best]:
        warnings.append("the best plan is feasible, but not clear of the obstacles, so it is on no route")
    if polished and status[best] != Status.CONVERGED and not is_rough(problem):
        warnings.append(
            "the best plan is feasible, but did not pass the optimality test, so a cheaper one may be near it. "
            + ("Draw more samples" if few else "Raise finishing.iterations")
            + ", or look for a jump in the problem's functions"
        )
    # The last check has the last word on feasibility.
    status = np.where((status == Status.INFEASIBLE) | (status == Status.NOT_FINITE), Status.STALLED, status)
    failure = np.where(np.isfinite(costs + residuals), Status.INFEASIBLE, Status.NOT_FINITE)
    status = np.where(feasible | (status == Status.INACCURATE), status, failure)
    more: dict[str, Any] = {
        "times": problem.times(plans.constants),
        "parameters": parameters,
        "status": WORDS[status],
    }
    more |= {"integration_errors": errors.drift, "motion": partial(_motion, problem, plans.queries[0])}
    result = Result(states, controls, costs, residuals, feasible, modes, best, diagnostics, **more)
    if model.simulated and not engine and lanes.uses_kernels():
        # XLA is too slow on a simulation to repeat every plan.
        repeated = judge(
            model, seen[leaders := result.leaders], controls[leaders], forced, allowance=allowance
        )
        require_agreement(model, repeated, take(claimed, leaders), seen[leaders])
    return result


def finite_median(values: Any) -> float | None:
    finite = values[np.isfinite(values)]
    return statistics.median(finite.tolist()) if finite.size else None


def _motion(problem: Problem, query: np.ndarray, plan: Plans, *moments: np.ndarray) -> np.ndarray:
    return states_at(problem, plan.posed(query), *moments)


def _in_continuous_time(
    problem: Problem, solved: Solved, verdict: Verdict, status: np.ndarray, settled: bool
) -> tuple[Verdict, np.ndarray, Errors]:
    """A plan that our own integrator has made up is not feasible. Unless that is `settled`, it is refined for them."""
    if not (found := ode_of(problem)) or found.exact:
        return verdict, status, Errors(*np.zeros((2, len(status))))
    costs, _, feasible, _ = verdict.measures
    solved = solved._replace(outcome=solved.outcome._replace(status=status, feasible=feasible, cost=costs))
    errors = accuracy.integration_errors(found, solved)
    solved = accuracy.without_false(problem, solved, errors)
    if not (kept := solved.outcome.feasible).any() and not settled:
        accuracy.require_accuracy(problem, solved)
    return verdict._replace(measures=verdict.measures._replace(feasible=kept)), solved.outcome.status, errors


def _with_simulated_costs(model: Model, verdict: Verdict, claimed: Measures, asserted: Any) -> Verdict:
    """Only the simulation knows a cost that is taken at every substep, and whether it has blown up."""
    costs: Any = np.where(np.isfinite(claimed.costs), verdict.measures.costs, np.nan)
    costs = claimed.costs if model.costs_substeps else costs
    feasible = verdict.measures.feasible & np.isfinite(costs) & asserted
    return verdict._replace(measures=verdict.measures._replace(costs=costs, feasible=feasible))


def _account(
    names: tuple[str, ...], measures: Measures, broken: Any, status: Any, diagnostics: Diagnostics
) -> list[str]:
    """Add the counts to the diagnostics, and give a warning for each kind of loss. Raises if nothing is feasible."""
    total, feasible, losses = len(measures.costs), np.asarray(measures.feasible), []
    not_finite = ~(np.isfinite(measures.costs) & np.isfinite(measures.residuals))
    if not_finite.any():
        losses.append(f"{not_finite.sum()} of {total} samples have a NaN or infinite cost or constraint")
    if (false := ~feasible & ~not_finite & (status == Status.INACCURATE)).any():
        losses.append(
            f"{false.sum()} of {total} samples are feasible only through the errors of the integrator"
        )
    if (missed := ~feasible & ~not_finite & ~false).any():
        broken = broken[missed].any(axis=0)
        listed = ", ".join(repr(n) for n, bad in zip(names, broken, strict=True) if bad or not broken.any())
        losses.append(f"{missed.sum()} of {total} samples do not meet constraint {listed}")
    if not feasible.any():
        raise ProblemError("no sample is feasible: " + "; ".join(diagnostics["warnings"] + losses))
    diagnostics |= {
        "samples": total,
        "feasible": int(feasible.sum()),
        "not_finite": int(not_finite.sum()),
        "infeasible": int(missed.sum() + false.sum()),
        "residuals": dict(zip(names, measures.violations[feasible].max(axis=0).tolist(), strict=True)),
        "median_cost": {"source": None, "draws": None, "final": finite_median(measures.costs[feasible])},
    }
    if diagnostics["finish"] == "polish":
        diagnostics["polish_converged"] = int(np.sum(feasible & (status == Status.CONVERGED)))
    return losses


@compiled
def _overruns(density: Any, points: Array) -> dict[str, Array]:
    return density.overruns(points)
