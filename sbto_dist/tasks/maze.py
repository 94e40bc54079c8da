"""A point crosses a maze at exactly unit speed and ends exactly at the goal. The walls are a cost.

The cell in row i and column j is a unit square centred on (i, j).
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import Box, Equality, Marker, Problem, ProblemError, Scene, TerminalEquality
from sbto_dist.tasks.maze_map import NAMED, read_map, write_map
from sbto_dist.tasks.task import Task, time_step

CLEARANCE = 0.2
STEPS_PER_UNIT = 6.4
TURNING_LENGTH = 1.0
"""The distance over which the prior's headings forget each other."""


@dataclass(frozen=True)
class Options:
    map: str = "medium"
    """medium, large, or a text file with # for walls and . for floor."""
    start: tuple[float, float] | None = None
    """(row, column). None: the first free cell."""
    goal: tuple[float, float] | None = None
    """None: the last free cell."""
    length: float | None = None
    """Of the path. None: that of a named map, or else the city-block distance to the goal."""
    horizon: int | None = None


def resolve(options: Options) -> Options:
    walls, named = read_map(options.map), NAMED.get(options.map.lower())
    free = np.argwhere(~walls)
    if not len(free):
        raise ProblemError("task.map has no free cell")
    start, goal = (
        (float(point[0]), float(point[1]))
        for point in (options.start or free[0], options.goal or (named.goal if named else free[-1]))
    )
    for key, point in (("start", start), ("goal", goal)):
        cell = np.round(point)
        if not (np.all(cell >= 0) and np.all(cell < walls.shape)):
            raise ProblemError(
                f"task.{key} {point} is outside the map of {walls.shape[0]} x {walls.shape[1]} cells"
            )
        if walls[tuple(cell.astype(int))]:
            raise ProblemError(f"task.{key} {point} is inside a wall")
    distance, length, horizon = math.dist(start, goal), options.length, options.horizon
    if length is None:
        length = named.length if named else max(np.abs(np.subtract(goal, start)).sum(), 1.2 * distance, 1)
    if not distance < length < math.inf:
        raise ProblemError(f"task.length {length} must be more than the distance to the goal, {distance:.3g}")
    if horizon is None:
        horizon = named.horizon if named else math.ceil(STEPS_PER_UNIT * length)
    return Options(options.map.lower() if named else write_map(walls), start, goal, float(length), horizon)


def wall_cost(walls: np.ndarray, x: Array) -> Array:
    """The sum over walls of max(CLEARANCE - signed distance, 0)^2. Only four cells can be that near."""
    padded = jnp.asarray(np.pad(walls, 1), float)
    total = jnp.zeros(())
    for corner in np.ndindex(2, 2):
        centre = jnp.floor(x) + np.array(corner)
        row, column = jnp.clip(centre + 1, 0, np.array(padded.shape) - 1).astype(int)
        beyond = jnp.abs(x - centre) - 0.5
        outside = jnp.sum(jnp.maximum(beyond, 0) ** 2)
        distance = jnp.where(outside > 0, jnp.sqrt(jnp.where(outside > 0, outside, 1)), beyond.max())
        total += padded[row, column] * jnp.maximum(CLEARANCE - distance, 0) ** 2
    return total


def build(options: Options) -> Problem:
    options = resolve(options)
    assert options.start and options.goal and options.length and options.horizon is not None
    walls, start, goal = read_map(options.map), np.array(options.start), np.array(options.goal)
    dt = time_step(options.length, options.horizon, least=3)
    boxes = [Box(cell - 0.5, cell + 0.5) for cell in np.argwhere(walls)]
    marks = [Marker(options.start, "start", "start"), Marker(options.goal, "goal", "goal")]
    return Problem(
        x0=start,
        horizon=options.horizon,
        control_dim=2,
        dynamics=lambda x, u, t: x + dt * u,
        running_cost=lambda x, u, t: 30 * dt * wall_cost(walls, x),
        smoothness_cost=lambda previous, u: 0.05 / dt * jnp.sum((u - previous) ** 2),
        constraints=[
            Equality(lambda x, u, t: jnp.sum(u**2) - 1, name="speed"),
            TerminalEquality(lambda x: x - goal, name="goal"),
        ],
        initial_controls=np.tile((goal - start) / options.length, (options.horizon, 1)),
        prior_std=1.2,
        prior_correlation=math.exp(-dt / TURNING_LENGTH),
        scene=Scene(lambda states: states, [*boxes, *marks], ("row", "column"), rows_down=True),
    )


DEFAULTS: dict[str, Any] = {
    "samples": 500,
    "epochs": 200,
    "overlap": True,
    "sampler": {
        "steps": 12,
        "updates": 10,
        "noise": 0.7,
        "learning_rate": 5e-4,
        "detours": 0.5,
        "balance": 0.6,
    },
}
TASK = Task(Options, build, DEFAULTS, resolve)
