"""One lane's decisions between the iterations of the interior-point method.

They are the barrier, the damping, the penalty, whether to restore feasibility, and when to stop. Every test is
relative to the size of the cost where the lane is now, in variables that are scaled to about one. The
numbers come from a search for the fewest iterations a converged plan, over two dozen problems at once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sbto_dist import lanes
from sbto_dist.solver.passes import Direction, Factored, Measured
from sbto_dist.solver.program import Program, Weights

WIDEST_KINK = 0.03
EXACT = 1e-12
"""A violation that is rounding error."""

FIRST_RADIUS = 1.0
CENTRED = (8.0, 30.0, 300.0)
"""In barrier gaps: the promise, the damping's pull squared and the infeasibility at which the barrier falls."""
BARRIER_FALL, BARRIER_POWER = 0.25, 1.5
DAMPING_FALL, DAMPING_RISE = 0.25, 6.0
RESTORING_DAMPING, RESTORING_BARRIER = 0.06, 0.03
RESTORED = 0.0025
"""The share of the squared defects that a restoration leaves."""
STALLS = 8.0


class SolverOptions(NamedTuple):
    """What a batch of starts is solved for. None of it is compiled in."""

    cost: Any = 1.0
    """0: stop at the first feasible point, near the start."""
    gap: Any = 0.5
    """The share of the cost that the barrier is worth at first."""
    push: Any = 0.07
    """How far inside its bounds and inequalities a start is put."""
    damping: Any = 0.1
    """At first, in the cost's size a step."""
    penalty: Any = 1000.0
    """At first, in the cost's size."""
    tolerance: Any = 1e-6
    iterations: Any = 500
    patience: Any = float("inf")
    """The iterations after which a start that is still far from feasible is given up."""

    @property
    def kink_width(self) -> float:
        return min(self.gap, WIDEST_KINK)

    def nearby(self) -> "SolverOptions":
        """For starts that are close to an optimum."""
        return self._replace(gap=1e-3, push=1e-3, damping=1e-2)


class Lane(NamedTuple):
    """Each field has one entry a lane. Flags are 0 or 1."""

    weights: Weights
    measured: Measured
    gap: Array
    """The share of the cost that the barrier is worth."""
    first_size: Array
    first_cost: Array
    funnel: Array
    """The infeasibility that no iterate may pass."""
    radius: Array
    """The longest step of any variable."""
    stalls: Array
    fresh: Array
    """The next iteration takes no step, but sets the weights and the duals as at a start."""
    restoring: Array
    iterations: Array
    optimal: Array
    """Iterations since the optimality test passed."""
    done: Array

    @classmethod
    def blank(cls) -> "Lane":
        """Lanes wait for each other in the line search and at the end of the queue, so on a CPU there are as
        few as fill one vector."""
        zero = jnp.zeros(max(lanes.float64_lanes(), 4) if lanes.uses_kernels() else 32)
        nested = (kind(*[zero] * len(kind._fields)) for kind in (Weights, Measured))
        return cls(*nested, *[zero] * (len(cls._fields) - 2))._replace(fresh=zero + 1)  # type: ignore[arg-type]


class Step(NamedTuple):
    """What an iteration did."""

    factored: Factored
    direction: Direction
    usable: Array
    """Whether there was a direction at all."""
    longest: Array
    """The share of it that the bounds and the radius allowed."""
    share: Array
    """The share that the line search took."""
    measured: Measured


def begin(program: Program, aim: SolverOptions, lane: Lane, sensitivity: Array) -> Lane:
    restoring, one = lane.restoring > 0, jnp.ones_like(lane.gap)
    size = jnp.where((aim.cost > 0) & (sensitivity > 0) & ~restoring, sensitivity, 1.0)
    plain = (program.barriers == 0) & ~program.smoothing.any()
    gap = jnp.where(plain, jnp.minimum(aim.gap, aim.tolerance), aim.gap) * one
    weights = Weights(
        cost=aim.cost * ~restoring,
        barrier=_barrier(program, gap, size) * jnp.where(restoring, RESTORING_BARRIER, 1.0),
        penalty=aim.penalty * size,
        damping=jnp.where(restoring, RESTORING_DAMPING, aim.damping) * size / program.steps,
        curvature=0 * one,
        size=size,
        compliance=jnp.where(restoring, lane.measured.squares / 2 + 1e-300, 0.0),
    )
    return lane._replace(weights=weights, gap=gap, first_size=size, radius=FIRST_RADIUS * one, stalls=0 * one)


