"""A problem as a program for the interior-point method: multiple shooting, in the user's own variables.

The stages are an opening that chooses the parameters (if there are any), the steps, and the end. Their state
is x, the parameters, the last control if a smoothness cost needs it, and the width of the kinks if any.
A family's query is no part of the state: it is a number that each lane has for itself.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.problem import Problem
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.validation import call
from sbto_dist.solver.kinks import kinked
from sbto_dist.solver.picked import from_picked, pick, picked_size
from sbto_dist.solver.program import InstanceData, Layout, Limits, Outputs, Program, Segment
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.coordinates import FAR
from sbto_dist.transcription.lifting import Instances, instances_of
from sbto_dist.transcription.model import Block, Model, build_model, control_bounds, forced_violation
from sbto_dist.transcription.plans import Plans, followed_by, namespace

StageKind = Literal["opening", "step", "end"]


class Scales(NamedTuple):
    """Typical sizes, in the user's units."""

    states: Any
    """Of x, and then of the parameters."""
    controls: Any
    path_rows: Any
    end_rows: Any
    path_kinks: Any
    end_kinks: Any

    def sizes(self, state_dim: int) -> np.ndarray:
        """Of the states, the controls and the parameters."""
        return np.concatenate([self.states[:state_dim], self.controls, self.states[state_dim:]])


class Numbers(NamedTuple):
    """What one stage's kernels read."""

    state: Any
    per_state: Any
    control: Any
    """The scale of the free controls, and the value of those that equal bounds hold."""
    per_row: Any
    kinks: Any
    query: Any
    allowance: Any
    """For each row, what is allowed before the step `eased`."""
    eased: Any


