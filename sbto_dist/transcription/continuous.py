"""What a problem's continuous dynamics really do under a plan's controls, by an integration that adapts its steps.

The clock counts the problem's steps. Each step starts from the plan's own state, in a lane of its own.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.lanes.compiling import compiled, in_batches, in_float64
from sbto_dist.problem import Problem, ode
from sbto_dist.problem.composite import Tracer
from sbto_dist.problem.integrators import METHODS, Integrator, Rate
from sbto_dist.problem.ode import Ode
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.lifting import ParametricProblem, lift
from sbto_dist.transcription.plans import Plans, namespace, take

TOLERANCE = 1e-7
"""Of the adaptive integration, for each of its steps, as a share of each state's range."""
DOUBTFUL = 100.0
"""In tolerances. If one adaptive method may be off by more over a step, the other is tried too."""
ATTEMPTS = {"rk4": 256, "implicit": 512}
"""For one step. The second half are taken whatever their error, so that a rate that chatters does not stall it."""
FIRST_ATTEMPT = 0.53
"""Of a step. It samples the rate at other times than any even substeps do."""
GROWTH = 100.0
"""The steps' errors count as growing by at most this. More is the system's instability, and no integrator cures it."""
NEGLIGIBLE = TOLERANCE / GROWTH
"""If the steps' errors add up to less, their sum stands for the drift."""
LEAST_RANGE = 1e-7
"""Of a state that hardly moves, as a share of its size and of the largest range."""
LEAST_SIZE = 1e-3
"""The same, where there is no plan to show the ranges, as a share of the largest state."""
COST_WEIGHT = 0.1
"""An error in the cost's integral misleads less than one in a state, and is larger wherever the cost has a kink."""
POINTS = 512
"""The steps, or parts of steps, in one compiled call."""
NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError)


class Errors(NamedTuple):
    """As shares of each state's range. They are infinite where an integration has failed."""

    drift: Any
    """The furthest that the system strays from the plan when its controls are played."""
    steps: Any
    """The sum of the errors of the steps, each taken alone."""


class Steps(NamedTuple):
    """Parts of one plan's steps. Each array has them first."""

    y: Any
    """The state, and a cost of zero."""
    parameters: Any
    controls: Any
    numbers: Any
    shares: Any
    """How much of each step is taken."""


def ode_of(problem: Any) -> Ode | None:
    """With a snapshot for its derivative. None for a `Target`, and for dynamics that are not from `from_ode`."""
    if isinstance(problem, ParametricProblem):
        return problem.ode
    return (
        _traced(in_float64(freeze)(problem)) if isinstance(problem, Problem) and ode.ode_of(problem) else None
    )


@lru_cache(maxsize=8)
@in_float64
def _traced(problem: Problem) -> Ode:
    found = ode.ode_of(problem)
    assert found is not None
    shapes = (len(problem.x0) + problem.parameter_dim,), (problem.control_dim,), ()
    arguments = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    return found._replace(derivative=Tracer()("dynamics", found.derivative, *arguments))


def integrator_of(problem: Any) -> Integrator | None:
    """None unless it is ours to choose."""
    found = ode_of(problem)
    return found.integrator if found and found.choices else None


@in_float64
def with_integrator(problem: Any, integrator: Integrator | None) -> Any:
    """The problem as it is, unless it leaves that choice to us."""
    found = ode_of(problem)
    if not (found and integrator) or integrator == found.integrator or integrator.method not in found.choices:
        return problem
    return _with_integrator(freeze(problem), integrator)


@lru_cache(maxsize=8)
def _with_integrator(problem: Problem, integrator: Integrator) -> Problem:
    if isinstance(problem, ParametricProblem):
        return lift(problem.family, integrator).at(problem.query)
    return freeze(ode.with_integrator(problem, integrator))


class Replay:
    """The true steps of one plan, for any integrator to be compared with. `cost` is the size of the plan's own."""

    def __init__(self, found: Ode, plan: Plans, cost: float) -> None:
        self._derivative, self._steps = found.derivative, _whole_steps(plan)
        (self._ranges,) = _ranges(plan, np.array([cost]))
        self._reached = _true(found, self._ranges, self._steps)

    def errors(self, integrator: Integrator) -> Errors:
        model = self._derivative, integrator.method, np.int64(integrator.substeps), self._steps
        modelled, ranges = np.asarray(_modelled(*model)), self._ranges.copy()

        def largest(errors: np.ndarray) -> float:
            return float(np.nan_to_num((errors / ranges).max(), nan=np.inf, posinf=np.inf))

        with np.errstate(all="ignore"):
            ranges[-1] += np.abs(self._reached[:, -1]).sum() / COST_WEIGHT
            if (summed := largest(np.abs(local := self._reached - modelled).sum(axis=0))) < NEGLIGIBLE:
                return Errors(summed, summed)
            drift = largest(np.abs(np.asarray(_drifts(*model, modelled, local))).max(axis=0))
        return Errors(min(drift, GROWTH * summed), summed)


