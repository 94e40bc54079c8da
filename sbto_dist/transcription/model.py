"""The part of a problem that is compiled: its functions and sizes, checked.

Everything numeric stays outside, so a new start state, guess or prior reuses the compiled code.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.problem import validation
from sbto_dist.problem.constraints import Constraint, PathConstraint
from sbto_dist.problem.problem import FUNCTIONS, Problem
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.bounds import Sides


@dataclass(frozen=True)
class Block:
    """The rows of one constraint."""

    name: str
    function: Snapshot
    size: int
    strict: bool
    steps: tuple[int, ...] | None
    """None: every step, or the terminal state."""

    @property
    def label(self) -> str:
        return f"constraint '{self.name}'"


@dataclass(frozen=True)
class Model:
    horizon: int
    state_dim: int
    control_dim: int
    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None
    terminal_cost: Callable[..., Any] | None
    smoothness_cost: Callable[..., Any] | None
    path: tuple[Block, ...]
    terminal: tuple[Block, ...]
    sides: Sides

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.path + self.terminal

    @property
    def simulated(self) -> bool:
        """Whether the dynamics are a MuJoCo model's, which XLA is slow to run."""
        return isinstance(self.dynamics, MujocoDynamics)

    @property
    def costs_substeps(self) -> bool:
        """Whether the running cost is taken at every substep, and so runs the simulation itself."""
        return isinstance(self.running_cost, MeanOverSubsteps)

    @property
    def precision(self) -> str:
        """That of the coarsest arithmetic in any function."""
        functions = [*(getattr(self, name) for name in FUNCTIONS), *(block.function for block in self.blocks)]
        found = {f.precision for f in functions if isinstance(f, Snapshot)}
        return "float32" if "float32" in {*found, getattr(self.dynamics, "dtype", None)} else "float64"

    def active(self) -> np.ndarray:
        """(T, path constraints): whether each holds at each step."""
        mask = np.zeros((self.horizon, len(self.path)), dtype=bool)
        for index, block in enumerate(self.path):
            mask[slice(None) if block.steps is None else list(block.steps), index] = True
        return mask

    def row_counts(self) -> list[int]:
        """How many rows each of `blocks` has over the whole horizon."""
        steps = [*self.active().sum(axis=0), *[1] * len(self.terminal)]
        return [int(count) * block.size for count, block in zip(steps, self.blocks, strict=True)]


def slack_count(blocks: tuple[Block, ...]) -> int:
    return sum(block.size for block in blocks if block.strict)


def control_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    return problem.control_bounds or (
        np.full(problem.control_dim, -np.inf),
        np.full(problem.control_dim, np.inf),
    )


def freeze(problem: Problem) -> Problem:
    """The problem with each function checked, and replaced by a snapshot of what it computes now."""
    x, u = (jax.ShapeDtypeStruct((size,), float) for size in (len(problem.x0), problem.control_dim))
    t = jax.ShapeDtypeStruct((), int)

    def frozen(name: str, label: str, function: Any) -> Any:
        if function is None and name != "dynamics":
            return None
        if isinstance(function, MeanOverSubsteps):
            return replace(function, cost=frozen(name, label, function.cost))
        if name == "dynamics":
            # A MuJoCo step reads a private copy of its model, so it cannot go stale.
            if isinstance(function, MujocoDynamics):
                shape = validation.output_shape(label, function, x, u, t)
            else:
                function = validation.snapshot(label, function, x, u, t)
                shape = function.shape
            if shape != x.shape:
                raise ProblemError(
                    f"{label} must return a state of shape {x.shape}, as x0 has, but returns {shape}"
                )
            return function
        dtype = problem.dynamics.dtype if isinstance(problem.dynamics, MujocoDynamics) else x.dtype
        running = (x.update(dtype=dtype), u.update(dtype=dtype), t)
        arguments = {"running_cost": running, "terminal_cost": (x,), "smoothness_cost": (u, u)}[name]
        return validation.scalar_function(label, function, *arguments)

    functions = {name: frozen(name, name, getattr(problem, name)) for name in FUNCTIONS}
    relaxed = {name: frozen(name, f"relaxed {name}", f) for name, f in (problem.relaxed or {}).items()}
    constraints = []
    for title, constraint in zip(_names(problem), problem.constraints, strict=True):
        arguments = (x, u, t) if isinstance(constraint, PathConstraint) else (x,)
        function = validation.vector_function(f"constraint '{title}'", constraint.fn, *arguments)
        constraints.append(replace(constraint, fn=function))
    return replace(problem, **functions, relaxed=relaxed or None, constraints=constraints)


def build_model(problem: Problem, relaxed: bool = False) -> Model:
    """Check the shapes of a problem's functions. `relaxed` takes its smooth stand-ins, if it has any."""
    problem = freeze(problem)
    stand_ins = (problem.relaxed or {}) if relaxed else {}
    functions = [stand_ins.get(name, getattr(problem, name)) for name in FUNCTIONS]
    path: list[Block] = []
    terminal: list[Block] = []
    for title, constraint in zip(_names(problem), problem.constraints, strict=True):
        function = constraint.fn
        assert isinstance(function, Snapshot)
        if isinstance(constraint, PathConstraint):
            steps = _steps(f"constraint '{title}'", constraint.at, problem.horizon)
            path.append(Block(title, function, function.size, constraint.strict, steps))
        else:
            terminal.append(Block(title, function, function.size, constraint.strict, None))

    low, high = control_bounds(problem)
    model = Model(
        problem.horizon,
        len(problem.x0),
        problem.control_dim,
        **dict(zip(FUNCTIONS, functions, strict=True)),
        path=tuple(path),
        terminal=tuple(terminal),
        sides=tuple(zip(np.isfinite(low).tolist(), np.isfinite(high).tolist(), strict=True)),
    )
    _refuse_excess(model)
    return model


def _names(problem: Problem) -> list[str]:
    """A distinct name for each constraint: its own, or its kind and place in the list."""

    def title(index: int, constraint: Constraint) -> str:
        given = [other.name for other in problem.constraints]
        if constraint.name is not None and given.count(constraint.name) == 1:
            return str(constraint.name)
        return f"{constraint.name or type(constraint).__name__}[{index}]"

    return [title(index, constraint) for index, constraint in enumerate(problem.constraints)]


def _steps(label: str, at: Any, horizon: int) -> tuple[int, ...] | None:
    if at is None:
        return None
    listed = at if isinstance(at, tuple) else (at,)
    try:
        steps = {validation.whole(f"{label}: a step in `at`", step, 0, horizon - 1) for step in listed}
    except ProblemError as error:
        raise ProblemError(f"{error}. The state after the last step takes a terminal constraint.") from None
    if not steps:
        raise ProblemError(f"{label}: `at` lists no step")
    return tuple(sorted(steps))


def _refuse_excess(model: Model) -> None:
    rows = {b.label: count for b, count in zip(model.blocks, model.row_counts(), strict=True) if not b.strict}
    free = model.horizon * model.control_dim
    if sum(rows.values()) > free:
        listed = ", ".join(f"{label} has {count}" for label, count in rows.items())
        raise ProblemError(
            f"there are more equality constraints ({sum(rows.values())}) than controls "
            f"({model.horizon} steps x {model.control_dim} = {free}): {listed}"
        )
