"""The last check: the user's own functions on finished plans, in plain JAX and with no kernel.

Each step is taken from the plan's own state, so that an unstable system does not magnify rounding.
"""

from functools import partial, singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.errors import KernelFault
from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.physics.dynamics import MeanOverSubsteps
from sbto_dist.problem.overruns import overruns
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.validation import call
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.density import FEASIBLE, Density, Measures
from sbto_dist.transcription.diagnosis import DIVERGED
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.plans import query_in, take
from sbto_dist.transcription.trajectory_density import TrajectoryDensity, plans_of

RELATIVE = 1e-10
"""The share of the size of its terms by which a large row may be missed."""
DISTANT, DIGITS = 1e4, 1e-14
"""An origin that is further than the first number times a plan's motion allows it only the second share of that."""
SMALLEST = 1e-2
"""A plan that stays at zero has no size of its own to be judged by, so none counts as smaller than this."""
ROUNDING = {"float64": 1e-12, "float32": 1e-5}
"""By this share of the state's size, two orders of the same arithmetic may differ in one step."""
SIMULATION = 1000.0
"""Stiff contact magnifies rounding by about this much over a step's substeps."""


class Verdict(NamedTuple):
    measures: Measures
    """The last column of the violations is the dynamics', less what rounding explains."""
    cost_sizes: Array
    """The sum of the sizes of each cost's terms."""
    allowed: Array
    """(B, constraints): the largest violation that each constraint's scale allows."""
    broken: Array
    """Which of the violations are more than is allowed."""
    strayed: Array
    """Whether a state is not the one that the dynamics give, though nothing had diverged."""
    overruns: dict[str, Array]
    """For each function, whether it indexed outside an array."""
    at_the_end: dict[str, Array]
    """For each path constraint that does not read the control, whether the last state breaks it."""


def judge(
    model: Model,
    states: Any,
    controls: Any,
    forced: float = 0.0,
    simulate: bool = True,
    batch: int = 32,
    allowance: Allowance | None = None,
) -> Verdict:
    """`states` are followed by their parameters, and `forced` is the problem's `forced_violation`.

    Without `simulate`, the dynamics are taken on trust, and a cost that runs them is left out.
    """
    limits, steps, _ = allowance or Allowance.none(model)
    eased = Allowance(limits, np.int64(steps), None)
    return in_batches(partial(_judge, model, simulate, np.float64(forced), eased), (states, controls), batch)


def require_agreement(
    model: Model, verdict: Verdict, claimed: Measures, states: np.ndarray, asserted: Any = True
) -> None:
    """Raise `KernelFault` if what the kernels `claimed` of the `asserted` plans is not the verdict."""
    if not lanes.uses_kernels():
        return
    size, count = 1 + np.abs(states).max(axis=(1, 2)), len(model.blocks)
    tame = (size < DIVERGED) & asserted
    share, found = 1e3 * ROUNDING[model.precision], verdict.measures
    with np.errstate(all="ignore"):
        # In double shooting the kernels have a column for the dynamics too, and may know of a defect.
        unnoticed = (claimed.violations[:, count:] <= FEASIBLE / 2).all(axis=1)
        theirs, ours = (
            np.column_stack([each.costs, each.violations[:, :count]]) for each in (claimed, found)
        )
        allowed = share * np.column_stack([verdict.cost_sizes + 1e-3 * size, ours[:, 1:] + size[:, None]])
        allowed[:, 1:] += 100 * verdict.allowed.reshape(len(size), count)
        finite = np.isfinite(ours)
        differs = (np.isfinite(theirs) != finite) | (finite & (np.abs(theirs - ours) > allowed))
    faults = {"dynamics": np.any(verdict.strayed & unnoticed & asserted)}
    labels = "the cost", *(block.label for block in model.blocks)
    faults |= zip(labels, differs[tame].any(axis=0), strict=True)
    if culprits := [name for name, wrong in faults.items() if wrong]:
        raise KernelFault(f"the compiled kernels disagreed with plain JAX on {', '.join(culprits)}")


