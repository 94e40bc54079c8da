"""The density of a `Problem`: a point holds one decision a step, then the terminal slacks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.geometry.base import Frame, Geometry, log_gram
from sbto_dist.geometry.flat import Flat
from sbto_dist.geometry.stagewise import Stagewise, join
from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem.problem import Problem
from sbto_dist.transcription.bounds import unsquash
from sbto_dist.transcription.coordinates import Coordinates, Ending, Record, Recursion, Shared, StepData, room
from sbto_dist.transcription.density import FEASIBLE, Calibration, Density, Measures
from sbto_dist.transcription.model import Block, Model, build_model, control_bounds, slack_count

MOST_FEATURES = 256
OUTLINE_POINTS = 28


class Trajectories(NamedTuple):
    states: Array
    controls: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrajectoryDensity(Density):
    whitened = True

    recursion: Recursion = field(metadata={"static": True})
    shared: Shared
    steps: StepData
    x0: Array
    x0_offset: Array
    prior_weight: Array
    slack_thresholds: Array
    """This and `x0_offset` are as in `Calibration`."""

    @classmethod
    def of(cls, problem: Problem, coordinates: Coordinates, relaxed: bool = False) -> "TrajectoryDensity":
        """The density with unit row scales and no slack prior; see `calibrated`."""
        model = build_model(problem, relaxed)
        horizon, m = model.horizon, model.control_dim
        low, high = control_bounds(problem)
        guess = np.zeros((horizon, m))
        if problem.initial_controls is not None:
            guess = unsquash(low, high, problem.initial_controls)
        has_prior = problem.prior_std is not None
        std = checks.per_entry("prior_std", problem.prior_std if has_prior else 1.0, m)
        correlation = float(problem.prior_correlation)
        spread = np.where(np.arange(horizon) == 0, 1.0, math.sqrt(1 - correlation**2))[:, None] * std
        path, terminal = (tuple(np.ones(b.size) for b in blocks) for blocks in (model.path, model.terminal))
        recursion = Recursion(model, coordinates == "double_shooting")
        density = cls(
            recursion,
            Shared(low, high, np.array(correlation), path, terminal, np.zeros(())),  # type: ignore[arg-type]
            StepData(np.arange(horizon), guess, np.roll(guess, 1, axis=0), spread, model.active()),  # type: ignore[arg-type]
            problem.x0,
            jnp.zeros((), float),
            jnp.array(has_prior, float),
            jnp.full(horizon * recursion.width + slack_count(model.terminal), -jnp.inf, float),
        )
        return jax.tree.map(jnp.asarray, density)

    def calibrated(self, scales: Calibration) -> "TrajectoryDensity":
        density = self
        if scales.slack_thresholds is not None:
            density = replace(density, slack_thresholds=jnp.asarray(scales.slack_thresholds))
        if scales.x0_offset is not None:
            density = replace(density, x0_offset=jnp.asarray(scales.x0_offset))
        if scales.allowance is not None:
            density = replace(density, shared=self.shared._replace(allowance=jnp.asarray(scales.allowance)))
        if scales.rows is None:
            return density
        ends = np.cumsum([block.size for block in self.model.blocks])
        rows, count = tuple(map(jnp.asarray, np.split(scales.rows, ends[:-1]))), len(self.model.path)
        shared = density.shared._replace(path_scales=rows[:count], terminal_scales=rows[count:])
        return replace(density, shared=shared)

    @property
    def model(self) -> Model:
        return self.recursion.model

    @property
    def size(self) -> int:
        return len(self.slack_thresholds)

    @property
    def row_count(self) -> int:
        return sum(block.size for block in self.model.blocks)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.model.blocks) + ("dynamics",) * self.recursion.shooting

    @property
    def stages(self) -> Stagewise:
        initial = jnp.concatenate([self.x0 + self.x0_offset, jnp.zeros(self.model.control_dim)])
        tail = slack_count(self.model.terminal)
        return Stagewise(self.recursion, Ending(self.model), tail, self.shared, self.steps, initial)

    @property
    def geometry(self) -> Geometry:
        return Flat() if self.flat else self.stages

    @property
    def is_control(self) -> np.ndarray:
        """(d,): which coordinates are whitened controls."""
        return self._mask(0, self.model.control_dim, tail=False)

    @property
    def is_slack(self) -> np.ndarray:
        m = self.model.control_dim
        return self._mask(m, m + slack_count(self.model.path), tail=True)

    @property
    def has_slack(self) -> np.ndarray:
        model = self.model
        path, last = ([b.strict for b in of for _ in range(b.size)] for of in (model.path, model.terminal))
        defects = [False] * model.state_dim * self.recursion.shooting
        return np.array((defects + path) * model.horizon + last, bool)

    def cost(self, point: Array) -> Array:
        return jnp.sum(self.step_costs(point), axis=0)

    def step_costs(self, point: Array) -> Array:
        """(T + 1, B), the terminal cost last."""
        return jnp.concatenate(self.stages.along(_cost, point))

    def timeline(self) -> tuple[Array, Array]:
        step = jnp.minimum(jnp.arange(self.size) // self.recursion.width, self.model.horizon - 1)
        return step, step / self.model.horizon

    def prior(self, point: Array) -> Array:
        """Gaussian in the controls. Near an inequality's boundary, the slack's term cancels the
        infinite volume that the slack adds there."""
        total = self.prior_weight * jnp.sum(jnp.where(self.is_control, point, 0.0) ** 2, axis=1) / 2
        if self.is_slack.any():
            excess = jnp.maximum(self.slack_thresholds - point, -50.0)
            barriers = jnp.where(jnp.isfinite(self.slack_thresholds), jax.nn.softplus(2 * excess), 0.0)
            total += jnp.sum(barriers, axis=1) / 2
        return total

    def features(self, point: Array) -> Array:
        """The rolled-out states at evenly spaced steps."""
        if self.recursion.shooting:
            return point[:, :0]
        stride = math.ceil(self.model.horizon * self.model.state_dim / MOST_FEATURES)
        return self.trajectories(point).states[:, :0:-stride].reshape(len(point), -1)

    def outline(self, point: Array) -> Array:
        return self.trajectories(point).states[:, : 0 : -math.ceil(self.model.horizon / OUTLINE_POINTS)]

    def records(self, point: Array) -> tuple[Record, Record]:
        """The steps, with leaves (T, ..., B), and the terminal state, with leaves (1, ..., B)."""
        return replace(self, x0_offset=jnp.zeros(())).stages.along(_record, point)

    def trajectories(self, point: Array) -> Trajectories:
        path, last = self.records(point)
        states = jnp.concatenate([path.state, last.state])
        # Rounding can take a saturated tanh a hair past its bound.
        controls = jnp.clip(jnp.moveaxis(path.control, 2, 0), self.shared.low, self.shared.high)
        return Trajectories(jnp.moveaxis(states, 2, 0), controls)

    def points_of(self, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """The inverse of `trajectories`, with the slacks left at zero."""
        shared, steps = jax.device_get((self.shared, self.steps))
        deviations = unsquash(shared.low, shared.high, controls) - steps.guess
        deviations[:, 1:] -= shared.correlation * deviations[:, :-1].copy()
        points = np.zeros((len(states), self.size))
        points[:, self.is_control] = (deviations / steps.spread).reshape(len(states), -1)
        if self.recursion.shooting:
            points[:, ~(self.is_control | self.is_slack)] = states[:, 1:].reshape(len(states), -1)
        return points

    def close_slacks(self, point: Array, margin: float | Array) -> Array:
        if not self.is_slack.any():
            return point
        slacks = []
        for block, scale, value, active in self._rows(*self.records(point)):
            left = jnp.maximum(room(value / scale[:, None], self.shared.allowance), margin)
            slacks.append(jnp.where(active, jnp.log(left), 0.0)[:, : block.size * block.strict])
        decisions, tail = self.stages.split(point)
        m, count = self.model.control_dim, len(self.model.path)
        states = decisions[:, m + slack_count(self.model.path) :]
        decisions = jnp.concatenate([decisions[:, :m], *slacks[:count], states], axis=1)
        return join(decisions, jnp.concatenate([tail[:, :0], *slacks[count:]], axis=1))

    def measure(self, point: Array) -> Measures:
        path, last = self.records(point)
        costs = jnp.sum(path.cost, axis=0) + last.cost[0]
        valid = jnp.isfinite(costs) & jnp.isfinite(jnp.concatenate([path.state, last.state])).all(axis=(0, 1))
        worst = [jnp.zeros((0, len(point)))]
        for block, scale, value, active in self._rows(path, last):
            excess = jnp.max(jnp.where(active, value if block.strict else jnp.abs(value), -jnp.inf), axis=0)
            worst.append(jnp.maximum(excess.max(axis=0), 0.0)[None])
            limit = self.shared.allowance * scale if block.strict else jnp.maximum(FEASIBLE, 1e-13 * scale)
            valid &= jnp.all(excess < limit[:, None], axis=0)
        if self.recursion.shooting:
            worst.append(jnp.max(jnp.abs(path.defect), axis=(0, 1))[None])
            valid &= worst[-1][0] <= FEASIBLE
        violations = jnp.concatenate(worst).T
        return Measures(costs, jnp.max(violations, axis=1, initial=0.0), valid, violations)

    def excess(self, point: Array) -> Array:
        if not self.is_slack.any():
            return jnp.zeros(len(point))
        rows, allowance = self._rows(*self.records(point)), self.shared.allowance
        rooms = [(room(g / scale[:, None], allowance), on) for block, scale, g, on in rows if block.strict]
        violations = [jnp.where(on & (left < 0), left, 0.0) for left, on in rooms]
        return jnp.sum(join(*violations) ** 2, axis=1)

    def without_inequalities(self) -> "TrajectoryDensity":
        model, shared = self.model, self.shared

        def equalities(blocks: tuple[Block, ...], items: Any) -> tuple[Any, ...]:
            return tuple(item for block, item in zip(blocks, items, strict=True) if not block.strict)

        path, terminal = equalities(model.path, model.path), equalities(model.terminal, model.terminal)
        kept = np.array([not block.strict for block in model.path], bool)
        return replace(
            self,
            recursion=replace(self.recursion, model=replace(model, path=path, terminal=terminal)),
            shared=shared._replace(
                path_scales=equalities(model.path, shared.path_scales),
                terminal_scales=equalities(model.terminal, shared.terminal_scales),
            ),
            steps=self.steps._replace(active=self.steps.active[:, kept]),
            slack_thresholds=self.slack_thresholds[~self.is_slack],
        )

    def whitening_energy(self, frame: Frame) -> Array:
        if self.flat:
            return jnp.zeros(len(frame.point))
        stages, m = self.stages, self.model.control_dim
        decisions, tail = stages.split(frame.point)

        def deviate(previous: Array, change: Array) -> tuple[Array, Array]:
            return (self.shared.correlation * previous + change,) * 2

        changes = self.steps.spread[:, :, None] * decisions[:, :m]
        deviations = jax.lax.scan(deviate, jnp.zeros_like(changes[0]), changes)[1]
        raw = join(decisions.at[:, :m].set(deviations), tail)
        shared = self.shared._replace(correlation=jnp.zeros(()))
        steps = self.steps._replace(spread=jnp.ones_like(self.steps.spread))
        plain = replace(stages, shared=shared, steps=steps)
        # By the co-area formula, the two volumes differ as the roots of their Gram determinants.
        return (log_gram(frame) - log_gram(plain.linearize(raw))) / 2

    def row_owners(self) -> np.ndarray:
        """For each row of the geometry, its place in `model.blocks`; -1 for the dynamics and idle rows."""
        model, count = self.model, len(self.model.path)
        sizes = np.array([block.size for block in model.blocks], int)
        path = np.repeat(np.where(model.active(), np.arange(count), -1), sizes[:count], axis=1)
        defects = np.full((model.horizon, model.state_dim * self.recursion.shooting), -1)
        return np.append(np.hstack([defects, path]), np.repeat(np.arange(count, len(sizes)), sizes[count:]))

    def _rows(self, path: Record, last: Record) -> Iterator[tuple[Block, Array, Array, Array]]:
        """Each constraint, its scales, its values (steps, rows, B), and where it holds."""
        active = [self.steps.active[:, i, None, None] for i in range(len(path.values))]
        active += [jnp.array(True)] * len(last.values)
        scales = self.shared.path_scales + self.shared.terminal_scales
        return zip(self.model.blocks, scales, path.values + last.values, active, strict=True)

    def _mask(self, first: int, end: int, tail: bool) -> np.ndarray:
        place = np.arange(self.recursion.width)
        steps = np.tile((first <= place) & (place < end), self.model.horizon)
        return np.concatenate([steps, np.full(slack_count(self.model.terminal), tail)])


@compiled
def plans_of(density: TrajectoryDensity, point: Array) -> tuple[Trajectories, Measures]:
    return density.trajectories(point), density.measure(point)


def _cost(stage: Any, shared: Shared, state: Array, step: StepData, decision: Array) -> tuple[Array, Array]:
    return stage(shared, step, state, decision)[0], stage.cost(shared, step, state, decision)


def _record(
    stage: Any, shared: Shared, state: Array, step: StepData, decision: Array
) -> tuple[Array, Record]:
    return stage(shared, step, state, decision)[0], stage.record(shared, step, state, decision)
