"""A chunk's episodes, which go on from one window to the next. Between windows, those that have ended begin anew."""

from typing import Any, NamedTuple

import numpy as np

from sbto_dist.control.closing import Cases, ClosedLoop
from sbto_dist.learning.controller.rollouts import Moment
from sbto_dist.learning.controller.setup import ControlSetup
from sbto_dist.learning.controller.tuning import tuning_for
from sbto_dist.transcription.plans import put, take

SHAKE = 0.03
"""Of a start along a plan, in the deviation of each state along the plans."""
LEASH = 3.0
"""An episode ends once a state is so many of the plans' ranges away. An unstable plant would swamp the scales."""


class Episodes(NamedTuple):
    """Each array has them first."""

    places: Any
    """In the pool."""
    changed: Any
    """The place of the query whose `changing` values it has now."""
    steps: Any
    moment: Moment


def cases_of(closed: ClosedLoop, setup: ControlSetup, episodes: Episodes) -> Cases:
    """In the precision of training."""
    cases = take(setup.pool._replace(x0=setup.pool.x0[:, :0]), episodes.places)
    parameters = np.where(closed.changing, setup.pool.parameters[episodes.changed], cases.parameters)
    return Cases(*(part.astype(closed.plant.motion.dtype) for part in cases._replace(parameters=parameters)))


def begun(
    closed: ClosedLoop, setup: ControlSetup, count: int, guided: float, rng: np.random.Generator
) -> Episodes:
    """The share `guided` start at some step of a plan, if there are any."""
    places, steps = rng.integers(len(setup.pool.x0), size=count), np.zeros(count, int)
    x, memory = setup.pool.x0[places], np.zeros((count, setup.recall.size), np.float32)
    commanded = np.zeros((count, closed.loop.delay[1] + 1, setup.recall.controls))
    if (guides := setup.guides) and len(rows := np.flatnonzero(rng.random(count) < guided)):
        plans, steps[rows] = rng.integers(guides.controls.shape[:2], size=(len(rows), 2)).T
        shakes = SHAKE * guides.states.std(axis=(0, 1)) * rng.standard_normal((len(rows), x.shape[1]))
        places[rows], x[rows] = guides.places[plans], guides.states[plans, steps[rows]] + shakes
        commanded[rows] = guides.controls[plans, steps[rows]][:, None]
        memory[rows] = setup.memories[plans, steps[rows]]  # type: ignore[index]
    dtype = closed.plant.motion.dtype
    return Episodes(places, places, steps, Moment(x.astype(dtype), memory, commanded.astype(dtype)))


def continued(
    closed: ClosedLoop,
    setup: ControlSetup,
    episodes: Episodes,
    ended: np.ndarray,
    window: int,
    guided: float,
    rng: np.random.Generator,
) -> Episodes:
    """After a window. An endless episode ends by chance, so that a chunk's do not all begin together."""
    count, plant = len(ended), closed.plant
    over = episodes.steps >= plant.horizon
    if plant.endless:
        chance = tuning_for(plant).restarts * window / plant.horizon
        over = (rng.random(count) < chance) | (episodes.steps >= 2 * plant.horizon)
    redrawn = rng.random(count) < closed.change_chance(window)
    episodes = episodes._replace(
        changed=np.where(redrawn, rng.integers(len(setup.pool.x0), size=count), episodes.changed)
    )
    if setup.guides:
        over |= ((episodes.steps >= plant.horizon) | (rng.random(count) < 0.5)) & (guided == 1)
        low, high = (side(setup.guides.states, axis=(0, 1)) for side in (np.min, np.max))
        reach = LEASH * np.maximum(high - low, 1e-2 * (high - low).max())
        over |= (np.abs(episodes.moment.x - (low + high) / 2) > reach).any(axis=1)
    rows = np.flatnonzero(ended | over)
    return put(episodes, rows, begun(closed, setup, len(rows), guided, rng))
