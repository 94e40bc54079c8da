"""The three passes over time that make one interior-point iteration. Each is a kernel for each stage.

Backward, a Riccati recursion factorises the primal-dual Newton system. Forward, its policy gives the step.
A trial then takes a share of that step and measures the result. The rules here take one sample; the arrays
that they are scanned over are (steps, size, lanes).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.geometry.elimination import back_substitute, eliminate, forward_substitute
from sbto_dist.solver.duals import Duals, Rows, first_duals, inside, step_duals
from sbto_dist.solver.program import BarrierParameters, Layout, Outputs, Program, Stage, bound_signs

FACTORS_IN_A_LOGARITHM = 12


class Iterate(NamedTuple):
    """One segment's variables, or a step in them."""

    primal: Array
    """State, then control."""
    dual: Array
    picked: tuple[Array, ...] = ()
    """The contacts with each world, which the trial that led here has found."""


class Factored(NamedTuple):
    convex: Array
    """One if every pivot was positive."""
    sensitivity: Array
    """The sum of the sizes of the cost's partial derivatives."""


class Direction(NamedTuple):
    longest: Array
    """The inverse of the share of the step at which a bound or a slack would reach zero."""
    slope: Array
    """Of the barrier function."""
    decrement: Array
    """The predicted reduction through each of its terms, all counted as positive."""
    length: Array


class TriedStep(NamedTuple):
    step_length: Array
    fresh: Array
    """One: take no step, but set the duals as at a start."""
    push: Array
    """How far inside its inequalities and bounds a start is put."""
    kept: Array
    """One: a start keeps its multipliers."""


class Measured(NamedTuple):
    cost: Array
    magnitude: Array
    """The sum of the sizes of the cost's terms."""
    elastic: Array
    logarithms: Array
    defects: Array
    """The sum of their sizes."""
    squares: Array
    """Of the defects."""
    misses: Array
    """The sum of what the elastic rows miss by."""
    violation: Array
    """The largest defect or violation of a true constraint."""
    excess: Array
    """The largest violation that the elastic variables account for."""
    extent: Array
    """The largest variable."""

    def barrier_function(self, own: BarrierParameters) -> Array:
        soft = jnp.where(own.compliance > 0, self.squares / (2 * own.compliance), 0.0)
        return own.cost * self.cost + soft + own.penalty * self.elastic - own.barrier * self.logarithms

    def infeasibility(self, own: BarrierParameters) -> Array:
        return self.misses + jnp.where(own.compliance > 0, 0.0, self.defects)