def acceptable(lane: Lane, new: Measured, share: Array, direction: Direction) -> Array:
    old, weights = lane.measured, lane.weights
    before, after = old.infeasibility(weights), new.infeasibility(weights)
    noise = 1e-14 * (weights.cost * old.magnitude + weights.size)
    gain = old.barrier_function(weights) - new.barrier_function(weights) + noise
    promised = -share * direction.slope
    # Where the step is mainly for the cost, it must keep a share of its promise.
    for_cost = promised > weights.size * before
    either = (after <= (1 - 1e-2 * share) * before) | (gain >= 1e-5 * weights.size * before)
    enough = jnp.where(for_cost, gain >= 0.0003 * promised, either) | (direction.length < 1e-9)
    return enough & (after <= lane.funnel) & jnp.isfinite(gain)


def advance(program: Program, aim: SolverOptions, lane: Lane, step: Step) -> Lane:
    """The lane after a step."""
    size = _size(lane, step)
    new = lane._replace(
        weights=lane.weights._replace(size=size), measured=step.measured, iterations=lane.iterations + 1
    )
    new = _lower_barrier(program, aim, new, step)
    new = _adapt_steps(program, aim, lane, new, step)
    new = _switch_phase(program, aim, lane, new, step)
    weights, measured = new.weights, step.measured
    exact = measured.violation <= EXACT + 1e-15 * measured.extent
    finished = (exact & ((new.optimal > 0) | (aim.cost == 0))) | (
        new.optimal > jnp.where(measured.violation <= 30 * EXACT, 2, 5)
    )
    lost = ~jnp.isfinite(measured.cost + measured.infeasibility(weights)) | (
        lane.iterations >= aim.iterations
    )
    lost |= (weights.damping > 1e6 * jnp.maximum(size, lane.first_size)) | (
        weights.penalty > 1e7 * lane.first_size
    )
    first_cost = jnp.where(lane.iterations == 0, measured.cost, lane.first_cost)
    return new._replace(first_cost=first_cost, done=1.0 * (finished | lost))


def allowed_violation(program: Program, measured: Measured) -> Array:
    return 100 * EXACT + (program.precision + 1e-14) * measured.extent


def _size(lane: Lane, step: Step) -> Array:
    """Of the cost, even if it nears zero or has a large constant in it."""
    magnitude, sensitivity = step.measured.magnitude, step.factored.sensitivity
    size = jnp.maximum(
        jnp.clip(magnitude, 0.05 * sensitivity, sensitivity), 1e-10 * lane.first_size + 1e-8 * magnitude
    )
    return jnp.where(
        (lane.weights.cost > 0) & jnp.isfinite(size) & (sensitivity > 0), size, lane.weights.size
    )


def _barrier(program: Program, gap: Array, size: Array) -> Array:
    return gap * size / jnp.maximum(program.barriers, program.steps)


def _lower_barrier(program: Program, aim: SolverOptions, lane: Lane, step: Step) -> Lane:
    """The barrier falls once its problem is solved to its own accuracy. At the last barrier, that is the
    optimality test. If the solution pays the penalty rather than meet a constraint, the penalty rises instead."""
    weights, measured, direction = lane.weights, step.measured, step.direction
    allowed = allowed_violation(program, measured)
    promise = jnp.maximum(jnp.abs(direction.slope), direction.decrement) / weights.size
    # A step may promise little only because it is damped.
    pull = weights.damping * direction.length * program.steps / weights.size
    infeasibility = measured.infeasibility(weights) - allowed * program.steps
    centred = step.usable & (lane.restoring == 0)
    for error, limit in zip((promise, pull**2, infeasibility), CENTRED, strict=True):
        centred &= error <= limit * lane.gap

    last = lane.gap <= aim.tolerance
    paying = (
        centred
        & (measured.excess > allowed)
        & (last | (measured.excess * weights.penalty > 100 * weights.barrier))
    )
    falling = centred & ~paying
    gap = jnp.minimum(BARRIER_FALL * lane.gap, lane.gap**BARRIER_POWER)
    gap = jnp.where(
        falling, jnp.where(gap < 10 * aim.tolerance, jnp.minimum(lane.gap, aim.tolerance), gap), lane.gap
    )
    barrier = jnp.where(
        falling, jnp.minimum(_barrier(program, gap, weights.size), weights.barrier), weights.barrier
    )
    optimal = (lane.optimal > 0) | (falling & last & (weights.barrier <= 10 * barrier))
    # An elastic equality is missed by barrier * multiplier / penalty^2, so the penalty rises at the end too.
    penalty = jnp.where(paying | optimal | ((gap <= aim.tolerance) & ~last), 10.0, 1.0) * weights.penalty
    return lane._replace(
        weights=weights._replace(barrier=barrier, penalty=penalty), gap=gap, optimal=lane.optimal + optimal
    )


