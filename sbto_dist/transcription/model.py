"""The part of a problem that is compiled: its functions and sizes, checked.

Everything numeric stays outside, so a new start state, guess or prior reuses the compiled code.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.problem.clear import Clearing
from sbto_dist.problem.constraints import OfItsSteps, PathConstraint, listed_steps
from sbto_dist.problem.problem import FUNCTIONS, SINGLE_PRECISION, Problem
from sbto_dist.problem.snapshot import Snapshot, was_rounded
from sbto_dist.transcription.bounds import Sides
from sbto_dist.transcription.freeze import freeze


@dataclass(frozen=True)
class Block:
    """The rows of one constraint."""

    name: str
    function: Snapshot
    size: int
    strict: bool
    steps: tuple[int, ...] | None
    """None: every step, or the terminal state."""
    is_clear: bool = False
    """Whether it is a `Clear`'s. Those know the whole of a step, and read t only to tell the first and the last."""
    of_its_steps: bool = False
    """Whether the problem made it for its own steps, and so answers for what lies between and after them."""

    @property
    def label(self) -> str:
        return f"constraint '{self.name}'"


@dataclass(frozen=True)
class Model:
    horizon: int
    state_dim: int
    control_dim: int
    parameter_dim: int
    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None
    terminal_cost: Callable[..., Any] | None
    smoothness_cost: Callable[..., Any] | None
    path: tuple[Block, ...]
    terminal: tuple[Block, ...]
    sides: Sides
    query_dim: int = 0
    """The last parameters, which are no variables. A smoothness cost takes them after its first control."""
    phased: bool = False
    """Whether its last control only chooses the durations of phases."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.path + self.terminal

    @property
    def free_parameters(self) -> int:
        return self.parameter_dim - self.query_dim

    @property
    def simulated(self) -> bool:
        """Whether the dynamics are a MuJoCo model's, which XLA is slow to run."""
        return isinstance(self.dynamics, MujocoDynamics)

    @property
    def has_world(self) -> bool:
        return any(block.is_clear for block in self.path)

    @property
    def costs_substeps(self) -> bool:
        """Whether the running cost is taken at every substep, and so runs the simulation itself."""
        return isinstance(self.running_cost, MeanOverSubsteps)

    @property
    def snapshots(self) -> list[Snapshot]:
        functions = [*(getattr(self, name) for name in FUNCTIONS), *(block.function for block in self.blocks)]
        return [function for function in functions if isinstance(function, Snapshot)]

    @cached_property
    def precision(self) -> str:
        """That of the coarsest arithmetic in any function."""
        found = {getattr(self.dynamics, "dtype", None), *(function.precision for function in self.snapshots)}
        return "float32" if "float32" in found else "float64"

    def __hash__(self) -> int:
        """It is asked for several times in each compiled call."""
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, each.name) for each in fields(self)))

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
    m = problem.control_dim
    return problem.control_bounds or (np.full(m, -np.inf), np.full(m, np.inf))


def build_model(problem: Problem, relaxed: bool = False) -> Model:
    """Check the shapes of a problem's functions. `relaxed` takes its smooth stand-ins, if it has any."""
    return _model_of(freeze(problem), relaxed)


@lru_cache(maxsize=8)
def _model_of(problem: Problem, relaxed: bool) -> Model:
    if isinstance(problem.dynamics, MujocoDynamics) and problem.dynamics.stand_in:
        problem = _simulated_by(problem, problem.dynamics.stand_in)
    stand_ins = (problem.relaxed or {}) if relaxed else {}
    functions = {name: stand_ins.get(name, getattr(problem, name)) for name in FUNCTIONS}
    path: list[Block] = []
    terminal: list[Block] = []
    for constraint in problem.constraints:
        title, function = str(constraint.name), constraint.fn
        assert isinstance(function, Snapshot)
        if isinstance(constraint, PathConstraint):
            steps = listed_steps(f"constraint '{title}'", constraint.at, problem.horizon)
            is_clear = isinstance(constraint, Clearing)
            own = steps, is_clear, isinstance(constraint, OfItsSteps)
            path.append(Block(title, function, function.size, constraint.strict, *own))
        else:
            terminal.append(Block(title, function, function.size, constraint.strict, None))

    low, high = control_bounds(problem)
    return Model(
        problem.horizon,
        len(problem.x0),
        problem.control_dim,
        problem.parameter_dim,
        **functions,
        path=tuple(path),
        terminal=tuple(terminal),
        sides=tuple(zip(np.isfinite(low).tolist(), np.isfinite(high).tolist(), strict=True)),
        query_dim=problem.query_dim,
        phased=problem.embedding is not None,
    )


def engine_of(problem: object) -> MujocoDynamics | None:
    """The dynamics of a problem whose plans must be MuJoCo's own. Its `Model` has their stand-in, if there is one."""
    dynamics = getattr(problem, "dynamics", None)
    return dynamics if isinstance(dynamics, MujocoDynamics) and dynamics.native else None


def is_rough(problem: Any) -> bool:
    """Whether it is a MuJoCo model in which things may touch, with no hard constraint."""
    engine = engine_of(problem)
    return bool(engine and engine.rough and not problem.constraints and problem.state_bounds is None)


@lru_cache(maxsize=8)
def without_stand_in(problem: Problem) -> Problem:
    engine = engine_of(problem)
    return _simulated_by(problem, engine.alone) if engine and engine.stand_in else problem


def _simulated_by(problem: Problem, dynamics: MujocoDynamics) -> Problem:
    cost = problem.running_cost
    cost = replace(cost, dynamics=dynamics) if isinstance(cost, MeanOverSubsteps) else cost
    return replace(problem, dynamics=dynamics, running_cost=cost)


@lru_cache(maxsize=8)
def forced_violation(problem: Problem, model: Model) -> float:
    """The share of its scale by which a constraint may be out of reach because a number was given in float32."""
    rounded = model.precision == "float32" or any(each.has_rounded_constant for each in model.snapshots)
    return SINGLE_PRECISION * (rounded or was_rounded(np.concatenate([problem.x0, *control_bounds(problem)])))