@singledispatch
def try_kernels(density: Density, probes: Array) -> None:
    """Most faults of a kernel show at random points, before any time goes into training on them."""


@try_kernels.register
def _try_on_plans(density: TrajectoryDensity, probes: Array) -> None:
    if not density.model.simulated:
        plans, claimed = jax.device_get(plans_of(density, probes))
        require_agreement(density.model, judge(density.model, *plans), claimed, plans.states)


def overrun_warnings(found: dict[str, Any]) -> list[str]:
    return [
        f"{name} uses an index past the end of an array, where JAX takes the nearest entry or drops the "
        "write. Lengthen the array, or clip the index if that is meant"
        for name, outside in found.items()
        if np.any(outside)
    ]


def last_state_warnings(verdict: Verdict, plan: int) -> list[str]:
    return [
        f"the best plan's last state breaks {label}, which holds only at steps 0 to T - 1. Add a terminal "
        "constraint, or use state_bounds, if it should hold there too"
        for label, broken in verdict.at_the_end.items()
        if broken[plan]
    ]


@partial(compiled, static_argnums=(0, 1))
def _judge(
    model: Model, simulate: bool, forced: Array, eased: Allowance, plans: tuple[Array, Array]
) -> Verdict:
    alone = len(plans[0]) == 1
    return (
        jax.vmap(partial(_judge_one, model, simulate, alone, forced, eased))(*plans)
        if not alone
        else take(_judge_one(model, simulate, alone, forced, eased, *take(plans, 0)), None)
    )


def _within_reach(size: Array, span: Array, share: float = DIGITS / RELATIVE) -> Array:
    """A size, less most of what it owes to a distant origin. `span` is the furthest that any variable moves."""
    return jnp.minimum(size, DISTANT * (1 + span) + share * size)


def _allowed(
    function: Snapshot,
    query: Array,
    sizes: tuple[Array, ...],
    largest: Array,
    span: Array,
    forced: Array,
    arguments: tuple[Array, ...],
) -> Array:
    """For each row, the violation that is still feasible: `FEASIBLE` for a row of ordinary size.

    A row's size is how far it moves when the variables move by their own `sizes`, or all by the `largest`.
    """
    real, count = tuple(range(len(sizes))), len(sizes[0])
    arguments = arguments[0][:, :count], *arguments[1:]

    def rows(x: Array, *rest: Array) -> Array:
        return call(function, jnp.concatenate([x, query]), *rest)

    jacobians = jax.vmap(jax.jacfwd(rows, real))(*arguments)
    slopes = [jnp.nan_to_num(jnp.abs(jacobian), posinf=0).max(axis=0) for jacobian in jacobians]
    terms = sum(slope @ size for slope, size in zip(slopes, sizes, strict=True))
    reach = sum(slope.sum(axis=1) for slope in slopes) * largest
    reach += jnp.nan_to_num(jnp.abs(jax.vmap(rows)(*arguments)), posinf=0).max(axis=0)
    near = sum(slope @ _within_reach(size, span) for slope, size in zip(slopes, sizes, strict=True))
    return jnp.maximum(FEASIBLE * jnp.minimum(reach, 1.0), RELATIVE * near + forced * terms)


def _least_limit(worst: Array, allowed_at: Any, at: tuple[Array, ...]) -> Array:
    """The slopes take most of the time. Rows with room need none, and those of one step mostly allow enough."""
    limit = jnp.zeros_like(worst)
    for some in (tuple(argument[:1] for argument in at), at):
        limit = jax.lax.cond(jnp.all(worst <= limit), lambda _, own=limit: own, allowed_at, some)
    return limit


