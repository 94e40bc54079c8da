"""Plans from a measured state that is a little past a constraint, or too near one to stop.

The rows in question are eased for the first steps. How many steps, and by how much, is found by trying controls: the
trial that is soonest back within every constraint shows that a plan can be too.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem import Problem
from sbto_dist.problem.validation import call
from sbto_dist.solver.shooting import Scales
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.bounds import squashed
from sbto_dist.transcription.freeze import STATE_BOUNDS
from sbto_dist.transcription.model import Model, control_bounds
from sbto_dist.transcription.plans import Plans

DEEP = 0.05
"""A depth is the share of their usual ranges by which the states must move to meet a row. A deeper start is refused."""
DEEPEST = 2 * DEEP
"""On the way back."""
ROUNDING, UNNOTICED = 1e-12, 1e-6
"""Depths that the solver allows anyway, and that float32 explains."""
FLAT = 1e-6
"""The reach of a row that the states do not move: any more than rounding is deep."""
ROOM = 1.1
"""The solver gets this much more than the trial took, as it needs an interior."""
INTERIOR = 1e-3
"""Of its scale: the room that a row gets, if no control moves it."""
TRIALS, ROUNDS, NARROWING = 128, 4, 0.3
SPREADS = (0.1, 1.0, 3.0, 30.0)
"""Of the trials' controls, in their usual sizes. The widest mostly end on the bounds, where the quickest way lies."""
IMMINENT = 1 / 8
"""Of the horizon. If every trial breaks a row only later, the trials may just be too crude."""
LONGEST, CONFIRMING = 1 / 3, 3
"""The share of the horizon that a recovery may take, and the steps for which a trial must then stay feasible."""


