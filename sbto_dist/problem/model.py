"""The part of a problem that is compiled: its functions and sizes, checked.

Everything numeric stays outside, so a new start state, guess or prior reuses the compiled code.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.problem import validation
from sbto_dist.problem.bounds import Sides
from sbto_dist.problem.constraints import Constraint, PathConstraint
from sbto_dist.problem.problem import FUNCTIONS, Problem


class ByIdentity:
    """Equality for a dataclass that compares its functions by identity: users' need not be hashable."""

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, item.name) for item in fields(self))  # type: ignore[arg-type]
        return tuple(id(value) if callable(value) else value for value in values)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and type(self) is type(other) and self._key() == other._key()


@dataclass(frozen=True, eq=False)
class Block(ByIdentity):
    """The rows of one constraint."""

    name: str
    function: Callable[..., Any]
    size: int
    strict: bool
    steps: tuple[int, ...] | None
    """None: every step, or the terminal state."""

    @property
    def label(self) -> str:
        return f"constraint '{self.name}'"


@dataclass(frozen=True, eq=False)
class Model(ByIdentity):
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


def build_model(problem: Problem, relaxed: bool = False) -> Model:
    """Check the shapes of a problem's functions. `relaxed` takes its smooth stand-ins, if it has any."""
    x, u = (jax.ShapeDtypeStruct((size,), float) for size in (len(problem.x0), problem.control_dim))
    t = jax.ShapeDtypeStruct((), int)
    stand_ins = (problem.relaxed or {}) if relaxed else {}
    functions = [stand_ins.get(name, getattr(problem, name)) for name in FUNCTIONS]
    names = [f"relaxed {name}" if name in stand_ins else name for name in FUNCTIONS]
    shape = validation.output_shape(names[0], functions[0], x, u, t)
    if shape != x.shape:
        raise ProblemError(
            f"{names[0]} must return a state of shape {x.shape}, as x0 has, but returns {shape}"
        )
    for name, cost, arguments in zip(names[1:], functions[1:], ((x, u, t), (x,), (u, u)), strict=True):
        if cost is not None:
            validation.scalar_output(name, cost, *arguments)

    path: list[Block] = []
    terminal: list[Block] = []
    for title, constraint in zip(_names(problem), problem.constraints, strict=True):
        label = f"constraint '{title}'"
        if isinstance(constraint, PathConstraint):
            size = validation.row_count(label, constraint.fn, x, u, t)
            steps = _steps(label, constraint.at, problem.horizon)
            path.append(Block(title, constraint.fn, size, constraint.strict, steps))
        else:
            size = validation.row_count(label, constraint.fn, x)
            terminal.append(Block(title, constraint.fn, size, constraint.strict, None))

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