@dataclass(frozen=True)
class ShootingStage:
    """It takes and gives scaled variables."""

    model: Model
    kind: StageKind
    sides: tuple[tuple[bool, bool] | None, ...]
    """For each control, whether it has a lower and an upper bound. None if they are equal."""
    second_order: bool
    feedback: bool = False
    """For a policy of x alone: the next stage's last control is taken as fixed, and so are the phases' durations."""
    restores: bool = True

    @property
    def blocks(self) -> tuple[Block, ...]:
        return {"opening": (), "step": self.model.path, "end": self.model.terminal}[self.kind]

    @cached_property
    def layout(self) -> Layout:
        free = [side for side in self.sides if side]
        lower, upper = (tuple(i for i, side in enumerate(free) if side[end]) for end in (0, 1))
        equality = tuple(not block.strict for block in self.blocks for _ in range(block.size))
        kinks = 0 if self.kind == "opening" else kink_counts(self.model)[self.kind == "end"]
        picked = tuple(picked_size(block.function) for block in self.blocks if block.is_clear)
        return Layout(_state_ends(self.model)[-1], lower, upper, equality, kinks, picked, self.restores)

    def __call__(
        self, numbers: Numbers, step: Any, duals: Array, state: Array, control: Array, picked: Any = ()
    ) -> Outputs:
        unscaled = self._unscaled(numbers, state, control)
        outputs, _ = self.physical(numbers.kinks, numbers.query, duals, step[0], *unscaled, picked)
        allowance = jnp.where(step[0] < numbers.eased, numbers.allowance, 0.0)
        rows = (outputs.rows - allowance) * numbers.per_row
        if self.blocks:
            equality, blocks = np.array(self.layout.equality), enumerate(self.blocks)
            active = jnp.concatenate([jnp.full(b.size, b.steps is None or step[1][i]) for i, b in blocks])
            active &= ~equality | (allowance == 0)
            rows = jnp.where(active & (equality | ~(rows < -FAR)), rows, np.where(equality, 0.0, -FAR))
        return outputs._replace(next_state=outputs.next_state * numbers.per_state, rows=rows)

    def pick(self, numbers: Numbers, step: Any, state: Array, control: Array) -> tuple[Array, ...]:
        state, u = self._unscaled(numbers, state, control)
        seen = jnp.concatenate([state[: _state_ends(self.model)[1]], numbers.query])
        return tuple(pick(block.function, seen, u, step[0]) for block in self.blocks if block.is_clear)

    def _unscaled(self, numbers: Numbers, state: Array, control: Array) -> tuple[Array, Array]:
        free = iter(control)
        control = jnp.array([next(free) if side else 1.0 for side in self.sides])
        return state * numbers.state, control * numbers.control

    def curved(self, outputs: Outputs) -> Outputs:
        if self.second_order:
            return outputs
        next_state, rows = jnp.zeros_like(outputs.next_state), jnp.zeros_like(outputs.rows)
        return outputs._replace(next_state=next_state, rows=rows)

    def physical(
        self, kinks: Array, query: Array, duals: Array, t: Array, state: Array, u: Array, picked: Any = ()
    ) -> tuple[Outputs, Array]:
        """The outputs in the user's units, and the size of what goes into each kink."""
        model, sizes, slopes = self.model, [jnp.zeros(0)], [jnp.zeros(0)]
        x, parameters, previous, width = jnp.split(state, _state_ends(model)[:-1])
        seen = jnp.concatenate([x, parameters, query])

        def rounded(function: Any, *arguments: Array) -> Array:
            if function is None:
                return jnp.zeros(1)
            if not _kink_count(function):
                return call(function, *arguments)
            first = sum(map(len, sizes))
            value, size, slope = kinked(function)(width * kinks[first:], duals[first:], *arguments)
            sizes.append(size)
            slopes.append(slope)
            return value

        cost, rows = jnp.zeros(1), [jnp.zeros(0)]
        if self.kind == "opening":
            parameters = u
        elif self.kind == "end":
            cost = rounded(model.terminal_cost, seen)
            rows += [rounded(block.function, seen) for block in self.blocks]
        else:
            if self.feedback and model.phased:
                u = jnp.append(u[:-1], jax.lax.stop_gradient(u[-1]))
            x, cost = rounded(model.dynamics, seen, u, t), rounded(model.running_cost, seen, u, t)
            if model.smoothness_cost is not None:
                earlier = jnp.concatenate([jnp.where(t > 0, previous, u), query])
                cost += jnp.where(t > 0, rounded(model.smoothness_cost, earlier, u), 0.0)
                previous = jax.lax.stop_gradient(u) if self.feedback else u
            contacts = iter(picked)
            rows += [
                rounded(from_picked(block.function), seen, u, t, next(contacts))
                if picked and block.is_clear
                else rounded(block.function, seen, u, t)
                for block in self.blocks
            ]
        next_state = jnp.concatenate([x, parameters, previous, width])
        outputs = Outputs(next_state, cost[0], jnp.concatenate(rows), jnp.concatenate(slopes))
        return outputs, jnp.concatenate(sizes)


