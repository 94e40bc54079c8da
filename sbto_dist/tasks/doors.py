"""The shortest way through five walls, each with one door. A query moves the walls, the doors and both ends."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from sbto_dist import Box, Family, Marker, Problem, Scene, Sphere, signed_distance
from sbto_dist.tasks.shortest import shortest_path
from sbto_dist.tasks.task import Task

PLACES, SHIFT = 1.75 * np.arange(1, 6), 0.2
THICKNESS, DOOR, MARGIN = 0.6, 1.2, 0.2
ENDS = (-20.0, 30.0)
"""Of the walls, which no plan can go round."""


@dataclass(frozen=True)
class Options:
    horizon: int = 56


def _walls(places: Array, doors: Array, ends: tuple[float, float]) -> list[Box]:
    return [
        Box([x - THICKNESS / 2, low], [x + THICKNESS / 2, high])
        for x, y in zip(places, doors, strict=True)
        for low, high in ((ends[0], y - DOOR / 2), (y + DOOR / 2, ends[1]))
    ]


def build(options: Options) -> Family:
    def problem(start: Array, goal: Array, walls: Array, doors: Array) -> Problem:
        def intrusion(x: Array) -> Array:
            return -signed_distance(Sphere(x, MARGIN), _walls(walls, doors, ENDS))

        marks = [Marker(start, "start", "start"), Marker(goal, "goal", "goal")]
        shapes: list[Any] = [*_walls(walls, doors, (0, 10)), *marks]
        return shortest_path(start, goal, intrusion, MARGIN, options.horizon, Scene(lambda x: x, shapes))

    return Family(problem, draw)


def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {
        "start": rng.uniform([0, 2], [0.5, 8]),
        "goal": rng.uniform([10, 2], [10.5, 8]),
        "walls": PLACES + rng.uniform(-SHIFT, SHIFT, 5),
        "doors": rng.uniform(3, 7, 5),
    }


TASK = Task(Options, build, {}, kind="family")