def rough_errors(found: Ode, plans: Plans, costs: np.ndarray) -> np.ndarray:
    """For many plans at once: the sum of their steps' errors, as about twice the substeps show them."""
    method, substeps, _ = found.integrator
    differences = partial(_differences, found.derivative, method, np.int64(substeps))
    errors = in_batches(differences, _whole_steps(plans), POINTS).reshape(*plans.controls.shape[:2], -1)
    with np.errstate(all="ignore"):
        return (errors.sum(axis=1) / _ranges(plans, costs)).max(axis=1)


def eigenvalues(found: Ode, plan: Plans) -> np.ndarray:
    """Of the derivative's Jacobian, at all the steps where that is finite. None, if JAX cannot differentiate it."""
    try:
        matrices = slopes(found, plan)[:, :, : plan.states.shape[2]]
    except NO_DERIVATIVE:
        return np.zeros(0)
    return np.linalg.eigvals(matrices[np.isfinite(matrices).all(axis=(1, 2))]).ravel()


def slopes(found: Ode, plans: Plans) -> np.ndarray:
    """(steps of all the plans, n, n + m): the derivative's, by the state and the control."""
    return in_batches(partial(_jacobians, found.derivative), _whole_steps(plans), plans.controls.shape[1])


@in_float64
def states_at(problem: Problem, plans: Plans, numbers: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """At these shares of these steps, which are counted through one plan after another. Discrete dynamics go straight
    from each state to the next."""
    if (found := ode_of(problem)) is None:
        plan, step = np.divmod(numbers, problem.horizon)
        return plans.states[plan, step] + shares[:, None] * np.diff(plans.states, axis=1)[plan, step]
    method, substeps, _ = found.integrator
    steps = take(_whole_steps(plans), numbers)._replace(shares=shares)
    modelled = partial(_modelled, found.derivative, method, np.int64(substeps))
    reach = (
        partial(_true, found, _ranges(take(plans, [0]), np.array([np.inf]))[0]) if found.choices else modelled
    )
    return in_batches(reach, steps, POINTS)[:, :-1]


def true_steps(
    found: Ode, x: Any, parameters: Any, controls: Any, numbers: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Where whole steps from these states end, and the integral of the cost over each."""
    steps = Steps(np.pad(x, ((0, 0), (0, 1))), parameters, controls, numbers, np.ones(len(x)))
    sizes = np.median(np.abs(x), axis=0)
    ranges = np.append(sizes + LEAST_SIZE * (sizes.max() or 1.0), np.inf)
    reached = in_batches(partial(_true, found, ranges), steps)
    return reached[:, :-1], reached[:, -1]


def motion_of(found: Ode | None, plan: Plans) -> Callable[[Array, Array], Array]:
    """`states_at` for one traced plan: from a step's number and shares of it, the states."""
    states, controls = plan.states[0], plan.controls[0]
    if found is None:

        def straight(number: Array, shares: Array) -> Array:
            first, last = states[number + np.arange(2)]
            return first + shares[:, None] * (last - first)

        return straight
    (method, substeps, _), ranges = found.integrator, _ranges(plan, np.array([np.inf]))[0]

    def integrated(number: Array, shares: Array) -> Array:
        own = (
            jnp.append(states[number[None]], 0.0),
            plan.constants[0],
            controls[number[None]][0],
            1.0 * number,
        )
        steps = Steps(*(jnp.broadcast_to(part, (len(shares), *part.shape)) for part in own), shares)  # type: ignore[call-arg]
        if found.choices:
            return _adapted(found.derivative, method, ranges, steps)[0][:, :-1]
        return _fixed(found.derivative, method, jnp.array(substeps), steps)[:, :-1]

    return integrated


def _whole_steps(plans: Plans) -> Steps:
    """Those of one plan after another."""
    count, horizon, m = plans.controls.shape
    y = np.zeros((count * horizon, plans.states.shape[2] + 1))
    y[:, :-1] = plans.states[:, :-1].reshape(len(y), -1)
    numbers, parameters = np.tile(np.arange(float(horizon)), count), plans.constants.repeat(horizon, 0)
    return Steps(y, parameters, plans.controls.reshape(len(y), m), numbers, np.ones(len(y)))


def _ranges(plans: Plans, costs: np.ndarray) -> np.ndarray:
    """For each plan: of each state, and then of the cost."""
    xp, states = namespace(plans.states), plans.states.swapaxes(1, 2)
    # NumPy is quickest along the axis that is last in memory.
    ranges = xp.ptp(states.copy(), axis=2)
    ranges += LEAST_RANGE * (xp.abs(plans.states[:, 0]) + ranges.max(axis=1, keepdims=True))
    return xp.column_stack([ranges, costs / COST_WEIGHT]) + 1e-150


def _true(found: Ode, ranges: np.ndarray, steps: Steps) -> np.ndarray:
    """The y that each step reaches."""
    first, second = list(ATTEMPTS)[:: -1 if found.integrator.method == "implicit" else 1]
    reached, doubts = map(np.asarray, _adaptive(found.derivative, first, ranges, steps))
    if np.any(doubts > DOUBTFUL):
        with suppress(*NO_DERIVATIVE):
            other, less = map(np.asarray, _adaptive(found.derivative, second, ranges, steps))
            return np.where((less < doubts)[:, None], other, reached)
    return reached


def _rate(derivative: Snapshot, step: Steps) -> Rate:
    return lambda x, u, clock: derivative(jnp.concatenate([x, step.parameters]), u, clock)


def _in_lanes(rule: Any, *arguments: Any) -> Any:
    """A kernel's `rule`, once for each entry of the arguments' first axis. Its results have that axis last."""
    return take(lanes.scan(rule, (), (), (), jax.tree.map(lambda part: part.T[None], arguments))[1], 0)


def _advance(derivative: Snapshot, method: str, steps: Steps, start: Array, length: Array) -> Array:
    """From the steps' y, which they have at the share `start`."""
    return _in_lanes(partial(_advance_one, derivative, method), steps, start, length).T


def _advance_one(derivative: Snapshot, method: str, _: Any, carry: Any, __: Any, inputs: Any) -> Any:
    step, start, length = inputs
    rate, n = _rate(derivative, step), len(step.y) - 1
    return carry, METHODS[method](rate, n, step.y, step.controls, step.numbers + start, length)


def _adapted(derivative: Snapshot, method: str, ranges: Array, steps: Steps) -> tuple[Array, Array]:
    """Where each step ends, and the sum of the estimated errors on the way, in tolerances.

    An attempt is taken in two halves, and its error is a tenth of how far they end from the same taken whole.
    """
    most = ATTEMPTS[method]

    def attempt(carry: Any) -> Any:
        turn, left, length, y, doubt = carry
        least = jnp.where(2 * turn < most, 0.0, left / (most - turn))
        length = jnp.clip(length, least, left)
        start, advance = steps.shares - left, partial(_advance, derivative, method)
        whole, half = (advance(steps._replace(y=y), start, part) for part in (length, length / 2))
        new = advance(steps._replace(y=half), start + length / 2, length / 2)
        error = (0.1 * jnp.abs(new - whole) / (TOLERANCE * (ranges + jnp.abs(new - steps.y)))).max(axis=1)
        error = jnp.where(jnp.isfinite(error + new.sum(axis=1)), error, jnp.inf)
        taken = ((error <= 1) | (length <= least)) & (left > 0)
        left = jnp.where(taken, jnp.where(error < jnp.inf, left - length, 0.0), left)
        length *= jnp.clip(0.8 / jnp.sqrt(jnp.sqrt(error)), 0.2, 5.0)
        return turn + 1, left, length, jnp.where(taken[:, None], new, y), doubt + jnp.where(taken, error, 0.0)

    first = jnp.array(0), steps.shares, FIRST_ATTEMPT * steps.shares, steps.y, 0 * steps.shares
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] > 0), attempt, first)[-2:]