class Start:
    """`measure` gives the usual sizes of the states, the controls and the parameters, if the start is in trouble.
    Unless it `plays` trials, its allowances are guesses."""

    def __init__(
        self, model: Model, problem: Problem, measure: Callable[[], np.ndarray], plays: bool
    ) -> None:
        self._model, self._x0, self._query, self._measure = model, problem.x0, problem.query, measure
        self._bounds, self._plays = np.hstack([control_bounds(problem), problem.own_bounds]), plays
        counts = [block.size for block in model.path]
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._strict = np.array([model.path[owner].strict for owner in self._owners], bool)

    def allowances(self, parameters: Callable[[], np.ndarray]) -> Iterator[Allowance | None]:
        """To be tried in turn. `parameters` gives those of a likely plan, which set the length of a step.

        None comes first if the start breaks nothing. More follow that only if no trial can keep some row.
        """
        if not (troubled := self.depths > UNNOTICED).any():
            slight = self.depths > ROUNDING
            yield self._eased(slight, UNNOTICED, 1)._replace(noticeable=False) if slight.any() else None
        if not (self._strict.any() and self._plays):
            yield from (self._eased(troubled, DEEP, steps) for steps in (1, 2, 4) if troubled.any())
            return
        troubled, depths, steps = self._way_back(parameters(), troubled)
        if troubled.any():
            yield self._eased(troubled, ROOM * depths, steps)
            yield self._eased(troubled, np.minimum(2 * depths + DEEP / 5, DEEPEST), 2 * steps + 2)

    def trouble(self, depths: np.ndarray | None = None) -> str:
        """The worst of it, in words."""
        row = int((depths := self.depths if depths is None else depths).argmax())
        block, i = self._model.path[self._owners[row]], int(self._slopes[row].argmax())
        culprit = f", as x0[{i}] = {self._x0[i]:g} is outside {STATE_BOUNDS}" * (block.name == STATE_BOUNDS)
        return f"its start breaks {block.label} by {depths[row] * self._reaches[row]:.3g}{culprit}"

    def require_feasible(self) -> None:
        if self.broken:
            raise ProblemError(f"only the interior-point polish can plan for this problem: {self.trouble()}")

    def widest(self) -> Allowance:
        return self._eased(self.depths > ROUNDING, DEEPEST, self._longest)

    @cached_property
    def depths(self) -> np.ndarray:
        """Of each row that the start breaks whatever is decided. Raises `ProblemError` if one is deep."""
        if not len(self._owners):
            return np.zeros(0)
        rows = self._first_rows(np.tile(self._x0[:, None], TRIALS), self._decisions)
        misses = np.where(self._strict, rows[:, 0], np.abs(rows[:, 0]))
        if not (broken := (rows == rows[:, :1]).all(axis=1) & (misses > 0)).any():
            return np.zeros(len(rows))
        depths = np.where(broken, misses / self._reaches, 0.0)
        if depths.max() > DEEP:
            subject = "query" if self._model.query_dim else "problem"
            raise ProblemError(f"the {subject} is impossible: {self.trouble(depths)}")
        return depths

    @property
    def broken(self) -> bool:
        return bool(np.any(self.depths > UNNOTICED))

    @property
    def _longest(self) -> int:
        return max(int(LONGEST * self._model.horizon), min(self._model.horizon, CONFIRMING + 1))

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self._measure()

    @cached_property
    def _decisions(self) -> np.ndarray:
        """A few unlike ones, repeated for each trial."""
        raw = np.sin(np.outer(np.arange(4), np.arange(1, self._bounds.shape[1] + 1) ** 0.5))
        return np.tile(squashed(self._bounds[0], self._bounds[1], 2 * raw).T, TRIALS // 4)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(rows, states): how far each row moves when a state moves by its size, by central differences."""
        n, decisions = len(self._x0), self._decisions[:, :1].repeat(TRIALS, 1)
        moves = 1e-4 * np.pad(np.diag(self._sizes[:n]), ((0, 0), (0, -n % TRIALS)))
        changes = [
            self._first_rows(self._x0[:, None] + part, decisions)
            - self._first_rows(self._x0[:, None] - part, decisions)
            for part in np.hsplit(moves, moves.shape[1] // TRIALS)
        ]
        return np.nan_to_num(np.abs(np.hstack(changes))[:, :n]) / 2e-4

    @property
    def _reaches(self) -> np.ndarray:
        return np.where(self._slopes.any(axis=1), self._slopes.sum(axis=1), FLAT)

    def _eased(self, rows: np.ndarray, depths: Any, steps: int) -> Allowance:
        limits = np.where(self._strict, np.maximum(depths, ROOM * self.depths) * self._reaches, np.inf)
        return Allowance(
            np.where(rows | (self.depths > ROUNDING), limits, 0.0), min(steps, self._model.horizon)
        )

    def _first_rows(self, states: np.ndarray, decisions: np.ndarray) -> np.ndarray:
        return self._step(states, decisions, 0)[1]

    def _step(self, states: np.ndarray, decisions: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
        """A row that does not hold at this step is zero."""
        decisions = np.vstack([decisions, np.tile(self._query[:, None], TRIALS)])
        states, rows = map(np.asarray, _step(self._model, np.array([t]), states, decisions))
        holds = np.array([block.steps is None or t in block.steps for block in self._model.path])
        return states, np.where(holds[self._owners, None], rows, 0.0)

    def _way_back(self, parameters: np.ndarray, broken: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The rows to ease, their depths, and the steps. A trial holds one control, and then perhaps another."""
        m, n, rng = self._model.control_dim, len(self._x0), np.random.default_rng(0)
        low, high = self._bounds[:, :m, None]
        spreads = self._sizes[n : n + m, None] * np.resize(SPREADS, TRIALS)
        best, switch, tried = np.clip(np.zeros((2, m, 1)), low, high), None, []
        imminent = max(int(IMMINENT * self._model.horizon), CONFIRMING)
        for number in range(ROUNDS):
            controls = np.clip(
                best + NARROWING**number * spreads * rng.standard_normal((2, m, TRIALS)), low, high
            )
            switches = np.where(rng.random(TRIALS) < 0.5, switch or self._longest, rng.geometric(0.3, TRIALS))
            tried.append((controls, switches, self._played(controls, switches, parameters)))
            controls, switches, depths = (np.concatenate(part, axis=-1) for part in zip(*tried, strict=True))
            least = depths.min(axis=2)
            forced = least > UNNOTICED
            troubled = broken | (forced[:imminent].any(axis=0) & (least.max(axis=0) <= DEEPEST))
            if not troubled.any():
                return troubled, self.depths, 0
            steps = _steps_to_recover(depths, max(np.flatnonzero(forced[:, troubled].any(axis=1)), default=0))
            depths = depths * (np.arange(len(depths))[:, None, None] < steps)
            ranks = depths.sum(axis=(0, 1)), steps, depths[:, ~troubled].any(axis=(0, 1))
            chosen = np.lexsort((*ranks, depths.max(axis=(0, 1)) > DEEPEST))[0]
            best, switch = controls[:, :, chosen, None], switches[chosen]
            if steps[chosen] == 1:
                break
        peaks = depths[:, :, chosen].max(axis=0)
        if peaks.max() > DEEPEST or steps[chosen] == len(depths):
            return broken, np.full(len(broken), DEEP), len(depths)
        return broken | (peaks > 0), peaks, int(steps[chosen])

    def _played(self, controls: np.ndarray, switches: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(steps, rows, trials): the depths in the inequalities."""
        states, held, found = np.tile(self._x0[:, None], TRIALS), np.tile(parameters[:, None], TRIALS), []
        for t in range(self._longest):
            states, rows = self._step(states, np.vstack([np.where(t < switches, *controls), held]), t)
            found.append(np.where(np.isnan(rows), np.inf, rows))
        return np.clip(np.where(self._strict[:, None], found, 0.0), 0.0, 1e150) / self._reaches[:, None]


def may_be_broken(model: Model, plans: Plans) -> Array:
    """Whether traced plans from one start all break a row alike at their first step. If not, `Start` finds no fault."""
    if not model.path:
        return jnp.array(False)
    decisions = jnp.hstack([plans.controls[:, 0], plans.constants]).T
    rows = _step.__wrapped__(model, np.zeros(1, int), plans.states[:, 0].T, decisions)[1]  # type: ignore[attr-defined]
    sizes = [block.size for block in model.path]
    misses = jnp.where(
        np.repeat([block.strict for block in model.path], sizes), rows[:, 0], jnp.abs(rows[:, 0])
    )
    return jnp.any((rows == rows[:, :1]).all(axis=1) & (misses > 0) & np.repeat(model.active()[0], sizes))


def beyond_control(model: Model, x: Array, step: int, scales: Scales) -> Allowance:
    """Traced. It lets off the rows that a start, with its parameters, is on or past whatever its control is."""
    if not model.path:
        return Allowance.none(model)
    controls = (
        np.sin(np.outer(np.arange(1, model.control_dim + 1) ** 0.5, [1, -2])) * scales.controls[:, None]
    )
    one, other = lanes.each(partial(_rows, model, step), (), (jnp.stack([x, x], axis=1), controls)).T
    strict = np.repeat([block.strict for block in model.path], [block.size for block in model.path])
    limits = jnp.where(strict, jnp.maximum(one + INTERIOR * scales.path_rows, 0.0), np.inf)
    return Allowance(jnp.where(one == other, limits, 0.0), jnp.array(step + 1))


def _rows(model: Model, step: int, _: Any, arguments: tuple[Array, Array]) -> Array:
    return jnp.concatenate([call(block.function, *arguments, np.int64(step)) for block in model.path])


def _steps_to_recover(depths: np.ndarray, after: Any) -> np.ndarray:
    """For each trial, the first step past `after` from which it is feasible for a while; or else the count of steps."""
    clear = np.pad(~(depths > 0).any(axis=1), ((0, CONFIRMING), (0, 0)), constant_values=True)
    lasting: Any = np.lib.stride_tricks.sliding_window_view(clear, CONFIRMING, axis=0).all(axis=2)
    return after + 1 + lasting[after + 1 :].argmax(axis=0)


@partial(compiled, static_argnums=(0,))
def _step(model: Model, t: Array, states: Array, decisions: Array) -> tuple[Array, Array]:
    states, rows = lanes.scan(partial(_step_one, model), (), states, t, decisions[None])
    return states, rows[0]


def _step_one(model: Model, _: Any, x: Array, t: Array, decisions: Array) -> tuple[Array, Array]:
    """A simulation stays where it is, as it would take long to compile."""
    u, parameters = jnp.split(decisions, [model.control_dim])
    seen = jnp.concatenate([x, parameters])
    rows = jnp.concatenate([call(block.function, seen, u, t) for block in model.path])
    return x if model.simulated else call(model.dynamics, seen, u, t), rows
