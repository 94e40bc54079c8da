"""A problem as it is at one moment: each function checked, and replaced by its snapshot."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.problem import Inequality, TerminalInequality, validation
from sbto_dist.problem.clear import Clearing, free_slots, on_the_line
from sbto_dist.problem.composite import Composite, Part, Tracer
from sbto_dist.problem.constraints import Constraint, PathConstraint, Throughout, constraint_names
from sbto_dist.problem.problem import FUNCTIONS, Problem

STATE_BOUNDS = "state_bounds"
P = TypeVar("P", bound=Problem)
_frozen: WeakSet[Problem] = WeakSet()


def freeze(problem: P) -> P:
    """State bounds become constraints, points between steps become rows, and each constraint gets its own name."""
    if problem in _frozen:
        return problem
    n, trace = len(problem.x0), Tracer(_spare_slots(problem))
    x, u = (jax.ShapeDtypeStruct((size,), float) for size in (n + problem.parameter_dim, problem.control_dim))
    t, earlier = jax.ShapeDtypeStruct((), int), jax.ShapeDtypeStruct((u.size + problem.query_dim,), float)

    def frozen(name: str, label: str, function: Any) -> Any:
        if function is None and name != "dynamics":
            return None
        if isinstance(function, MeanOverSubsteps):
            return replace(function, cost=frozen(name, label, function.cost))
        if name == "dynamics":
            # A MuJoCo step reads a private copy of its model, so it cannot go stale.
            simulated = isinstance(function, MujocoDynamics)
            function = function if simulated else trace(label, function, x, u, t)
            shape = validation.output_shape(label, function, x, u, t) if simulated else function.shape
            if shape != (n,):
                raise ProblemError(
                    f"{label} must return a state of shape {(n,)}, as x0 has, but returns {shape}"
                )
            return function
        dtype = problem.dynamics.dtype if isinstance(problem.dynamics, MujocoDynamics) else x.dtype
        running = (x.update(dtype=dtype), u.update(dtype=dtype), t)
        arguments = {"running_cost": running, "terminal_cost": (x,), "smoothness_cost": (earlier, u)}[name]
        return validation.scalar_function(label, trace(label, function, *arguments), *arguments)

    functions = {name: frozen(name, name, getattr(problem, name)) for name in FUNCTIONS}
    relaxed = {name: frozen(name, f"relaxed {name}", f) for name, f in (problem.relaxed or {}).items()}
    given, constraints = (*problem.constraints, *_state_limits(problem)), []
    for name, constraint in zip(constraint_names(given), given, strict=True):
        label = f"constraint '{name}'"
        if isinstance(constraint, Clearing) and isinstance(problem.dynamics, MujocoDynamics):
            raise ProblemError(f"{label}: a MuJoCo model takes no Clear; use Arm, or Kinematics")
        arguments = (x, u, t) if isinstance(constraint, PathConstraint) else (x,)
        function = validation.vector_function(label, trace(label, constraint.fn, *arguments), *arguments)
        if isinstance(constraint, Inequality) and constraint.between:
            if isinstance(problem.dynamics, MujocoDynamics):
                raise ProblemError(f"{label}: a MuJoCo model takes no `between`; shorten its steps instead")
            parts = Part("dynamics", functions["dynamics"], arguments), Part(label, function, arguments)
            function = trace(label, Composite(_along_the_step, constraint.between, parts), *arguments)
            constraint = replace(constraint, between=0)
        if isinstance(constraint, Throughout):
            constraint = replace(constraint, probe=trace(label, constraint.probe, *arguments))
        constraints.append(replace(constraint, fn=function, name=name))
    functions |= {"relaxed": relaxed or None, "constraints": constraints}
    problem = replace(problem, **functions, state_bounds=None)
    _frozen.add(problem)
    return problem


def _spare_slots(problem: Problem) -> list[int]:
    """Only a problem with a world takes its offsets as data, since a GPU must call back for them as for that."""
    has_world = any(isinstance(each, Clearing) for each in problem.constraints)
    return free_slots(problem.constraints) if has_world and not problem.query_dim else []


def at_every_state(beyond: Callable[..., Array]) -> list[Constraint]:
    """State bounds as constraints, from a function of how far a state is beyond them."""
    return [Inequality(beyond, name=STATE_BOUNDS), TerminalInequality(beyond, f"{STATE_BOUNDS}, at the end")]


def _state_limits(problem: Problem) -> list[Constraint]:
    limits = tuple(
        (sign, int(index), float(side[index]))
        for sign, side in zip((-1, 1), problem.state_bounds or (), strict=False)
        for index in np.flatnonzero(np.isfinite(side))
    )
    return at_every_state(Composite(_beyond, limits)) if limits else []


def _beyond(limits: tuple[tuple[int, int, float], ...], x: Array, *_: Array) -> Array:
    return jnp.stack([x[index] - limit if sign > 0 else limit - x[index] for sign, index, limit in limits])


def _along_the_step(between: int, dynamics: Any, rows: Any, x: Array, u: Array, t: Array) -> Array:
    points = [x, *on_the_line(dynamics, np.arange(1, between + 1) / (between + 1), x, u, t)]
    return jnp.concatenate([jnp.atleast_1d(rows(point, u, t)) for point in points])
