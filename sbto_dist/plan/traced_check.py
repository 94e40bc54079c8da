"""The check of an exported planner and of a controller's tick: the problem's own functions, in the user's units."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.plan.accuracy import GROSS
from sbto_dist.plan.instants import inspections, sweep
from sbto_dist.problem.integrators import METHODS
from sbto_dist.problem.ode import Ode
from sbto_dist.problem.phase_constraints import RATES
from sbto_dist.problem.problem import NO_BOUND
from sbto_dist.problem.validation import call
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.continuous import LEAST_RANGE
from sbto_dist.transcription.density import FEASIBLE
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import Model, build_model, forced_violation
from sbto_dist.transcription.plans import Plans, followed_by
from sbto_dist.transcription.verdict import RELATIVE

BACK_BY = 0.5
"""The share of the horizon within which a plan that recovers is back within its constraints."""
ROUGHLY = 1e-3
"""Of its scale: what such a plan may miss any other row by, as the solver has stopped at its last barrier."""


class Checked(NamedTuple):
    cost: Any
    residual: Any
    feasible: Any
    recovers: Any
    """Whether it breaks only path constraints, and only at first. It may be within a margin, but not in contact."""


def checked(problem: ParametricProblem, scales: Scales, plan: Plans, active: Any = None) -> Checked:
    """The steps are in the lanes. Only a plan that is given its `active` rows may recover."""
    model, seen, controls = build_model(problem), plan.seen[0], plan.controls[0]
    ode, n = problem.ode if problem.ode and problem.ode.refinable else None, model.state_dim
    earlier = followed_by(jnp.concatenate([controls[:1], controls[:-1]])[None], plan.queries)[0]
    holding, numbers = model.active() if active is None else active, np.arange(model.horizon)
    steps = seen[:-1], controls, earlier, seen[1:, :n], numbers, 1.0 * holding
    costs, misses, errors = lanes.each(partial(_step, model, ode), (), [part.T for part in steps])
    last_cost, last_misses = lanes.each(partial(_end, model), (), seen[-1][:, None])

    soon = max(int(BACK_BY * model.horizon), 1)
    at_first, later = (
        jnp.concatenate([own.max(axis=1), last_misses[:, 0]])
        for own in (misses[:, :soon], misses[:, min(soon, model.horizon - 1) :])
    )
    worst = jnp.maximum(at_first, later)
    sizes = np.concatenate([scales.states[:n], scales.path_rows, scales.end_rows, [1.0]])
    allowed = np.maximum(
        FEASIBLE * np.minimum(sizes, 1.0), (RELATIVE + forced_violation(problem, model)) * sizes
    )
    cost, ranges = costs.sum() + last_cost.sum(), jnp.ptp(seen[:, :n], axis=0)
    ranges = ranges if active is None else jnp.maximum(ranges, scales.states[:n])
    if embedding := problem.embedding:
        # A switch is no integration, and the states that phases add follow no rate.
        errors *= np.outer(np.arange(n) < embedding.states, np.isin(numbers, embedding.moves))
    true = errors.sum(axis=1) <= GROSS * (ranges + LEAST_RANGE * (ranges.max() + jnp.abs(seen[0, :n])))
    sound = jnp.isfinite(cost) & true.all()

    soft = [False] * n + [block.name != RATES for block in model.path for _ in range(block.size)]
    soft += [False] * (len(sizes) - len(soft))
    feasible = sound & jnp.all(worst <= allowed)
    recovers = (
        sound & jnp.all(jnp.where(np.array(soft), later, worst) <= ROUGHLY * sizes) & (active is not None)
    )
    for inspection in inspections(problem).values():
        eased = jnp.where(~feasible & (numbers < soon), NO_BOUND, 0.0)
        clear = sweep(inspection, plan, eased, feasible | recovers).clear
        feasible, recovers = feasible & clear, recovers & clear
    return Checked(cost, worst.max(), feasible, recovers)


def _step(model: Model, ode: Ode | None, _: Any, inputs: Any) -> tuple[Array, Array, Array]:
    x, u, earlier, following, t, active = inputs
    reached, cost = call(model.dynamics, x, u, t), jnp.zeros(())
    if model.running_cost is not None:
        cost += call(model.running_cost, x, u, t)[0]
    if model.smoothness_cost is not None:
        cost += jnp.where(t > 0, call(model.smoothness_cost, earlier, u)[0], 0.0)
    misses = [jnp.abs(reached - following)]
    for place, block in enumerate(model.path):
        rows = call(block.function, x, u, t)
        misses.append(jnp.where(active[place] > 0, rows if block.strict else jnp.abs(rows), 0.0))
    error = jnp.abs(_finer(ode, x, u, t, len(reached)) - reached) if ode else jnp.zeros(len(reached))
    return cost, jnp.concatenate(misses), error


def _finer(ode: Ode, x: Array, u: Array, t: Array, n: int) -> Array:
    """The next state, by about twice the substeps."""
    count = 2 * ode.integrator.substeps + 1

    def rate(state: Array, u: Array, clock: Array) -> Array:
        return ode.derivative(jnp.concatenate([state, x[n:]]), u, clock)

    def substep(y: Array, share: Any) -> tuple[Array, None]:
        return METHODS[ode.integrator.method](rate, n, y, u, t + share, jnp.array(1 / count)), None

    return jax.lax.scan(substep, jnp.append(x[:n], 0.0), np.arange(count) / count)[0][:n]


def _end(model: Model, _: Any, x: Array) -> tuple[Array, Array]:
    cost = jnp.zeros(()) if model.terminal_cost is None else call(model.terminal_cost, x)[0]
    rows = [(call(block.function, x), block.strict) for block in model.terminal]
    return cost, jnp.concatenate([*(own if strict else jnp.abs(own) for own, strict in rows), np.zeros(1)])
