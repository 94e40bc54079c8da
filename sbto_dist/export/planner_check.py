"""The check inside an exported planner: the problem's own functions on a plan, in the user's units."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.plan.accuracy import GROSS
from sbto_dist.problem.integrators import METHODS
from sbto_dist.problem.ode import Ode
from sbto_dist.problem.validation import call
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.continuous import LEAST_RANGE
from sbto_dist.transcription.density import FEASIBLE
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import Model, build_model, forced_violation
from sbto_dist.transcription.plans import Plans, followed_by
from sbto_dist.transcription.verdict import RELATIVE


def checked(problem: ParametricProblem, scales: Scales, plan: Plans) -> tuple[Array, Array, Array]:
    """The cost, the residual, and whether the plan is feasible. The steps are in the lanes."""
    model, seen, controls = build_model(problem), plan.seen[0], plan.controls[0]
    ode, n = problem.ode if problem.ode and problem.ode.refinable else None, model.state_dim
    earlier = followed_by(jnp.concatenate([controls[:1], controls[:-1]])[None], plan.queries)[0]
    steps = seen[:-1], controls, earlier, seen[1:, :n], np.arange(model.horizon), 1.0 * model.active()
    costs, misses, errors = lanes.scan(
        partial(_step, model, ode), (), (), (), [part.T[None] for part in steps]
    )[1]
    last_cost, last_misses = lanes.scan(partial(_end, model), (), (), (), seen[-1][None, :, None])[1]

    misses = jnp.concatenate([misses[0].max(axis=1), last_misses[0, :, 0]])
    sizes = np.concatenate([scales.states[:n], scales.path_rows, scales.end_rows, [1.0]])
    allowed = np.maximum(
        FEASIBLE * np.minimum(sizes, 1.0), (RELATIVE + forced_violation(problem, model)) * sizes
    )
    cost, ranges = costs.sum() + last_cost.sum(), jnp.ptp(seen[:, :n], axis=0)
    true = errors[0].sum(axis=1) <= GROSS * (ranges + LEAST_RANGE * (ranges.max() + jnp.abs(seen[0, :n])))
    return cost, misses.max(), jnp.isfinite(cost) & jnp.all(misses <= allowed) & true.all()


def _step(model: Model, ode: Ode | None, _: Any, carry: Any, __: Any, inputs: Any) -> tuple[Any, Any]:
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
    return carry, (cost, jnp.concatenate(misses), error)


def _finer(ode: Ode, x: Array, u: Array, t: Array, n: int) -> Array:
    """The next state, by about twice the substeps."""
    count = 2 * ode.integrator.substeps + 1

    def rate(state: Array, u: Array, clock: Array) -> Array:
        return ode.derivative(jnp.concatenate([state, x[n:]]), u, clock)

    def substep(y: Array, share: Any) -> tuple[Array, None]:
        return METHODS[ode.integrator.method](rate, n, y, u, t + share, jnp.array(1 / count)), None

    return jax.lax.scan(substep, jnp.append(x[:n], 0.0), np.arange(count) / count)[0][:n]


def _end(model: Model, _: Any, carry: Any, __: Any, x: Array) -> tuple[Any, Any]:
    cost = jnp.zeros(()) if model.terminal_cost is None else call(model.terminal_cost, x)[0]
    rows = [(call(block.function, x), block.strict) for block in model.terminal]
    return carry, (
        cost,
        jnp.concatenate([*(own if strict else jnp.abs(own) for own, strict in rows), np.zeros(1)]),
    )
