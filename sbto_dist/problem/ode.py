"""A `Problem` from continuous dynamics."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.errors import ProblemError
from sbto_dist.problem import Inequality, TerminalInequality, validation
from sbto_dist.problem.clear import Clearing, Watch
from sbto_dist.problem.composite import Composite, Part, composite_of
from sbto_dist.problem.constraints import Constraint, PathConstraint, constraint_names
from sbto_dist.problem.integrators import METHODS, Integrator
from sbto_dist.problem.problem import MAX_HORIZON, Problem
from sbto_dist.problem.snapshot import KINKS, depends_on, equations

MAX_SUBSTEPS = 100

Function = Callable[..., Any]


class Ode(NamedTuple):
    """The continuous dynamics behind a problem's steps."""

    derivative: Any
    """`(x, u, clock)`: how the state, and then the running cost's integral, grow with a clock that counts steps."""
    integrator: Integrator
    choices: tuple[str, ...]
    """The methods that we may choose from, with any substeps. None, if the user's integrator is the model."""
    exact: bool = False
    """Whether the integrator makes no error. In a declared space each step is a polynomial, which RK4 follows."""

    @property
    def refinable(self) -> bool:
        return bool(self.choices) and not self.integrator.last_resort


class _TimeGrid(NamedTuple):
    states: int
    steps: int
    integrator: Integrator
    choices: tuple[str, ...]
    duration: float | None
    """None: it is free, and follows the parameters in x."""
    parameters: int

    def split(self, x: Array) -> tuple[Array, Array]:
        """The state and the duration."""
        free = self.duration is None
        return x[: self.states], x[self.states + self.parameters] if free else jnp.asarray(self.duration)

    def given(self, x: Array, function: Function) -> Function:
        """A user's function, with the parameters of x put after its state."""
        if not self.parameters:
            return function
        own = x[self.states : self.states + self.parameters]
        return lambda state, *rest: function(jnp.concatenate([state, own]), *rest)


class AtStepEnds(Inequality):
    """It holds where each of its steps ends, with that step's control."""


_RowPlaces = tuple[_TimeGrid, Sequence[int], int]
"""Where a constraint holds: at these ends of substeps, of which -1 is the last; and at so many points on the line
between a step's ends."""


def discretised(
    dynamics: Function,
    *,
    x0: Any,
    control_dim: int,
    steps: int,
    duration: float | tuple[float, float],
    running_cost: Function | None = None,
    terminal_cost: Function | None = None,
    constraints: Sequence[Any] = (),
    method: Literal["rk4", "euler", "implicit"] | None = None,
    substeps: int | None = None,
    **keywords: Any,
) -> Problem:
    """`from_ode`, for a problem that needs no `Embedding`."""
    if method not in (None, "rk4", "euler", "implicit"):
        raise ProblemError(f"method must be implicit, rk4 or euler, not {method!r}")
    shortest, longest, free = durations(duration)
    steps = checks.whole("steps", steps, 1, MAX_HORIZON)
    given = Problem(x0, steps, control_dim, dynamics, constraints=constraints, **keywords)
    count = 1 if substeps is None else checks.whole("substeps", substeps, 1, MAX_SUBSTEPS)
    choices = {None: ("rk4", "implicit"), "implicit": ("implicit",)}.get(method, ()) * (substeps is None)
    n, p, integrator = len(given.x0), given.parameter_dim, Integrator(method or "rk4", count)
    grid = _TimeGrid(n, steps, integrator, choices, None if free else shortest, p)
    x, u, time = (jax.ShapeDtypeStruct(of, np.float64) for of in ((n + p,), (given.control_dim,), ()))
    rate = Part("dynamics", dynamics, (x, u, time))
    traced = checks.query_is_traced()
    if not traced and (shape := validation.shape_in_float64(rate.name, dynamics, x, u, time)) != (n,):
        raise ProblemError(f"dynamics must return a rate of shape {(n,)}, as x0 has, but returns {shape}")
    costs: dict[str, Any] = {}
    if running_cost is not None:
        if not traced and (
            shape := validation.shape_in_float64("running_cost", running_cost, x, u, time)
        ) not in ((), (1,)):
            raise ProblemError(f"running_cost must return a scalar, but returns shape {shape}")
        integrand = Part("running_cost", running_cost, (x, u, time))
        costs["running_cost"] = Composite(_integral, grid, (rate, integrand))
    if terminal_cost is not None:
        final = Part("terminal_cost", terminal_cost, (x, time))
        costs["terminal_cost"] = Composite(_terminal_cost, grid, (final,))
    low, high = given.parameter_bounds or ((), ())
    return replace(
        given,
        dynamics=Composite(_step, grid, (rate,)),
        constraints=[*_on_the_grid(grid, rate, given.constraints)],
        parameter_bounds=([*low, shortest], [*high, longest]) if free else given.parameter_bounds,
        duration=itemgetter(p) if free else shortest,
        **costs,
    )