def _judge_one(
    model: Model, simulate: bool, alone: bool, forced: Array, eased: Allowance, states: Array, controls: Array
) -> Verdict:
    path, end = (states[:-1], controls, jnp.arange(model.horizon)), (states[-1:],)
    tame = (jnp.abs(states) < DIVERGED).all(axis=1)
    outside = {}

    def along(name: str, function: Any, arguments: tuple[Array, ...]) -> Array:
        if isinstance(function, Snapshot) and function.indexes:
            outside[name] = jax.vmap(partial(overruns, function))(*arguments).any() & tame.all()
        return jax.vmap(partial(call, function))(*arguments)

    terms = [jnp.zeros(0)]
    pairs = jnp.hstack([controls[:-1], query_in(states[2:], model.query_dim)]), controls[1:]
    for name, arguments in (("running_cost", path), ("terminal_cost", end), ("smoothness_cost", pairs)):
        function = getattr(model, name)
        if function is not None and (simulate or not isinstance(function, MeanOverSubsteps)):
            terms.append(along(name, function, arguments).ravel())
    costs = jnp.concatenate(terms)

    variables = states[:, : model.state_dim + model.free_parameters]
    query = query_in(states[0], model.query_dim)
    # A plan that has run away earns no allowance by its size.
    sizes = tuple(jnp.minimum(jnp.abs(values).max(axis=0), DIVERGED) for values in (variables, controls))
    largest = jnp.max(jnp.concatenate(sizes), initial=SMALLEST)
    span = jnp.ptp(variables, axis=0).max()
    violations, allowed, broken, at_the_end = [], [], [], {}
    places = [tuple(argument[steps] for argument in path) for steps in map(np.flatnonzero, model.active().T)]
    limits = dict(eased.by_block(model))
    for block, at in zip(model.blocks, places + [end] * len(model.terminal), strict=True):
        terminal, excess = len(at) == 1, (lambda values: values) if block.strict else jnp.abs
        granted = 0.0 if terminal else jnp.where(at[2][:, None] < eased.steps, limits[block], 0.0)
        worst = (excess(along(block.label, block.function, at)) - granted).max(axis=0)
        around = (states[:: model.horizon],) if terminal else at
        allowed_at = partial(_allowed, block.function, query, sizes[: len(at)], largest, span, forced)
        ends = not terminal and block.steps is None and not (block.of_its_steps or block.function.reads(1))
        last = excess(call(block.function, states[-1], controls[-1], model.horizon)) if ends else worst
        sparing = alone and not terminal
        limit = _least_limit(jnp.maximum(worst, last), allowed_at, at) if sparing else allowed_at(around)
        violations.append(jnp.maximum(worst.max(), 0.0))
        allowed.append(limit.max())
        broken.append(~jnp.all(worst <= limit))
        if ends:
            at_the_end[block.label] = jnp.any(last > 100 * limit)

    following = states[1:, : model.state_dim]
    reached = along("dynamics", model.dynamics, path) if simulate else following
    rounding = ROUNDING[model.precision] * (SIMULATION if model.simulated else 1.0)
    magnitudes = jnp.maximum(jnp.abs(states[:-1]), jnp.abs(states[1:])).max(axis=1)
    share = DIGITS / rounding if rounding == ROUNDING["float64"] else 1.0
    defects = jnp.maximum(
        jnp.abs(reached - following).max(axis=1) - rounding * _within_reach(magnitudes, span, share), 0.0
    )
    limit = jnp.maximum(FEASIBLE * jnp.minimum(largest, 1.0), RELATIVE * _within_reach(sizes[0].max(), span))
    bounded = tame[:-1] & (jnp.abs(reached) < DIVERGED).all(axis=1)
    strayed = bounded & ~(defects <= (100 + forced / RELATIVE) * limit)
    worst, wrong = jnp.stack([*violations, defects.max()]), jnp.stack([*broken, ~(defects.max() <= limit)])
    feasible = jnp.isfinite(costs.sum()) & jnp.isfinite(states).all() & ~wrong.any()
    measures = Measures(costs.sum(), worst.max(), feasible, worst)
    cost_size = jnp.abs(costs).sum()
    return Verdict(measures, cost_size, jnp.array(allowed), wrong, strayed.any(), outside, at_the_end)
