"""One lane's decisions between the iterations of the interior-point method.

In variables that are scaled to about one, a lane minimises the barrier function, subject to theta = 0:

    phi = cost + penalty * elastic variables - barrier * sum of log(gaps, slacks and excesses)
    theta = sum |defects| + sum |rows + slack - excess|

The barrier is `gap * size / count`, where `size` is the cost's and `count` is that of the logarithms. So `gap` bounds
the share of the cost that the barrier adds, and no test depends on the units. The constants come from a search for the
fewest iterations a converged plan, over two dozen problems at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sbto_dist import lanes
from sbto_dist.solver.options import SolverOptions, Status
from sbto_dist.solver.passes import Direction, Factored, Measured
from sbto_dist.solver.program import BarrierParameters, Program

EXACT = 1e-12  # a violation that is rounding error
FEASIBLE, CLOSED = 100 * EXACT, 30 * EXACT
CLOSING = (2, 5)  # the iterations that an optimal lane spends on defects below and above CLOSED
HOPELESS_REGULARISATION, HOPELESS_PENALTY = 1e6, 1e7  # in the cost's size
SIZE_RANGE = 0.05  # the least size of a cost, as a share of what its gradient can change

ARMIJO = 3e-4  # small, since the barrier's model is poor far from the central path
THETA_DECREASE, PHI_DECREASE = 1e-2, 1e-5  # the margins of IPOPT's filter
TINY_STEP = 1e-9  # below it a comparison sees only rounding
FIRST_FUNNEL, LEAST_FUNNEL = 0.006, 1e-4  # the first is for each step; it lets a feasible start move at all
FIRST_RADIUS = 1.0  # a variable's own scale

CENTRED = (8.0, 30.0, 300.0)  # in gaps: the predicted reduction, the regularisation's pull squared, and theta
BARRIER_FALL, BARRIER_POWER = 0.25, 1.5  # linear at first, and superlinear near the end
PAYING = 100.0  # in barriers: an excess that costs more is not the barrier's doing
PENALTY_RISE = 10.0

FALL, RISE, AFTER_FAILURE = 0.25, 1.5, 6.0  # the regularisation's, after a whole step, a shorter one and none
SOFTENING, OVERSHOOT_POWER, MOST_RISE = 0.3, 0.8, 100.0  # powers below one keep it from oscillating
LEAST_AFTER_FAILURE, LEAST = 0.003, 1e-10  # in the cost's size a step
FAR, HEAVY = 0.003, 40.0  # theta and the regularisation, for each step, above which curvature is blamed
CURVATURE_RISE, CURVATURE_FALL, LEAST_CURVATURE = 3.0, 0.3, 0.05

RESTORING_REGULARISATION, RESTORING_BARRIER = 0.06, 0.03  # light, so that the defects lead
RESTORED = 0.0025  # the share of the squared defects that a restoration leaves
LARGE_DEFECTS, WILD_DEFECTS, RUNAWAY = 0.2, 40.0, 1000.0  # the last is a regularisation, in the cost's size
SLOW, SLOW_RESTORING, SHORT_STEP = 0.95, 0.9, 0.2  # a stall leaves so much of the defects, in so short a step
STALLS, RESTORING_STALLS = 8, 6  # more than these begin a restoration, and end one


class Lane(NamedTuple):
    """Each field has one entry a lane."""

    parameters: BarrierParameters
    measured: Measured
    gap: Array
    first_size: Array
    first_cost: Array
    funnel: Array
    """The theta that no iterate may pass."""
    radius: Array
    """The longest step of any variable."""
    stalls: Array
    iterations: Array
    optimal: Array
    """Iterations since the optimality test passed."""
    fresh: Array
    """Whether the next iteration takes no step, but sets the parameters and the duals as at a start."""
    restoring: Array
    status: Array

    @classmethod
    def blank(cls, alone: bool = False) -> "Lane":
        """Lanes wait for each other in the line search and at the end of the queue, so on a CPU there are as
        few as fill one vector. One that is `alone` has its steps in the vector."""
        zero = jnp.zeros((1 if alone else max(lanes.float64_lanes(), 4)) if lanes.uses_kernels() else 32)
        nested = (kind(*[zero] * len(kind._fields)) for kind in (BarrierParameters, Measured))
        return cls(*nested, *[zero] * 8, zero == 0, zero != 0, zero.astype(int))  # type: ignore[arg-type,call-arg]

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING

    def ended(self, when: Array, why: Array | Status) -> "Lane":
        """A lane that has passed the optimality test has converged, whatever ends it."""
        why = jnp.where(self.optimal > 0, Status.CONVERGED, why)
        return self._replace(status=jnp.where(when & self.running, why, self.status))


class Iteration(NamedTuple):
    factored: Factored
    direction: Direction
    usable: Array
    """Whether there was a direction at all."""
    longest: Array
    """The step length that the bounds and the radius allowed."""
    step_length: Array
    """The one that the line search took."""
    measured: Measured


def begin(program: Program, options: SolverOptions, lane: Lane, sensitivity: Array) -> Lane:
    restoring, one = lane.restoring, jnp.ones_like(lane.gap)
    size = jnp.where((options.cost > 0) & (sensitivity > 0) & ~restoring, sensitivity, 1.0)
    plain = (program.barriers == 0) & ~program.smoothing.any()
    gap = jnp.where(plain, jnp.minimum(options.gap, options.tolerance), options.gap) * one
    regularisation = jnp.where(restoring, RESTORING_REGULARISATION, options.regularisation)
    parameters = BarrierParameters(
        cost=options.cost * ~restoring,
        barrier=_barrier(program, gap, size) * jnp.where(restoring, RESTORING_BARRIER, 1.0),
        penalty=options.penalty * size,
        regularisation=regularisation * size / program.steps,
        curvature=0 * one,
        size=size,
        compliance=jnp.where(restoring, lane.measured.squares / 2 + 1e-300, 0.0),
    )
    lane = lane._replace(parameters=parameters, gap=gap, first_size=size)
    return lane._replace(radius=FIRST_RADIUS * one, stalls=0 * one)


def acceptable(lane: Lane, new: Measured, step_length: Array, direction: Direction) -> Array:
    """Within the funnel, and with the reduction of phi that its slope predicts for this step length:

    if predicted > size * theta:    reduction >= ARMIJO * predicted
    otherwise, either               new theta <= (1 - THETA_DECREASE * step length) * theta
    or                              reduction >= PHI_DECREASE * size * theta
    """
    old, own = lane.measured, lane.parameters
    before, after = old.infeasibility(own), new.infeasibility(own)
    rounding = 1e-14 * (own.cost * old.magnitude + own.size)
    reduction = old.barrier_function(own) - new.barrier_function(own) + rounding
    predicted = -step_length * direction.slope
    either = after <= (1 - THETA_DECREASE * step_length) * before
    either |= reduction >= PHI_DECREASE * own.size * before
    enough = jnp.where(predicted > own.size * before, reduction >= ARMIJO * predicted, either)
    return (enough | (direction.length < TINY_STEP)) & (after <= lane.funnel) & jnp.isfinite(reduction)


def advance(program: Program, options: SolverOptions, old: Lane, step: Iteration) -> Lane:
    """The lane after an iteration."""
    size, measured = _size(old, step), step.measured
    lane = old._replace(
        parameters=old.parameters._replace(size=size),
        measured=measured,
        iterations=old.iterations + 1,
        first_cost=jnp.where(old.iterations == 0, measured.cost, old.first_cost),
    )
    lane = _lower_barrier(program, options, lane, step)
    lane = _adapt_steps(program, options, old, lane, step)
    restores = program.segments[0].stage.layout.restores
    lane = _switch_phase(program, old, lane, step) if restores else lane._replace(fresh=old.fresh & False)
    own, exact = lane.parameters, measured.violation <= EXACT + 1e-15 * measured.extent
    finished = (exact | _yields(options, old.parameters, measured)) & (
        (lane.optimal > 0) | (options.cost == 0)
    )
    finished |= lane.optimal > jnp.where(measured.violation <= CLOSED, *CLOSING)
    stalled = own.regularisation > HOPELESS_REGULARISATION * jnp.maximum(size, old.first_size)
    return (
        lane.ended(~jnp.isfinite(measured.cost + measured.infeasibility(own)), Status.NOT_FINITE)
        .ended(finished, Status.UNPOLISHED)
        .ended(stalled | (own.penalty > HOPELESS_PENALTY * old.first_size), Status.STALLED)
        .ended(old.iterations >= options.iterations, Status.ITERATIONS)
    )


def allowed_violation(program: Program, measured: Measured) -> Array:
    return FEASIBLE + (program.precision + 1e-14) * measured.extent


def _size(lane: Lane, step: Iteration) -> Array:
    """Of the cost, even if it nears zero or has a large constant in it."""
    magnitude, sensitivity = step.measured.magnitude, step.factored.sensitivity
    rounding = 1e-10 * lane.first_size + 1e-8 * magnitude
    size = jnp.maximum(jnp.clip(magnitude, SIZE_RANGE * sensitivity, sensitivity), rounding)
    usable = (lane.parameters.cost > 0) & jnp.isfinite(size) & (sensitivity > 0)
    return jnp.where(usable, size, lane.parameters.size)


def _barrier(program: Program, gap: Array, size: Array) -> Array:
    return gap * size / jnp.maximum(program.barriers, program.steps)


def _lower_barrier(program: Program, options: SolverOptions, lane: Lane, step: Iteration) -> Lane:
    """Once the barrier's problem is solved to its own accuracy, gap <- min(BARRIER_FALL gap, gap^BARRIER_POWER).

    At the last gap, that is the optimality test. If the solution pays the penalty rather than meet a constraint,
    the penalty rises instead.
    """
    own, measured, direction, tolerance = lane.parameters, step.measured, step.direction, options.tolerance
    allowed = allowed_violation(program, measured)
    predicted = jnp.maximum(jnp.abs(direction.slope), direction.decrement) / own.size
    # A step may predict little only because it is regularised.
    pull = own.regularisation * direction.length * program.steps / own.size
    theta, centred = measured.infeasibility(own) - allowed * program.steps, step.usable & ~lane.restoring
    for error, limit in zip((predicted, pull**2, theta), CENTRED, strict=True):
        centred &= error <= limit * lane.gap

    last, dear = lane.gap <= tolerance, measured.excess * own.penalty > PAYING * own.barrier
    firm = ~_yields(options, own, measured)
    paying = centred & (measured.excess > allowed) & (last | dear) & firm
    falling = centred & ~paying
    gap = jnp.minimum(BARRIER_FALL * lane.gap, lane.gap**BARRIER_POWER)
    # A gap within a decade of the last is not worth a stage of its own.
    gap = jnp.where(falling, jnp.where(gap < 10 * tolerance, jnp.minimum(lane.gap, tolerance), gap), lane.gap)
    barrier = jnp.where(falling, jnp.minimum(_barrier(program, gap, own.size), own.barrier), own.barrier)
    optimal = (lane.optimal > 0) | (falling & last & (own.barrier <= 10 * barrier))
    # An elastic equality is missed by barrier * multiplier / penalty^2, so the penalty rises at the end too.
    penalty = (
        jnp.where(firm & (paying | optimal | ((gap <= tolerance) & ~last)), PENALTY_RISE, 1.0) * own.penalty
    )
    own = own._replace(barrier=barrier, penalty=penalty)
    return lane._replace(parameters=own, gap=gap, optimal=lane.optimal + optimal)


def _yields(options: SolverOptions, own: BarrierParameters, measured: Measured) -> Array:
    """Whether it pays the dearest penalty that it may be asked, rather than meet some row."""
    return (measured.excess * own.penalty > PAYING * own.barrier) & (
        own.penalty >= options.dearest * own.size
    )


def _adapt_steps(program: Program, options: SolverOptions, old: Lane, lane: Lane, step: Iteration) -> Lane:
    """The regularisation, as Levenberg and Marquardt adapt it; the share of curvature; the radius; the funnel."""
    own, taken, length = old.parameters, step.step_length, step.direction.length
    delta, moved, whole = own.regularisation, taken > 0, taken >= step.longest
    unit, theta = lane.parameters.size / program.steps, step.measured.infeasibility(own)
    factor = jnp.where(whole, FALL ** (taken**SOFTENING), RISE * (step.longest / taken / 2) ** SOFTENING)
    overshoot = jnp.minimum((length / old.radius) ** OVERSHOOT_POWER, MOST_RISE) / 2
    factor = jnp.where(length > old.radius, jnp.maximum(factor, overshoot), factor)
    failed = jnp.maximum(AFTER_FAILURE * delta, LEAST_AFTER_FAILURE * unit * jnp.minimum(1, 1e3 * old.gap))
    new = jnp.maximum(jnp.where(moved, factor * delta, failed), LEAST * unit)
    # Far from feasibility the multipliers grow with the regularisation, so more would not restore convexity.
    blamed = (step.factored.convex == 0) & (own.curvature > 0)
    blamed &= (theta > FAR * program.steps) & (delta > HEAVY * unit)
    projecting = (options.cost == 0) & ~old.restoring & whole
    new = jnp.where(old.fresh | blamed | projecting, delta, new)
    # All that is left to an optimal lane is to close its last defects.
    new = jnp.where(lane.optimal > 0, jnp.maximum(new, unit), new)

    curvature = jnp.where(moved, jnp.minimum(CURVATURE_RISE * own.curvature + taken, own.cost), own.curvature)
    curvature *= step.measured.violation < options.curved
    lessened = jnp.where(curvature > LEAST_CURVATURE, CURVATURE_FALL * curvature, 0.0)
    wider, narrower = jnp.maximum(old.radius, 2 * taken * length), jnp.maximum(taken * length, FIRST_RADIUS)
    gained = step.measured.barrier_function(own) < old.measured.barrier_function(own)
    funnel = jnp.where(gained | (taken == 0), old.funnel, jnp.maximum((old.funnel + theta) / 2, LEAST_FUNNEL))
    own = lane.parameters._replace(regularisation=new, curvature=jnp.where(blamed, lessened, curvature))
    return lane._replace(
        parameters=own,
        radius=jnp.where(step.usable, jnp.where(whole, wider, narrower), old.radius),
        funnel=jnp.where(old.fresh, jnp.maximum(2 * theta, FIRST_FUNNEL * program.steps), funnel),
    )


def _switch_phase(program: Program, old: Lane, lane: Lane, step: Iteration) -> Lane:
    """A lane whose defects are large and do not fall minimises their squares for a while, and begins again."""
    before, after, large = old.measured, step.measured, step.measured.defects > LARGE_DEFECTS
    slow = large & (after.defects > SLOW * before.defects) & (step.step_length < SHORT_STEP)
    slow = jnp.where(old.restoring, after.squares > SLOW_RESTORING * before.squares, slow) & ~old.fresh
    stalls = jnp.where(slow, old.stalls + 1, jnp.maximum(old.stalls - 1, 0))
    runaway = large & (lane.parameters.regularisation * program.steps > RUNAWAY * lane.parameters.size)
    enter = (stalls > STALLS) | runaway | ((old.iterations == 0) & (after.defects > WILD_DEFECTS))
    leave = (stalls > RESTORING_STALLS) | (after.squares < RESTORED * 2 * old.parameters.compliance)
    switch = jnp.where(old.restoring, leave, enter)
    return lane._replace(stalls=stalls, fresh=switch, restoring=old.restoring ^ switch)