def ode_of(problem: Problem) -> Ode | None:
    """None unless its dynamics are those that `from_ode` made. The derivative is a `Composite`."""
    step, integral = composite_of(problem.dynamics), composite_of(problem.running_cost)
    if step and problem.embedding:
        step = composite_of(step.parts[0].function)
    if not (step and step.formula is _step):
        return None
    grid: Any = step.settings
    parts = (
        integral.parts
        if integral and integral.formula is _integral and integral.settings == grid
        else step.parts
    )
    # The derivative is the same function whatever integrates it.
    plain = grid._replace(integrator=Integrator(), choices=())
    return Ode(Composite(_derivative, plain, parts), grid.integrator, grid.choices, bool(problem.space))


def with_integrator(problem: Problem, integrator: Integrator) -> Problem:
    """For a problem whose integrator is ours to choose. Its constraints hold at the same times as before."""

    def moved(function: Any) -> Any:
        if not (made := composite_of(function)):
            return function
        settings: Any = made.settings
        if made.formula in (_step, _integral):
            return replace(made, settings=settings._replace(integrator=integrator))
        if made.formula is _swept:
            return replace(made, settings=(settings[0]._replace(integrator=integrator), settings[1]))
        if made.formula is _rows:
            grid, places, between = settings
            if grid.choices and (between or -1 in places):
                return replace(made, settings=(grid._replace(integrator=integrator), places, between))
            return function
        return replace(made, parts=tuple(part._replace(function=moved(part.function)) for part in made.parts))

    constraints = [replace(constraint, fn=moved(constraint.fn)) for constraint in problem.constraints]
    functions = {name: moved(getattr(problem, name)) for name in ("dynamics", "running_cost")}
    return replace(problem, **functions, constraints=constraints)


def durations(given: Any, name: str = "duration") -> tuple[Any, Any, bool]:
    """The shortest, the longest, and whether they differ."""
    leaves = jax.tree.leaves(given) if checks.query_is_traced() else []
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        traced = jnp.asarray(given, float)
        return (traced[0], traced[1], True) if traced.ndim else (traced, traced, False)
    ends = checks.numbers(name, given, infinite=True)
    if ends.shape in ((), (2,)):
        shortest, longest = np.broadcast_to(ends, 2).tolist()
        if 0 <= shortest <= longest and longest > 0 and shortest < np.inf:
            return shortest, longest, shortest < longest
    raise ProblemError(f"{name} must be a positive number, or a pair (shortest, longest), not {given!r}")


def _on_the_grid(grid: _TimeGrid, rate: Part, constraints: Sequence[Constraint]) -> Iterator[Constraint]:
    for name, constraint in zip(constraint_names(constraints), constraints, strict=True):
        if isinstance(constraint, Clearing):
            body = composite_of(constraint.fn).parts[-1]  # type: ignore[union-attr]
            yield replace(constraint, fn=Composite(_swept, (grid, constraint.watch), (rate, body)), name=name)
            continue
        path = isinstance(constraint, PathConstraint)
        part = Part(f"constraint '{name}'", constraint.fn, rate.arguments if path else rate.arguments[:1])
        if not isinstance(constraint, PathConstraint):
            yield replace(constraint, fn=Composite(_terminal_rows, grid, (part,)), name=name)
            continue
        if isinstance(constraint, AtStepEnds):
            yield Inequality(Composite(_rows, (grid, (-1,), 0), (rate, part)), constraint.at, name)
            continue
        if not isinstance(constraint, Inequality):
            yield replace(constraint, fn=Composite(_rows, (grid, (0,), 0), (rate, part)), name=name)
            continue
        settings = (grid, range(grid.integrator.substeps), constraint.between)
        yield Inequality(Composite(_rows, settings, (rate, part)), constraint.at, name)
        if constraint.at is not None:
            continue
        with jax.enable_x64(True):
            reads_control = validation.reads(part.name, part.function, part.arguments, 1)
        if reads_control:
            last = Composite(_rows, (grid, (-1,), 0), (rate, part))
            yield Inequality(last, grid.steps - 1, f"{name}, at the end")
        else:
            last = Composite(_last_rows, (grid, rate.arguments[1].size), (part,))
            yield TerminalInequality(last, f"{name}, at the end")