def _adapt_steps(program: Program, aim: SolverOptions, old: Lane, lane: Lane, step: Step) -> Lane:
    """The damping, the share of the constraints' curvature, the radius and the funnel."""
    weights, share, length, whole = old.weights, step.share, step.direction.length, step.share >= step.longest
    unit, infeasibility = lane.weights.size / program.steps, step.measured.infeasibility(weights)
    factor = jnp.where(whole, DAMPING_FALL ** (share**0.3), 1.5 * (step.longest / share / 2) ** 0.3)
    factor = jnp.where(
        length > old.radius, jnp.maximum(factor, jnp.minimum((length / old.radius) ** 0.8, 100.0) / 2), factor
    )
    after_failure = jnp.maximum(DAMPING_RISE * weights.damping, 0.003 * unit * jnp.minimum(1, 1e3 * old.gap))
    damping = jnp.maximum(jnp.where(share > 0, factor * weights.damping, after_failure), 1e-10 * unit)
    # Far from feasibility the multipliers grow with the damping, so more damping would not restore convexity.
    blamed = (step.factored.convex == 0) & (weights.curvature > 0)
    blamed &= (infeasibility > 0.003 * program.steps) & (weights.damping > 40.0 * unit)
    projecting = (aim.cost == 0) & (old.restoring == 0) & whole
    damping = jnp.where((old.fresh > 0) | blamed | projecting, weights.damping, damping)
    # All that is left to an optimal lane is to close its last defects.
    damping = jnp.where(lane.optimal > 0, jnp.maximum(damping, unit), damping)

    curvature = jnp.where(
        share > 0, jnp.minimum(3.0 * weights.curvature + 1.0 * share, weights.cost), weights.curvature
    )
    curvature = jnp.where(blamed, jnp.where(curvature > 0.05, 0.3 * curvature, 0.0), curvature)
    radius = jnp.where(
        whole, jnp.maximum(old.radius, 2 * share * length), jnp.maximum(share * length, FIRST_RADIUS)
    )
    gained = step.measured.barrier_function(weights) < old.measured.barrier_function(weights)
    funnel = jnp.where(gained | (share == 0), old.funnel, jnp.maximum((old.funnel + infeasibility) / 2, 1e-4))
    return lane._replace(
        weights=lane.weights._replace(damping=damping, curvature=curvature),
        radius=jnp.where(step.usable, radius, old.radius),
        funnel=jnp.where(old.fresh > 0, jnp.maximum(2 * infeasibility, 0.006 * program.steps), funnel),
    )


def _switch_phase(program: Program, aim: SolverOptions, old: Lane, lane: Lane, step: Step) -> Lane:
    """A lane whose defects are large and do not fall minimises their squares for a while, and begins again."""
    before, after, restoring = old.measured, step.measured, old.restoring > 0
    large = after.defects > 0.2
    slow = large & (after.defects > 0.95 * before.defects) & (step.share < 0.2)
    slow = jnp.where(restoring, after.squares > 0.9 * before.squares, slow) & (old.fresh == 0)
    stalls = jnp.where(slow, old.stalls + 1, jnp.maximum(old.stalls - 1, 0))
    runaway = large & (lane.weights.damping * program.steps > 1000.0 * lane.weights.size)
    enter = (stalls > STALLS) | runaway | ((old.iterations == 0) & (after.defects > 40.0))
    leave = (stalls > 6) | (after.squares < RESTORED * 2 * old.weights.compliance)
    switch = jnp.where(restoring, leave, enter)
    return lane._replace(stalls=stalls, fresh=1.0 * switch, restoring=1.0 * (restoring ^ switch))
