"""A point crosses a maze at exactly unit speed and ends exactly at the goal.

The walls are a cost, and if asked a constraint too.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from sbto_dist import Box, Equality, Inequality, Marker, Problem, ProblemError, Scene, TerminalEquality
from sbto_dist.tasks.maze_map import NAMED, read_map
from sbto_dist.tasks.maze_walls import clear_of_walls, grid_distances, intrusion, wall_cost
from sbto_dist.tasks.task import Task, time_step

MARGIN, SPACING = 0.1, 0.16
"""Hard walls are kept this far from points this far apart, so that the lines between them are clear too."""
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
    """Of the path. None: that of a named map or the city-block distance, or the way by the cells if that is longer."""
    horizon: int | None = None
    walls: Literal["soft", "hard"] = "soft"
    """Hard ones are a constraint as well as a cost."""

    def __post_init__(self) -> None:
        if self.walls not in ("soft", "hard"):
            raise ProblemError(f"walls must be soft or hard, not {self.walls!r}")


def resolve(options: Options) -> Options:
    walls, named = read_map(options.map), NAMED.get(options.map.lower())
    free = np.argwhere(~walls)
    if not len(free):
        raise ProblemError("task.map has no free cell")
    ends = options.start or free[0], options.goal or (named.goal if named else free[-1])
    start, goal = ((float(row), float(column)) for row, column in ends)
    for key, point in (("start", start), ("goal", goal)):
        cell = np.round(point)
        if not (np.all(cell >= 0) and np.all(cell < walls.shape)):
            raise ProblemError(
                f"task.{key} {point} is outside the map of {walls.shape[0]} x {walls.shape[1]} cells"
            )
        if walls[tuple(cell.astype(int))]:
            raise ProblemError(f"task.{key} {point} is inside a wall")
        gaps = np.linalg.norm(np.maximum(np.abs(np.argwhere(walls) - point) - 0.5, 0), axis=1)
        if options.walls == "hard" and np.any(gaps <= MARGIN):
            raise ProblemError(f"task.{key} {point} must be more than {MARGIN} from the hard walls")
    cells = np.round([start, goal])
    way = grid_distances(walls, goal)[tuple(cells[0].astype(int))]
    if options.walls == "hard" and way == math.inf:
        raise ProblemError(f"the walls of task.map leave no way from {start} to {goal}")
    distance, length, horizon = math.dist(start, goal), options.length, options.horizon
    if length is None:
        length = named.length if named else max(np.abs(np.subtract(goal, start)).sum(), 1.2 * distance, 1)
        if max(length, np.abs(cells[1] - cells[0]).sum()) < way < math.inf:
            length = way + np.abs(cells - [start, goal]).sum()
    if not distance < length < math.inf:
        raise ProblemError(f"task.length {length} must be more than the distance to the goal, {distance:.3g}")
    if horizon is None:
        horizon = named.horizon if named else math.ceil(STEPS_PER_UNIT * length)
    return Options(options.map.lower(), start, goal, float(length), horizon, options.walls)


def build(options: Options) -> Problem:
    options = resolve(options)
    assert options.start and options.goal and options.length and options.horizon is not None
    walls, start, goal = read_map(options.map), np.array(options.start), np.array(options.goal)
    dt = time_step(options.length, options.horizon, least=3)
    boxes = [Box(cell - 0.5, cell + 0.5) for cell in np.argwhere(walls)]
    marks = [Marker(options.start, "start", "start"), Marker(options.goal, "goal", "goal")]
    constraints: list[Any] = [
        Equality(lambda x, u, t: jnp.sum(u**2) - 1, name="speed"),
        TerminalEquality(lambda x: x - goal, name="goal"),
    ]
    if options.walls == "hard":
        between = math.ceil(dt / SPACING) - 1
        constraints.append(Inequality(lambda x, u, t: intrusion(walls, x, MARGIN), None, "walls", between))
    clear = partial(clear_of_walls, walls)
    return Problem(
        x0=start,
        horizon=options.horizon,
        control_dim=2,
        dynamics=lambda x, u, t: x + dt * u,
        running_cost=lambda x, u, t: 30 * dt * wall_cost(walls, x),
        smoothness_cost=lambda previous, u: 0.05 / dt * jnp.sum((u - previous) ** 2),
        constraints=constraints,
        initial_controls=np.tile((goal - start) / options.length, (options.horizon, 1)),
        prior_std=1.2,
        prior_correlation=math.exp(-dt / TURNING_LENGTH),
        scene=Scene(lambda states: states, [*boxes, *marks], ("row", "column"), rows_down=True, clear=clear),
    )


SAMPLER = {"steps": 12, "updates": 10, "noise": 0.7, "learning_rate": 5e-4, "detours": 0.5, "balance": 0.6}
DEFAULTS = {"epochs": 200, "overlap": True, "sampler": SAMPLER}
TRAINING = {"temperature": 0.025}
"""Touching a wall costs about 0.15 a step, which at the usual 0.1 the law itself would often pay."""
TASK = Task(Options, build, DEFAULTS, resolve, training=TRAINING)