def _integrate(
    grid: _TimeGrid, rate: Function, cost: Function | None, x: Array, u: Array, t: Array
) -> tuple[list[tuple[Array, Array]], Array]:
    """The state and the time at each end of a step's substeps, and the integral of the cost over them."""
    (state, duration), (method, substeps, _) = grid.split(jnp.asarray(x)), grid.integrator
    count = grid.steps * substeps

    def rates(state: Array, u: Array, time: Array) -> Array:
        return jnp.concatenate(
            [validation.call(grid.given(x, each), state, u, time) for each in (rate, cost) if each]
        )

    def substep(y: Array, time: Array) -> tuple[Array, Array]:
        return (METHODS[method](rates, grid.states, y, u, time, duration / count),) * 2

    times = [(t * substeps + number) * duration / count for number in range(substeps + 1)]
    y, starts, looped = jnp.append(state, 0.0) if cost else state, times[:-1], False
    if substeps > 1 or method == "implicit":
        # A loop is quicker to compile, but hides kinks from the solver, and would seem to read the time.
        traced = jax.make_jaxpr(rates)(state, u, jnp.zeros(()))
        looped = substeps > 1 and not any(each.primitive.name in KINKS for each in equations(traced.jaxpr))
        starts = starts if depends_on(traced, 2) else [jnp.zeros(())] * substeps
    if looped:
        ends = list(jax.lax.scan(substep, y, jnp.stack(starts))[1])
    else:
        ends = [y := substep(y, time)[0] for time in starts]
    return list(zip([state, *(end[: grid.states] for end in ends)], times, strict=True)), ends[-1][-1]


def _derivative(grid: _TimeGrid, *functions_and_arguments: Any) -> Array:
    *functions, x, u, clock = functions_and_arguments
    state, duration = grid.split(x)
    rates = [
        validation.call(grid.given(x, each), state, u, clock * duration / grid.steps) for each in functions
    ]
    return jnp.concatenate([*rates, jnp.zeros(2 - len(rates))]) * duration / grid.steps


def _step(grid: _TimeGrid, rate: Function, x: Array, u: Array, t: Array) -> Array:
    return _integrate(grid, rate, None, x, u, t)[0][-1][0]


def _integral(grid: _TimeGrid, rate: Function, cost: Function, x: Array, u: Array, t: Array) -> Array:
    return _integrate(grid, rate, cost, x, u, t)[1]


def _terminal_cost(grid: _TimeGrid, cost: Function, x: Array) -> Any:
    return grid.given(x, cost)(*grid.split(x))


def _rows(settings: _RowPlaces, rate: Function, rows: Function, x: Array, u: Array, t: Array) -> Array:
    grid, places, between = settings
    visited, rows = _integrate(grid, rate, None, x, u, t)[0], grid.given(x, rows)
    points = [visited[i] for i in places]
    for share in np.arange(1, between + 1) / (between + 1):
        points.append(jax.tree.map(lambda a, b, share=share: a + share * (b - a), visited[0], visited[-1]))
    return jnp.concatenate([jnp.atleast_1d(jnp.asarray(rows(state, u, time))) for state, time in points])


def _swept(
    settings: tuple[_TimeGrid, Watch], rate: Function, numbers: Function, x: Array, u: Array, t: Array
) -> Array:
    """A point within a substep is where the integrator gets with that part of it, as in `result.at`."""
    grid, watch = settings
    method, substeps, _ = grid.integrator

    def points() -> Array:
        visited, length = _integrate(grid, rate, None, x, u, t)[0], grid.split(x)[1] / (grid.steps * substeps)
        shares, numbers = np.modf(np.array(watch.shares) * substeps + 1e-9)
        states, times = (jnp.stack([visited[int(number)][i] for number in numbers]) for i in range(2))

        def onward(state: Array, time: Array, share: Any) -> Array:
            return METHODS[method](
                partial(validation.call, grid.given(x, rate)), grid.states, state, u, time, share * length
            )

        within = np.flatnonzero(shares > 1e-6)
        return states.at[within].set(jax.vmap(onward)(states[within], times[within], shares[within] - 1e-9))

    return watch.rows(grid.given(x, numbers), points, t)


def _last_rows(settings: tuple[_TimeGrid, int], rows: Function, x: Array) -> Any:
    grid, controls = settings
    state, duration = grid.split(x)
    return grid.given(x, rows)(state, jnp.zeros(controls), duration)


def _terminal_rows(grid: _TimeGrid, rows: Function, x: Array) -> Any:
    return grid.given(x, rows)(grid.split(x)[0])
