"""Trying a controller on a loop's true plant."""

from typing import Any

import numpy as np
import psutil

from sbto_dist import checks
from sbto_dist.control.closing import Cases, ClosedLoop, close
from sbto_dist.control.controller import Controller
from sbto_dist.control.fleet import Driver, Fleet, require_sound_start
from sbto_dist.control.loop import Loop
from sbto_dist.control.plant import Plant
from sbto_dist.control.trial import Trial
from sbto_dist.errors import InputError
from sbto_dist.notices import doing
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.plans import query_in

AT_THE_END = ", at the end"
"""Ends the name of the part of a path constraint that holds at the last state."""
MOST = 10**7
"""Episodes, or steps."""


def evaluate(
    controller: Controller, loop: Loop, episodes: int = 100, steps: int | None = None, seed: int = 0
) -> Trial:
    """Run a controller on a loop: in MuJoCo itself, or on the true ODE, with the loop's noise, delay and pushes.

    The loop need not be the one that it was trained on. With one seed, every controller meets the same episodes.

    Args:
        controller: Or any object whose `start()` gives a function from an observation to a control.
        steps: Of an episode. By default the horizon, which only an endless loop may pass.
    """
    if not isinstance(loop, Loop):
        raise InputError(f"evaluate takes a controller and then a Loop, not a {type(loop).__name__}")
    return trial_of(controller, close(loop), episodes, steps, seed)


@doing("running episodes")
def trial_of(controller: Any, closed: ClosedLoop, episodes: int, steps: int | None, seed: int) -> Trial:
    problem, count = closed.problem, checks.whole("episodes", episodes, 1, MOST)
    length = problem.horizon if steps is None else checks.whole("steps", steps, 1, MOST)
    if length > problem.horizon and not closed.loop.endless:
        raise InputError(
            f"steps is {length}, but the loop ends after {problem.horizon}, as it is not endless"
        )
    needed = 8 * count * length * (len(problem.x0) + problem.control_dim + problem.query_dim)
    if needed > psutil.virtual_memory().total:
        raise InputError(
            f"{count} episodes of {length} steps need {needed / 1e9:.0f} GB, more than this machine has"
        )
    drive = driver_of(controller, closed, count)
    rng = rng_for(checks.whole("seed", seed, 0, 2**32 - 1), Stream.TRIALS)
    cases = closed.draw(rng, count)
    require_sound_start(closed, cases)
    return run_trial(closed, drive, cases, length, rng)[0]


def driver_of(controller: Any, closed: ClosedLoop, count: int) -> Driver:
    sizes = closed.observe.size, closed.problem.control_dim
    if isinstance(controller, Controller) and type(controller).start is Controller.start:
        if (own := (controller.observation_dim, controller.control_dim)) != sizes:
            raise InputError(
                f"the controller takes {own[0]} observations and gives {own[1]} controls, but the loop has "
                f"{sizes[0]} and {sizes[1]}"
            )
        return controller._driver(count)
    if not callable(getattr(controller, "start", None)):
        raise InputError(f"a controller must have a start(), which a {type(controller).__name__} lacks")
    acts = [controller.start() for _ in range(count)]

    def drive(episodes: np.ndarray, observations: np.ndarray) -> np.ndarray:
        controls = [
            np.asarray(acts[i](seen), float).ravel() for i, seen in zip(episodes, observations, strict=True)
        ]
        if wrong := {len(control) for control in controls} - {sizes[1]}:
            raise InputError(f"the controller gives {wrong.pop()} controls, but the loop has {sizes[1]}")
        return np.reshape(controls, (-1, sizes[1]))

    return drive


def run_trial(
    closed: ClosedLoop, drive: Driver, cases: Cases, steps: int, rng: np.random.Generator
) -> tuple[Trial, np.ndarray]:
    """With the worst of each row of the constraints in each episode, which is negative if there was room to spare."""
    plant = closed.plant
    problem = closed.problem
    count = len(cases.x0)
    fleet = Fleet(closed, cases, drive, rng)
    sizes = (steps + 1, len(problem.x0)), (steps, problem.control_dim), (steps, problem.query_dim)
    states, controls, queries = (np.full((count, *size), np.nan) for size in sizes)
    costs = np.zeros(count)
    worst = np.full((count, len(plant.owners)), -np.inf)
    lengths = np.zeros(count, int)
    states[:, 0], (failed, diverged) = cases.x0, np.zeros((2, count), bool)
    while fleet.steps < steps and len(fleet.running):
        t, (rows, cost, counted, *ends) = fleet.steps, fleet.step()
        states[rows, t + 1], controls[rows, t], lengths[rows] = fleet.x[rows], fleet.controls[rows], t + 1
        queries[rows, t] = query_in(fleet.parameters[rows], problem.query_dim)
        costs[rows], (failed[rows], diverged[rows]) = costs[rows] + cost, ends
        counted = np.where(plant.strict, counted, np.abs(counted))
        worst[rows] = np.fmax(worst[rows], np.where(plant.active(np.array([t]), np), counted, -np.inf))
        if len(redrawn := np.flatnonzero(rng.random(count) < closed.change_chance(1))):
            fresh = closed.draw(rng, len(redrawn)).parameters
            fleet.parameters[redrawn] = np.where(closed.changing, fresh, fleet.parameters[redrawn])
    places = (
        problem.fields.arrays(np.arange(problem.query_dim)) if isinstance(problem, ParametricProblem) else {}
    )
    named = {name: queries[..., at] for name, at in places.items()}
    violations = _violations(plant, worst, lengths)
    return Trial(costs, failed, violations, states, controls, lengths, diverged, named), worst


def _violations(plant: Plant, worst: np.ndarray, lengths: np.ndarray) -> dict[str, np.ndarray]:
    """An episode that ends early has not met a terminal constraint."""
    violations: dict[str, np.ndarray] = {}
    for place, block in enumerate(plant.blocks):
        name, own = block.name.removesuffix(AT_THE_END), worst[:, plant.owners == place].max(axis=1)
        if name not in violations and place >= len(plant.path):
            own = np.where(lengths < plant.horizon, np.inf, own)
        violations[name] = np.maximum(violations.get(name, 0.0), own)
    return violations