def _fixed(derivative: Snapshot, method: str, substeps: Array, steps: Steps) -> Array:
    def substep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(carry[0] / substeps, steps.shares)
        length = jnp.minimum(1 / substeps, steps.shares - start)
        return carry[0] + 1, _advance(derivative, method, steps._replace(y=carry[1]), start, length)

    # Native code has no loop of a known length.
    return jax.lax.while_loop(lambda carry: carry[0] < substeps, substep, (jnp.array(0), steps.y))[1]


_adaptive = compiled(_adapted, static_argnums=(0, 1))
_modelled = compiled(_fixed, static_argnums=(0, 1))


@partial(compiled, static_argnums=(0, 1))
def _differences(derivative: Snapshot, method: str, substeps: Array, steps: Steps) -> Array:
    """An odd count of substeps samples the rate at new times."""
    counts = jnp.stack([substeps, 2 * substeps + 1])
    coarse, fine = jax.lax.map(lambda count: _fixed(derivative, method, count, steps), counts)
    return jnp.abs(fine - coarse)


@partial(compiled, static_argnums=(0, 1))
def _drifts(
    derivative: Snapshot, method: str, substeps: Array, steps: Steps, modelled: Array, errors: Array
) -> Array:
    """After each step: the integrator carries the drift on, and the step's own error adds to it."""

    def onward(drift: Array, inputs: tuple[Steps, Array, Array]) -> tuple[Array, Array]:
        step, undisturbed, error = inputs
        moved = _fixed(derivative, method, substeps, take(step._replace(y=step.y + drift), None))
        return (moved[0] - undisturbed + error,) * 2

    return jax.lax.scan(onward, jnp.zeros_like(steps.y[0]), (steps, modelled, errors))[1]


@partial(compiled, static_argnums=(0,))
def _jacobians(derivative: Snapshot, steps: Steps) -> Array:
    return jnp.moveaxis(_in_lanes(partial(_jacobian, derivative), steps), -1, 0)


def _jacobian(derivative: Snapshot, _: Any, carry: Any, __: Any, inputs: tuple[Steps]) -> Any:
    (step,) = inputs
    parts = jax.jacfwd(_rate(derivative, step), (0, 1))(step.y[:-1], step.controls, step.numbers + 0.5)
    return carry, jnp.hstack(parts)[:-1]
