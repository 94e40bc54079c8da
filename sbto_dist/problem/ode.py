"""A `Problem` from continuous dynamics."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.problem import Inequality, TerminalInequality, validation
from sbto_dist.problem.composite import Composite, Part
from sbto_dist.problem.constraints import Constraint, PathConstraint, constraint_names
from sbto_dist.problem.problem import MAX_HORIZON, Problem

MAX_SUBSTEPS = 100
TABLEAUX = {"euler": ((0.0,), (1.0,)), "rk4": ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))}
"""Where in a substep each rate is taken, from the rate before it, and its weight."""

Function = Callable[..., Any]


class _TimeGrid(NamedTuple):
    states: int
    steps: int
    substeps: int
    method: str
    duration: float | None
    """None: it is free, and follows the state in x."""

    def split(self, x: Array) -> tuple[Array, Array]:
        """The state and the duration."""
        return x[: self.states], x[self.states] if self.duration is None else jnp.asarray(self.duration)


_RowPlaces = tuple[_TimeGrid, Sequence[int], int]
"""Where a constraint holds: at these ends of substeps, and at so many points on the line between a step's ends."""


def from_ode(
    dynamics: Function,
    *,
    x0: Any,
    control_dim: int,
    steps: int,
    duration: float | tuple[float, float],
    running_cost: Function | None = None,
    terminal_cost: Function | None = None,
    constraints: Sequence[Constraint] = (),
    method: Literal["rk4", "euler"] = "rk4",
    substeps: int = 1,
    **keywords: Any,
) -> Problem:
    """A problem in continuous time. Each control is held over its step.

    Args:
        dynamics: `(x, u, time) -> the rate of x`.
        steps: How many equal steps the duration is cut into.
        duration: A number, or the bounds `(shortest, longest)` of a free duration.
        running_cost: `(x, u, time) -> scalar`, integrated over time.
        terminal_cost: `(x, duration) -> scalar`.
        constraints: Path constraints take `(x, u, time)`. An `Inequality` holds at every substep and, unless
            it lists its steps, at the last state too. Terminal constraints take `x`.
        method: The integrator, "rk4" or "euler".
        substeps: Steps of the integrator in each step.
        keywords: Those of `Problem`.
    """
    if method not in tuple(TABLEAUX):
        raise ProblemError(f"method must be rk4 or euler, not {method!r}")
    if taken := sorted({"horizon", "parameter_bounds", "relaxed"} & {*keywords}):
        raise ProblemError(f"from_ode takes no {taken[0]}; give it `steps` and `duration`")
    shortest, longest, free = _durations(duration)
    steps = validation.whole("steps", steps, 1, MAX_HORIZON)
    given = Problem(x0, steps, control_dim, dynamics, constraints=constraints, **keywords)
    count = validation.whole("substeps", substeps, 1, MAX_SUBSTEPS)
    grid = _TimeGrid(len(given.x0), steps, count, method, None if free else shortest)
    x, u, time = (jax.ShapeDtypeStruct(of, np.float64) for of in (given.x0.shape, (given.control_dim,), ()))
    rate = Part("dynamics", dynamics, (x, u, time))
    traced = validation.query_is_traced()
    if not traced and (shape := validation.shape_in_float64(rate.name, dynamics, x, u, time)) != x.shape:
        raise ProblemError(f"dynamics must return a rate of shape {x.shape}, as x0 has, but returns {shape}")
    costs: dict[str, Any] = {}
    if running_cost is not None:
        integrand = Part("running_cost", running_cost, (x, u, time))
        costs["running_cost"] = Composite(_integral, grid, (rate, integrand))
    if terminal_cost is not None:
        final = Part("terminal_cost", terminal_cost, (x, time))
        costs["terminal_cost"] = Composite(_terminal_cost, grid, (final,))
    return replace(
        given,
        dynamics=Composite(_step, grid, (rate,)),
        constraints=[*_on_the_grid(grid, rate, given.constraints)],
        parameter_bounds=([shortest], [longest]) if free else None,
        duration=_first if free else shortest,
        **costs,
    )


