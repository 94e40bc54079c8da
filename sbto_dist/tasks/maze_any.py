"""The shortest way through the large maze, with hard walls, from any start to any goal."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from sbto_dist import Box, Family, Marker, Problem, Scene
from sbto_dist.tasks.maze_map import NAMED, read_map
from sbto_dist.tasks.maze_walls import intrusion
from sbto_dist.tasks.shortest import shortest_path
from sbto_dist.tasks.task import Task

MARGIN, JITTER = 0.15, 0.3
"""From the walls; and of a drawn point from its cell's centre."""


@dataclass(frozen=True)
class Options:
    map: str = "large"
    horizon: int = NAMED["large"].horizon


def resolve(options: Options) -> Options:
    return Options(options.map.lower(), options.horizon)


def build(options: Options) -> Family:
    walls = read_map(options.map)
    free, boxes = np.argwhere(~walls), [Box(cell - 0.5, cell + 0.5) for cell in np.argwhere(walls)]

    def problem(start: Array, goal: Array) -> Problem:
        shapes: list[Any] = [*boxes, Marker(start, "start", "start"), Marker(goal, "goal", "goal")]
        scene = Scene(lambda x: x, shapes, ("row", "column"), rows_down=True)
        depth = partial(intrusion, walls, margin=MARGIN)
        return shortest_path(start, goal, depth, MARGIN, options.horizon, scene)

    def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
        start, goal = rng.choice(free, 2, replace=False) + rng.uniform(-JITTER, JITTER, (2, 2))
        return {"start": start, "goal": goal}

    return Family(problem, draw)


TASK = Task(Options, build, {}, resolve, kind="family")
