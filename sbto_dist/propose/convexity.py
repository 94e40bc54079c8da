"""What the search needs to know of a problem, found by calling its functions near the first guesses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.propose.guesses import GuessRange
from sbto_dist.propose.particles import SLAB, Stride, Surroundings, inequalities, stride
from sbto_dist.solver.shooting import Scales, Shooting
from sbto_dist.transcription.freeze import STATE_BOUNDS
from sbto_dist.transcription.plans import Plans

TURN = 2 * np.pi
ALMOST = 0.3
"""Of a step's motion. A guess may miss so much, for drag or for Euler's method."""
NEARBY = 0.1
"""Of a `Clear`'s sight. It is enough to show which states its rows read."""
NOISE = 1e-5
"""Of a function's range: a smaller difference may be rounding, in float32 too."""


class _Probes(NamedTuple):
    steps: np.ndarray
    states: np.ndarray
    controls: np.ndarray


@dataclass(frozen=True, eq=False)
class ConvexityProbe:
    """Each property is worked out when it is first needed, so a problem with no traps pays for none."""

    shooting: Shooting
    span: GuessRange
    scales: Scales
    guesses: Plans
    probing: bool = True
    """If not, nothing is known of its traps."""

    def surroundings(self, parameters: np.ndarray, pace: float, sight: float = 1.0) -> Surroundings:
        model, (low, high) = self.shooting.model, self.shooting.bounds("step")
        states = self.scales.states[: model.state_dim]
        idle, allowance = np.clip(0.0, low, high), self.shooting.allowance
        strict = ~np.array(self.shooting.stage("step").layout.equality, bool)
        eased = allowance.limits[strict], np.int64(allowance.steps), np.float64(sight)
        constants = np.append(parameters, self.shooting.problem.query)
        return Surroundings(
            constants, np.float64(pace), low, high, idle, states, self.scales.controls, *eased
        )

    def moved_to(self, shooting: Shooting, span: GuessRange) -> "ConvexityProbe":
        """For another query of the same family, which is taken to be of the same kind."""
        moved = replace(self, shooting=shooting, span=span)
        known = ("obstacles", "ridges", "convex", "angles", "placing", "timed", "ridge_range", "accelerated")
        vars(moved).update({name: getattr(self, name) for name in known})
        return moved

    @cached_property
    def obstacles(self) -> bool:
        """Whether an inequality is not convex."""
        blocks = inequalities(self.shooting.model)
        if not self.probing or all(block.name == STATE_BOUNDS for block in blocks):
            return False
        return any(block.is_clear for block in blocks) or bool(self._bulging[:-1].any())

    @cached_property
    def ridges(self) -> bool:
        """Whether the running cost is not convex in the state."""
        cost = self.shooting.model.running_cost
        reads_state = isinstance(cost, Snapshot) and cost.reads(0) and self.probing
        return reads_state and bool(self._bulging[-1])

    @cached_property
    def convex(self) -> bool:
        """If so, there is no trap to get out of."""
        if self.obstacles or self.ridges or not self.probing:
            return False
        straight = not any(_bulges(*(sign * at.states for at in self._chords)).any() for sign in (1, -1))
        ends = _bulges(*(np.vstack([np.abs(at.ends[self.goal_rows]), at.end_cost]) for at in self._chords))
        return straight and not ends.any()

    @cached_property
    def goal_rows(self) -> np.ndarray:
        """Which of a stride's `ends` are equalities."""
        return np.array([*self.shooting.stage("end").layout.equality, False], bool)

    @cached_property
    def timed(self) -> bool:
        """Whether it matters at which step a state is reached."""
        model = self.shooting.model
        functions = (model.dynamics, model.running_cost, *(b.function for b in model.path if not b.is_clear))
        return any(isinstance(function, Snapshot) and function.reads(2) for function in functions)

    @property
    def reversible(self) -> bool:
        """Whether a tree can grow back from the goal."""
        return bool(self.goal_rows.any()) and not self.timed

    @property
    def two_sided(self) -> bool:
        """Whether that is worth it."""
        return self.obstacles and self.reversible

    @cached_property
    def accelerated(self) -> bool:
        """Whether the states are some coordinates and their speeds, and the controls their accelerations."""
        (_, states, controls), problem = self._probes[0], self.shooting.problem
        if len(states) != 2 * len(controls):
            return False
        step = problem.times(np.median(self.guesses.parameters, axis=0)[None])[0, 1]
        speeds = states[len(controls) :]
        expected = step * np.vstack([speeds + step / 2 * controls, controls])
        missed = np.abs(self._chords[0].states - states - expected).mean(axis=1)
        return bool(np.all(missed <= ALMOST * np.abs(expected).mean(axis=1)))

    @cached_property
    def angles(self) -> np.ndarray:
        """The states to which a whole turn makes no difference."""
        before, found = self._chords[0], []
        for turn in TURN * np.eye(len(before.states))[:, :, None]:
            after = self._moved(turn)
            changes = [after.states - turn - before.states, after.rows - before.rows]
            changes += [after.ends - before.ends]
            changes += [after.ridge - before.ridge, after.end_cost - before.end_cost]
            found.append(not np.any(np.abs(np.vstack(changes)) > 1e-4) and self._matters(turn / 3))
        return np.array(found)

    @cached_property
    def placing(self) -> np.ndarray:
        """The states, other than angles, that decide whether something is in the way; all, if none does."""
        before, count = _heights(self._chords[0]), len(self._chords[0].states)
        moves = np.diag(self.scales.states[:count])[:, :, None]
        read = np.array([np.any(np.abs(_heights(self._moved(m)) - before)[self._bulging] > 0) for m in moves])
        read &= ~self.angles
        return read | ~read.any()

    @cached_property
    def ridge_range(self) -> tuple[float, float]:
        """The running cost of a state that no plan can avoid, and that of the highest ridges."""
        ends = np.hstack([self.guesses.states[:, 0].T, self.guesses.states[:, -1].T])
        probes = self._probes[0]._replace(states=ends[:, np.arange(SLAB) % ends.shape[1]])
        starts = np.arange(SLAB) % ends.shape[1] < ends.shape[1] // 2
        costs = np.nan_to_num(self._at(probes).ridge)
        least = max(float(np.median(costs[starts])), float(np.median(costs[~starts])) * self.goal_rows.any())
        return least, max(float(np.quantile(np.nan_to_num(self._chords[0].ridge), 0.99)), least)

    @cached_property
    def _probes(self) -> tuple[_Probes, _Probes]:
        """Pairs of points at the same step, near and far."""
        rng, (count, horizon, _) = np.random.default_rng(0), self.guesses.controls.shape
        steps, plans = rng.integers(horizon, size=SLAB), rng.integers(count, size=(2, SLAB))
        states, controls = self.guesses.states[plans, steps], self.guesses.controls[plans, steps]
        reach = rng.choice([0.03, 0.1, 0.3], (SLAB, 1)) * self.scales.states[: states.shape[2]]
        states[1] = np.where(rng.random((SLAB, 1)) < 0.5, states[0], states[1])
        states += reach * rng.standard_normal(states.shape)
        if embedding := self.shooting.problem.embedding:
            # The share sets a duration, which multiplies the rest, and that makes no trap.
            states[:, :, embedding.states :] = self.guesses.states[plans[0], steps, embedding.states :]
        return _Probes(steps, states[0].T, controls[0].T), _Probes(steps, states[1].T, controls[1].T)

    @cached_property
    def _chords(self) -> tuple[Stride, Stride, Stride]:
        """At the two ends of each pair, and halfway."""
        a, b = self._probes
        middle = _Probes(a.steps, (a.states + b.states) / 2, (a.controls + b.controls) / 2)
        return self._at(a), self._at(b), self._at(middle)

    @cached_property
    def _bulging(self) -> np.ndarray:
        """Which rows of the inequalities are not convex; and last, whether the running cost is not."""
        return _bulges(*map(_heights, self._chords))

    def _matters(self, move: np.ndarray) -> bool:
        """A state that nothing reads repeats after any distance, but is no angle."""
        before, after = self._chords[0], self._moved(move)
        changes = np.vstack([after.states - move - before.states, after.ends - before.ends])
        return bool(np.any(np.abs(changes) > 1e-4))

    def _moved(self, move: np.ndarray) -> Stride:
        return self._at(self._probes[0]._replace(states=self._probes[0].states + move))

    def _at(self, probes: _Probes) -> Stride:
        """A value that is not finite becomes NaN, which fails every test."""
        around = self.surroundings(np.median(self.guesses.parameters, axis=0), 1.0, NEARBY)
        reached = stride(self.shooting.model, around, probes.steps, 1, probes.states, probes.controls)
        return Stride(*(np.where(np.isfinite(part), part, np.nan) for part in reached))


def _heights(reached: Stride) -> np.ndarray:
    return np.vstack([reached.rows, reached.ridge])


def _bulges(one: np.ndarray, other: np.ndarray, halfway: np.ndarray) -> np.ndarray:
    """For each row, whether it ever lies above its chord."""
    size = np.nan_to_num(np.abs(one) + np.abs(other))
    return np.any(halfway - (one + other) / 2 > NOISE * (size + size.mean(axis=1, keepdims=True)), axis=1)