def _durations(given: Any) -> tuple[Any, Any, bool]:
    """The shortest, the longest, and whether they differ."""
    leaves = jax.tree.leaves(given) if validation.query_is_traced() else []
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        traced = jnp.asarray(given, float)
        return (traced[0], traced[1], True) if traced.ndim else (traced, traced, False)
    ends = validation.numbers("duration", given, infinite=True)
    if ends.shape in ((), (2,)):
        shortest, longest = np.broadcast_to(ends, 2).tolist()
        if 0 <= shortest <= longest and longest > 0 and shortest < np.inf:
            return shortest, longest, shortest < longest
    raise ProblemError(f"duration must be a positive number, or a pair (shortest, longest), not {given!r}")


def _on_the_grid(grid: _TimeGrid, rate: Part, constraints: Sequence[Constraint]) -> Iterator[Constraint]:
    for name, constraint in zip(constraint_names(constraints), constraints, strict=True):
        path = isinstance(constraint, PathConstraint)
        part = Part(f"constraint '{name}'", constraint.fn, rate.arguments if path else rate.arguments[:1])
        if not isinstance(constraint, PathConstraint):
            yield replace(constraint, fn=Composite(_terminal_rows, grid, (part,)), name=name)
            continue
        if not isinstance(constraint, Inequality):
            yield replace(constraint, fn=Composite(_rows, (grid, (0,), 0), (rate, part)), name=name)
            continue
        settings = (grid, range(grid.substeps), constraint.between)
        yield Inequality(Composite(_rows, settings, (rate, part)), constraint.at, name)
        if constraint.at is not None:
            continue
        with jax.enable_x64(True):
            reads_control = validation.reads(part.name, part.function, part.arguments, 1)
        if reads_control:
            last = Composite(_rows, (grid, (grid.substeps,), 0), (rate, part))
            yield Inequality(last, grid.steps - 1, f"{name}, at the end")
        else:
            last = Composite(_last_rows, (grid, rate.arguments[1].size), (part,))
            yield TerminalInequality(last, f"{name}, at the end")


def _integrate(
    grid: _TimeGrid, rate: Function, cost: Function | None, x: Array, u: Array, t: Array
) -> tuple[list[tuple[Array, Array]], Array]:
    """The state and the time at each end of a step's substeps, and the integral of the cost over them."""
    state, duration = grid.split(jnp.asarray(x))
    length = duration / (grid.steps * grid.substeps)
    visited, total = [(state, t * grid.substeps * length)], jnp.zeros(())
    for _ in range(grid.substeps):
        (state, time), slope, change = visited[-1], None, jnp.zeros_like(state)
        for offset, weight in zip(*TABLEAUX[grid.method], strict=True):
            at = (state if slope is None else state + offset * length * slope, u, time + offset * length)
            slope = validation.call(rate, *at)
            change += weight * slope
            if cost is not None:
                total += weight * length * jnp.asarray(cost(*at))
        visited.append((state + length * change, time + length))
    return visited, total


def _step(grid: _TimeGrid, rate: Function, x: Array, u: Array, t: Array) -> Array:
    return _integrate(grid, rate, None, x, u, t)[0][-1][0]


def _integral(grid: _TimeGrid, rate: Function, cost: Function, x: Array, u: Array, t: Array) -> Array:
    return _integrate(grid, rate, cost, x, u, t)[1]


def _terminal_cost(grid: _TimeGrid, cost: Function, x: Array) -> Any:
    return cost(*grid.split(x))


def _rows(settings: _RowPlaces, rate: Function, rows: Function, x: Array, u: Array, t: Array) -> Array:
    grid, places, between = settings
    visited = _integrate(grid, rate, None, x, u, t)[0]
    points = [visited[i] for i in places]
    for share in np.arange(1, between + 1) / (between + 1):
        points.append(jax.tree.map(lambda a, b, share=share: a + share * (b - a), visited[0], visited[-1]))
    return jnp.concatenate([jnp.atleast_1d(jnp.asarray(rows(state, u, time))) for state, time in points])


def _last_rows(settings: tuple[_TimeGrid, int], rows: Function, x: Array) -> Any:
    grid, controls = settings
    state, duration = grid.split(x)
    return rows(state, jnp.zeros(controls), duration)


def _terminal_rows(grid: _TimeGrid, rows: Function, x: Array) -> Any:
    return rows(grid.split(x)[0])


def _first(parameters: np.ndarray) -> float:
    return parameters[0]
