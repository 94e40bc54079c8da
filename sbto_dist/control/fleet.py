"""Episodes on the true plant, a step at a time: in MuJoCo itself, or with an integration that adapts its steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sbto_dist.control.closing import Cases, ClosedLoop
from sbto_dist.control.motion import Held
from sbto_dist.control.plant import Charge, Plant
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled, in_batches, in_float64
from sbto_dist.physics.dynamics import MujocoDynamics
from sbto_dist.transcription.continuous import ode_of, true_steps

BATCH = 32

Driver = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the numbers of the episodes that are still running, and their observations, to their controls."""


class Stepped(NamedTuple):
    """Each array has the `episodes` that took the step first."""

    episodes: np.ndarray
    costs: np.ndarray
    rows: np.ndarray
    """Of the constraints. Those that do not count at this step are zero."""
    failed: np.ndarray
    diverged: np.ndarray


class Fleet:
    """Its `x`, `controls` and `parameters` have every episode first, and hold the latest of each."""

    def __init__(self, closed: ClosedLoop, cases: Cases, drive: Driver, rng: np.random.Generator) -> None:
        self._closed, self._cases, self._drive, self._rng = closed, cases, drive, rng
        self.x = cases.x0.copy()
        self.parameters = cases.parameters.copy()
        self.controls = np.zeros_like(cases.low)
        self.running, self.steps = np.arange(len(self.x)), 0
        self._commanded = np.zeros((len(self.x), closed.loop.delay[1] + 1, cases.low.shape[1]))

    @in_float64
    def step(self) -> Stepped:
        closed, plant, cases, rows = self._closed, self._closed.plant, self._cases, self.running
        # Every episode draws, so that what befalls one does not depend on which others have ended.
        noise = closed.noise * self._rng.standard_normal((len(self.x), len(closed.noise)))
        keys = self._rng.integers(2**32, size=(len(self.x), 2), dtype=np.uint32)
        x, parameters = self.x[rows], self.parameters[rows]
        seen = observed(plant, x, parameters) + noise[rows]
        sound = np.isfinite(seen).all(axis=1)
        self._commanded = np.roll(self._commanded, 1, axis=1)
        self._commanded[rows[sound], 0] = self._drive(rows[sound], seen[sound])
        u = np.clip(self._commanded[rows, cases.delay[rows]], cases.low[rows], cases.high[rows])
        held = Held(u, np.full(len(u), float(self.steps)), parameters, u[:, :0])
        x, charge, failed = true_step(closed, x, held, self.controls[rows], keys[rows])
        counted = np.where(plant.active(held.step, np), charge.rows, 0.0)
        costs = (
            charge.running + charge.smoothness + (charge.terminal if self.steps == plant.horizon - 1 else 0.0)
        )
        sound &= ~plant.motion.diverged(x) & np.isfinite(costs + counted.sum(axis=1) + u.sum(axis=1))
        self.x[rows] = x
        self.controls[rows] = u
        self.running = rows[sound & ~failed]
        self.steps = self.steps + 1
        return Stepped(rows, np.where(sound, costs, 0.0), counted, failed | ~sound, ~sound)


def observed(plant: Plant, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    return in_batches(partial(_observed, plant), (x, parameters), BATCH)


def reached(
    closed: ClosedLoop, x: np.ndarray, held: Held
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The states after a step, with no push; those before each substep; and for an ODE the integral of its cost."""
    dynamics = closed.problem.dynamics
    if isinstance(dynamics, MujocoDynamics) and dynamics.native:
        controls = np.repeat(held.control[:, None], dynamics.count, 1)
        played = dynamics.play(x, np.asarray(held.parameters), controls, 1)
        return played[:, -1], np.concatenate([x[:, None], played[:, :-1]], axis=1), None
    if ode := ode_of(closed.problem):
        ends, integral = true_steps(ode, x, held.parameters, held.control, held.step)
        return ends, x[:, None], integral
    return *in_batches(partial(_advanced, closed.plant), (x, held), BATCH), None


def true_step(
    closed: ClosedLoop, x: np.ndarray, held: Held, previous: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, Charge, np.ndarray]:
    """The states after a step and its push, what it comes to, and which have failed."""
    ends, visited, integral = reached(closed, x, held)
    ends, charge, failed = in_batches(
        partial(_concluded, closed.plant), (visited, held, previous, ends, keys), BATCH
    )
    return ends, charge if integral is None else charge._replace(running=integral), failed


@in_float64
def require_sound_start(closed: ClosedLoop, cases: Cases) -> None:
    """Raises `ProblemError` if any of these episodes could not take its first step."""

    def refuse(faulty: np.ndarray, fault: str) -> None:
        if faulty.any():
            share = f", for {faulty.sum()} of {len(faulty)} queries" * bool(closed.problem.query_dim)
            raise ProblemError(f"{fault}{share}")

    refuse(~np.isfinite(cases.x0).all(axis=1), "x0 is not finite")
    refuse(~(cases.low <= cases.high).all(axis=1), "control_bounds are out of order")
    finite = np.isfinite(observed(closed.plant, cases.x0, cases.parameters))
    refuse(
        ~finite.all(axis=1),
        f"entry {finite.all(axis=0).argmin()} of what observe returns is not finite at x0",
    )
    failed = in_batches(partial(_failures, closed.plant), cases.x0, BATCH)
    refuse(failed, "the loop fails at its start: failed(x0) is true")
    u = np.clip(0.0, cases.low, cases.high)
    held, keys = Held(u, np.zeros(len(u)), cases.parameters, u[:, :0]), np.arange(2 * len(u), dtype=np.uint32)
    x, charge, _ = true_step(closed, cases.x0, held, u, keys.reshape(-1, 2))
    refuse(~np.isfinite(x).all(axis=1), "the state after the first step is not finite")
    refuse(~np.isfinite(charge.running), "running_cost is not finite at x0")


@partial(compiled, static_argnums=(0,), whole=True)
def _observed(plant: Plant, arguments: tuple[Array, Array]) -> Array:
    return plant.observations(*arguments)


@partial(compiled, static_argnums=(0,), whole=True)
def _failures(plant: Plant, x: Array) -> Array:
    return plant.failures(x)


@partial(compiled, static_argnums=(0,), whole=True)
def _advanced(plant: Plant, arguments: tuple[Array, Held]) -> tuple[Array, Array]:
    x, held = arguments
    ends, visited = plant.motion.advance(x, held._replace(derived=plant.motion.derived(held.parameters)))
    return ends, visited.swapaxes(0, 1)


@partial(compiled, static_argnums=(0,), whole=True)
def _concluded(plant: Plant, arguments: Any) -> tuple[Array, Charge, Array]:
    visited, held, previous, ends, keys = arguments
    ends = plant.disturbed(ends, keys)
    return ends, plant.charges(visited.swapaxes(0, 1), held, previous, ends), plant.failures(ends)