def factor(
    program: Program, iterates: Sequence[Iterate], own: BarrierParameters
) -> tuple[list[Any], Factored]:
    """Each segment's policy. It is of no use in a lane that is not `convex`."""
    count, size = len(own.cost), len(program.start)
    zeros, one = jnp.zeros((size * (size + 7) // 2, count)), jnp.ones(count)
    carry = jnp.concatenate([jnp.stack([*own, *Factored(one, 0 * one)]), zeros])
    whole, lean = (
        partial(_scan, rule, program, carry, iterates, reverse=True) for rule in (_factor, _factor_leanly)
    )
    # Lanes seldom all agree, so only a start that is alone is worth a second kernel.
    needed = jnp.any((own.curvature > 0) | (own.compliance > 0))
    carry, policies = jax.lax.cond(needed, whole, lean) if count == 1 else whole()
    return policies, Factored(*carry[len(own) : len(own) + 2])


def direction(
    program: Program,
    iterates: Sequence[Iterate],
    policies: Sequence[Any],
    own: BarrierParameters,
    start: Array,
) -> tuple[list[Iterate], Direction]:
    zeros = jnp.zeros((len(Direction._fields), len(own.cost)))
    defect = start - iterates[0].primal[0, : len(start)]
    carry = jnp.concatenate([jnp.stack(own), zeros, defect, defect])
    carry, steps = _scan(_follow, program, carry, list(zip(iterates, policies, strict=True)))
    return steps, Direction(*carry[len(own) : -2 * len(start)])


def trial(
    program: Program,
    iterates: Sequence[Iterate],
    steps: Sequence[Iterate],
    own: BarrierParameters,
    trying: TriedStep,
    start: Array,
) -> tuple[list[Iterate], Measured]:
    zeros = jnp.zeros((len(Measured._fields), len(own.cost)))
    carry = jnp.concatenate([jnp.stack([*own, *trying]), zeros, start])
    pairs = zip(iterates, steps, strict=True)
    carry, moved = _scan(_try, program, carry, [(old._replace(picked=()), step) for old, step in pairs])
    return moved, Measured(*carry[len(own) + len(trying) : -len(start)])


def _scan(
    rule: Callable[..., Any], program: Program, carry: Array, xs: Sequence[Any], reverse: bool = False
) -> tuple[Array, list[Any]]:
    order, results = -1 if reverse else 1, []
    for index, (segment, x) in list(enumerate(zip(program.segments, xs, strict=True)))[::order]:
        step, instances = partial(rule, segment.stage), program.instances
        if instances is None:
            shared = segment.shared, segment.limits
            carry, y = lanes.scan(step, shared, carry, segment.steps, x, reverse=reverse)
        else:
            step = partial(_per_instance, rule, segment.stage)
            wider = carry, instances.query, instances.limits[index]
            (carry, *_), y = lanes.scan(step, segment.shared, wider, segment.steps, x, reverse=reverse)
        results.append(y)
    return carry, results[::order]


def _per_instance(
    rule: Callable[..., Any], stage: Stage, shared: Any, wider: Any, step: Any, x: Any
) -> tuple[Any, Any]:
    """A lane's query and limits ride in its carry."""
    carry, query, limits = wider
    carry, y = rule(stage, (shared._replace(query=query), limits), carry, step, x)
    return (carry, query, limits), y


def _unpack(carry: Array, *kinds: Any) -> list[Any]:
    """Named tuples of numbers from the front of a carry, and then the rest of it."""
    parts = []
    for kind in kinds:
        head, carry = jnp.split(carry, [len(kind._fields)])
        parts.append(kind(*head))
    return [*parts, carry]


def _symmetric(packed: Array, size: int) -> Array:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(len(packed))
    return packed[np.maximum(places, places.T)]


def _factor_leanly(*arguments: Any) -> tuple[Array, Any]:
    """For parameters with no curvature and no compliance."""
    return _factor(*arguments, lean=True)  # type: ignore[misc]


def _factor(
    stage: Stage, shared: Any, carry: Array, step: Any, iterate: Iterate, lean: bool = False
) -> tuple[Array, Any]:
    """One step of the Riccati recursion, from the next state's cost to go p'd + d'Pd / 2.

    With F and C the slopes of the next state and of the rows, and W the rows' weights:

        H = Lagrangian's Hessian + F'PF + C'WC + bounds' barrier + regularisation
        g = cost's gradient + F'(p + P defect) + C'(multiplier + W residual) + bounds' barrier

    Eliminating the control gives the policy, and leaves this state's P and p.
    """
    layout, (numbers, limits) = stage.layout, shared
    n, m = layout.states, len(iterate.primal) - layout.states
    own, factored, rest = _unpack(carry, BarrierParameters, Factored)
    later, costate, slope, value = jnp.split(rest, [n, 2 * n, 3 * n])
    value, duals = _symmetric(value, n), Duals.of(layout, iterate.dual)
    state, control = jnp.split(iterate.primal, [n])

    def lagrangian(point: Array) -> tuple[Array, Any]:
        outputs = stage(numbers, step, duals.kink, point[m:], point[:m], iterate.picked)
        curved = stage.curved(outputs)
        constraints = costate @ curved.next_state + duals.multiplier @ curved.rows
        return own.cost * curved.cost + (0.0 if lean else own.curvature * constraints), outputs

    def first_order(point: Array) -> tuple[Any, Any]:
        gradient, outputs = jax.grad(lagrangian, has_aux=True)(point)
        return (gradient, outputs), outputs

    second_order, point = jax.jacfwd(first_order, has_aux=True), jnp.concatenate([control, state])
    (hessian, (moves, gradient, slopes, _)), outputs = second_order(point)
    rows, signs = Rows.of(layout, own, duals, outputs.rows), bound_signs(layout, m)
    nearness = 1 / limits.gaps(layout, control)
    diagonal = own.regularisation + jnp.pad((duals.bound * nearness) @ signs**2, (0, n))
    # What does not depend on the later steps is summed first, so that it can be done for many steps at once.
    hessian += slopes.T @ (rows.weight[:, None] * slopes) + jnp.diag(diagonal)
    hessian += moves.T @ (value @ moves)
    linear = (
        own.cost * gradient
        + (duals.multiplier + rows.weight * rows.residual) @ slopes
        - jnp.pad(own.barrier * nearness @ signs, (0, n))
        + (slope + value @ (outputs.next_state - later)) @ moves
    )
    elimination, value = eliminate(hessian, m, lambda _, pivot: pivot)
    feedforward, slope = forward_substitute(elimination, linear)
    yields = layout.restores and not lean
    value, slope, pivots = _yielding(value, slope, own.compliance) if yields else (value, slope, np.ones(1))
    convex = jnp.where(jnp.all(elimination.pivots > 0) & jnp.all(pivots > 0), factored.convex, 0.0)
    factored = Factored(convex, factored.sensitivity + jnp.abs(gradient).sum())
    value = value[np.tril_indices(n)]
    carry = jnp.concatenate([jnp.stack([*own, *factored]), state, duals.costate, slope, value])
    return carry, jnp.concatenate([later, slope, value, feedforward, *elimination.columns])


def _yielding(value: Array, slope: Array, compliance: Array) -> tuple[Array, Array, Array]:
    """The cost to go from a state that may first be moved by a defect."""
    size = len(slope)
    stiffness = jnp.where(compliance > 0, 1 / compliance, 1e100)
    matrix = jnp.block([[value + stiffness * np.eye(size), value], [value, value]])
    elimination, value = eliminate(matrix, size, lambda _, pivot: pivot)
    return value, forward_substitute(elimination, jnp.tile(slope, 2))[1], elimination.pivots


def policy_step(layout: Layout, controls: int, policy: Array, deviation: Array) -> Array:
    """The change of the control that a policy asks for, at this deviation of the state."""
    n, m = layout.states, controls
    sizes = [n * (n + 5) // 2, m, *range(n + m - 1, n - 1, -1)]
    _, feedforward, *columns = jnp.split(policy, np.cumsum(sizes)[:-1])
    return back_substitute(tuple(columns), -feedforward, deviation)


def _follow(stage: Stage, shared: Any, carry: Array, step: Any, inputs: Any) -> tuple[Array, Iterate]:
    layout, (numbers, limits), (iterate, policy) = stage.layout, shared, inputs
    n, m = layout.states, len(iterate.primal) - layout.states
    own, so_far, rest = _unpack(carry, BarrierParameters, Direction)
    defect, deviation = jnp.split(rest, 2)
    later, slope, value, _ = jnp.split(policy, [n, 2 * n, n * (n + 5) // 2])
    (state, control), duals = jnp.split(iterate.primal, [n]), Duals.of(layout, iterate.dual)
    costate = slope + _symmetric(value, n) @ deviation
    deviation -= own.compliance * costate
    change, barrier = policy_step(layout, m, policy, deviation), own.barrier

    def outputs_at(state: Array, control: Array) -> Outputs:
        return stage(numbers, step, duals.kink, state, control, iterate.picked)

    outputs, changes = jax.jvp(outputs_at, (state, control), (deviation, change))

    rows = Rows.of(layout, own, duals, outputs.rows)
    multiplier = (rows.residual + changes.rows) * rows.weight
    slack = (barrier - duals.slack * multiplier) * rows.slack_dual - duals.slack
    excess = (barrier + duals.excess * multiplier) * rows.excess_dual - duals.excess
    nearness = 1 / limits.gaps(layout, control)
    widening = bound_signs(layout, m) @ change * nearness
    bound = barrier * nearness - duals.bound * (1 + widening)

    kink = outputs.kinks + changes.kinks - duals.kink

    growth = jnp.concatenate([widening, slack / duals.slack, excess / duals.excess])
    prices = rows.slack_price @ slack + own.penalty * excess.sum()
    prices += jnp.where(own.compliance > 0, defect @ (costate - defect / own.compliance), 0.0)
    primal = jnp.concatenate([deviation, change])
    so_far = Direction(
        jnp.maximum(so_far.longest, jnp.max(-growth, initial=0.0)),
        so_far.slope + own.cost * changes.cost + prices - barrier * growth.sum(),
        so_far.decrement + barrier * jnp.sum(growth**2),
        jnp.maximum(so_far.length, jnp.abs(primal).max()),
    )
    defect = outputs.next_state - later
    carry = jnp.concatenate([jnp.stack([*own, *so_far]), defect, defect + changes.next_state])
    duals = Duals(costate - duals.costate, bound, slack, excess, multiplier, kink)
    return carry, Iterate(primal, duals.packed())


def _try(stage: Stage, shared: Any, carry: Array, step: Any, inputs: Any) -> tuple[Array, Iterate]:
    layout, (numbers, limits), (old, change) = stage.layout, shared, inputs
    own, trying, so_far, reached = _unpack(carry, BarrierParameters, TriedStep, Measured)
    equality, fresh = np.array(layout.equality, bool), trying.fresh > 0
    # A step that is not taken may hold NaN.
    change = jax.tree.map(lambda part: jnp.where(trying.step_length > 0, part, 0.0), change)
    state, control = jnp.split(old.primal + trying.step_length * change.primal, [layout.states])
    control = jnp.where(fresh, inside(limits, control, trying.push), control)
    picked = stage.pick(numbers, step, state, control)
    outputs = stage(numbers, step, jnp.zeros(layout.kinks), state, control, picked)
    gaps = limits.gaps(layout, control)
    duals, dual_step = Duals.of(layout, old.dual), Duals.of(layout, change.dual)
    stepped = step_duals(layout, own, duals, dual_step, trying.step_length, gaps, outputs.rows)
    given = Duals.of(layout, jnp.where(trying.kept > 0, old.dual, 0.0))
    first = first_duals(layout, own, trying.push, gaps, outputs.rows, given)
    packed = jnp.where(fresh, first.packed(), stepped.packed())
    duals = Duals.of(layout, packed)

    defects, misses = jnp.abs(reached - state), jnp.abs(outputs.rows + duals.slack - duals.excess)
    factors = jnp.concatenate([jnp.minimum(gaps, 1e15), duals.slack, duals.excess])
    groups = range(0, len(factors), FACTORS_IN_A_LOGARITHM)
    primal = jnp.concatenate([state, control])

    def largest(earlier: Array, signed: Array) -> Array:
        return jnp.maximum(earlier, jnp.where(equality, jnp.abs(signed), signed).max(initial=0.0))

    so_far = Measured(
        so_far.cost + outputs.cost,
        so_far.magnitude + jnp.abs(outputs.cost),
        so_far.elastic + jnp.sum(duals.excess + jnp.where(equality, duals.slack, 0.0)),
        so_far.logarithms + sum(jnp.log(factors[i : i + FACTORS_IN_A_LOGARITHM].prod()) for i in groups),
        so_far.defects + defects.sum(),
        so_far.squares + defects @ defects,
        so_far.misses + misses.sum(),
        largest(jnp.maximum(so_far.violation, defects.max()), outputs.rows),
        largest(so_far.excess, duals.excess - duals.slack),
        jnp.maximum(so_far.extent, jnp.abs(primal).max()),
    )
    carry = jnp.concatenate([jnp.stack([*own, *trying, *so_far]), outputs.next_state])
    return carry, Iterate(primal, packed, picked)