@dataclass(frozen=True, eq=False)
class Shooting:
    """The translation between a problem's plans and a program's variables."""

    problem: Problem
    model: Model
    second_order: bool
    allowance: Allowance
    until: float = np.inf
    """The last step at which constraints that list their steps hold."""
    restores: bool = True

    @classmethod
    def of(
        cls, problem: Problem, relaxed: bool = False, second_order: bool = True, eased: Any = None
    ) -> "Shooting":
        model = build_model(problem, relaxed)
        return cls(problem, model, second_order and not model.simulated, eased or Allowance.none(model))

    @property
    def kinds(self) -> tuple[StageKind, ...]:
        return ("opening", "step", "end") if self.model.free_parameters else ("step", "end")

    @property
    def rounds_kinks(self) -> bool:
        return any(kink_counts(self.model))

    @cached_property
    def decision_bounds(self) -> np.ndarray:
        """The lower and the upper bounds of the controls, and then of the parameters."""
        return np.hstack([control_bounds(self.problem), self.problem.own_bounds])

    def bounds(self, kind: StageKind) -> np.ndarray:
        return self.decision_bounds[:, self._places(kind)]

    def stage(self, kind: StageKind, feedback: bool = False) -> ShootingStage:
        bounds = self.bounds(kind).T.tolist()
        sides = tuple(None if low == high else (low > -np.inf, high < np.inf) for low, high in bounds)
        feedback &= self.model.smoothness_cost is not None or self.model.phased
        return ShootingStage(self.model, kind, sides, self.second_order, feedback, self.restores)

    def steps(self, kind: StageKind) -> tuple[np.ndarray, np.ndarray]:
        if kind == "step":
            steps = np.arange(self.model.horizon)
            return steps, self.model.active() & (steps <= self.until)[:, None]
        return np.zeros(1, int), np.zeros((1, 0), bool)

    def program(self, scales: Scales, feedback: bool = False, active: Any = None) -> Program:
        """`active` takes the place of the model's own."""
        model, state, segments, barriers = self.model, self._state_scale(scales), [], 0
        query = self.problem.query
        sizes = {"step": (scales.path_rows, scales.path_kinks), "end": (scales.end_rows, scales.end_kinks)}
        granted, xp = self.allowance.limits, namespace(self.allowance.steps)
        for kind in self.kinds:
            (low, high), control = self.bounds(kind), self._control_scale(kind, scales)
            stage, (rows, kinks) = self.stage(kind, feedback), sizes.get(kind, np.zeros((2, 0)))
            first = 0 if kind == "step" else len(scales.path_rows)
            eased = xp.pad(granted, (0, len(rows)))[first:][: len(rows)], xp.int64(self.allowance.steps)
            numbers = Numbers(
                state, 1 / state, np.where(low < high, control, low), 1 / rows, kinks, query, *eased
            )
            limits = Limits((low / control)[low < high], (high / control)[low < high])
            steps = self.steps(kind) if active is None or kind != "step" else (self.steps(kind)[0], active)
            segments.append(Segment(stage, numbers, steps, limits))
            barriers += stage.layout.bounds * len(self.steps(kind)[0])
        barriers += sum(n for n, block in zip(model.row_counts(), model.blocks, strict=True) if block.strict)
        start = np.pad(self.problem.x0, (0, len(state) - model.state_dim)) / state
        smoothing = 1.0 * (np.arange(len(state)) >= _state_ends(model)[-2])
        forced = forced_violation(self.problem, model)
        return Program(tuple(segments), start, smoothing, *np.array([model.horizon, barriers, forced]))

    def states(self, plans: Plans, width: float) -> np.ndarray:
        """The stages' states (M, T + 1, size), unscaled."""
        (count, length, _), xp = plans.states.shape, namespace(plans.states)
        parts = [followed_by(plans.states, plans.parameters)]
        if self.model.smoothness_cost is not None:
            parts.append(xp.concatenate([xp.zeros_like(plans.controls[:, :1]), plans.controls], axis=1))
        return xp.concatenate([*parts, xp.full((count, length, int(self.rounds_kinks)), width)], axis=2)

    def variables(self, plans: Plans, scales: Scales, width: Any) -> list[np.ndarray]:
        states, xp = self.states(plans, width) / self._state_scale(scales), namespace(plans.states)
        chosen = np.zeros(states.shape[2], bool)
        chosen[slice(*_state_ends(self.model)[:2])] = True
        pairs = {
            "opening": (xp.where(chosen, 0.0, states[:, :1]), plans.parameters[:, None]),
            "step": (states[:, :-1], plans.controls),
            "end": (states[:, -1:], states[:, -1:, :0]),
        }
        controls = {k: self._only_free(k, pairs[k][1] / self._control_scale(k, scales)) for k in self.kinds}
        return [xp.concatenate([pairs[kind][0], controls[kind]], axis=2) for kind in self.kinds]

    def instance_data(
        self, plans: Plans, scales: Scales, found: Instances | None = None
    ) -> InstanceData | None:
        """`found` are the plans' instances, if they are known."""
        if not self.model.query_dim:
            return None
        found = found or instances_of(self.problem, plans.queries)
        state, xp = self._state_scale(scales), namespace(plans.states)
        rows, limits = np.arange(len(plans.states)) % len(found.x0), []
        for kind in self.kinds:
            sides = (side / self._control_scale(kind, scales) for side in self._sides(found, kind))
            limits.append(Limits(*(self._only_free(kind, side)[rows] for side in sides)))
        start = xp.concatenate(
            [found.x0, np.zeros((len(found.x0), len(state) - self.model.state_dim))], axis=1
        )
        return InstanceData(plans.queries, (start / state)[rows], tuple(limits))

    def plans(
        self, variables: list[Any], scales: Scales, guesses: Plans, found: Instances | None = None
    ) -> Plans:
        """The `guesses` that they came from have the queries."""
        state, parts = self._state_scale(scales), dict(zip(self.kinds, variables, strict=True))
        found = found or instances_of(self.problem, guesses.queries)
        xp, n = namespace(variables[0]), self.model.state_dim

        def controls(kind: StageKind) -> np.ndarray:
            """One that is not free takes any number, and is clipped to its own."""
            (low, high), places = self._sides(found, kind), len(state) - 1 + np.cumsum(self._free[kind])
            values = xp.where(self._free[kind], parts[kind][:, :, places], 0.0)
            return xp.clip(values * self._control_scale(kind, scales), low[:, None], high[:, None])

        later = xp.concatenate([parts["step"][:, 1:, :n], parts["end"][:, :, :n]], axis=1) * state[:n]
        states = xp.concatenate([xp.broadcast_to(found.x0[:, None], (len(later), 1, n)), later], axis=1)
        chosen = controls("opening")[:, 0] if "opening" in parts else guesses.parameters
        return Plans(states, controls("step"), chosen).posed(guesses.queries)

    def _only_free(self, kind: StageKind, controls: Any) -> Any:
        return controls if self._free[kind].all() else controls[..., self._free[kind]]

    @cached_property
    def _free(self) -> dict[StageKind, np.ndarray]:
        """Which of each stage's controls are variables."""
        return {kind: np.less(*self.bounds(kind)) for kind in self.kinds}

    def _sides(self, instances: Instances, kind: StageKind) -> tuple[np.ndarray, np.ndarray]:
        return instances.low[:, self._places(kind)], instances.high[:, self._places(kind)]

    def _places(self, kind: StageKind) -> slice:
        """Of a stage's controls, among the problem's controls and parameters."""
        m = self.model.control_dim
        return {"opening": slice(m, m + self.model.free_parameters), "step": slice(m), "end": slice(0)}[kind]

    def _state_scale(self, scales: Scales) -> np.ndarray:
        seen = scales.states[: _state_ends(self.model)[1]]
        previous = scales.controls if self.model.smoothness_cost is not None else []
        return np.concatenate([seen, previous, [1.0] * self.rounds_kinks])

    def _control_scale(self, kind: StageKind, scales: Scales) -> np.ndarray:
        return np.concatenate([scales.controls, scales.states[self.model.state_dim :]])[self._places(kind)]


@lru_cache(maxsize=256)
def kink_counts(model: Model) -> tuple[int, int]:
    """In a step, and at the end."""
    path = (model.dynamics, model.running_cost, model.smoothness_cost, *(b.function for b in model.path))
    end = (model.terminal_cost, *(block.function for block in model.terminal))
    return sum(map(_kink_count, path)), sum(map(_kink_count, end))


def _kink_count(function: Any) -> int:
    return kinked(function).kinks if isinstance(function, Snapshot) else 0


@lru_cache(maxsize=256)
def _state_ends(model: Model) -> list[int]:
    sizes = [model.state_dim, model.free_parameters, model.control_dim * (model.smoothness_cost is not None)]
    return np.cumsum([*sizes, any(kink_counts(model))]).tolist()
