"""Dynobench's scene files."""

from typing import Any, NamedTuple

import numpy as np
import yaml

from sbto_dist import Box, ProblemError, Sphere
from sbto_dist.settings import suggest
from sbto_dist.tasks.dynobench_vehicles import VEHICLES, Vehicle


class ObstacleCourse(NamedTuple):
    vehicle: Vehicle
    start: np.ndarray
    goal: np.ndarray
    low: np.ndarray
    """With `high`, the bounds of the vehicle's position."""
    high: np.ndarray
    obstacles: list[Box | Sphere]
    text: str
    """The scene, as a run's config keeps it."""


def read_scene(text: str) -> ObstacleCourse:
    """From the text that a run's config keeps."""
    return world_of(yaml.safe_load(text), "task.scene")


def world_of(scene: Any, origin: str) -> ObstacleCourse:
    def entry(section: Any, path: str) -> Any:
        key = path.rpartition(".")[2]
        if not isinstance(section, dict) or section.get(key) is None:
            raise ProblemError(f"{origin} has no {path}, so it is not a scene of Dynobench's")
        return section[key]

    def numbers(section: Any, path: str, *counts: int) -> np.ndarray:
        value = entry(section, path)
        try:
            array = np.array(value, float)
        except (TypeError, ValueError):
            array = np.zeros(0)
        if array.ndim != 1 or len(array) not in counts or not np.isfinite(array).all():
            raise ProblemError(f"{origin}: {path} must be a list of {counts[0]} numbers, not {value!r}")
        return array

    def obstacle(section: Any, path: str) -> Box | Sphere:
        kind, centre = str(entry(section, f"{path}.type")).lower(), numbers(section, f"{path}.center", 2)
        if kind not in ("box", "sphere"):
            raise ProblemError(f"{origin}: {path}.type must be box or sphere, not {kind!r}")
        size = numbers(section, f"{path}.size", *((2,) if kind == "box" else (1, 2)))
        if np.any(size < 0):
            raise ProblemError(f"{origin}: {path}.size must not be negative")
        return Box(centre - size / 2, centre + size / 2) if kind == "box" else Sphere(centre, size[0])

    environment, robots = entry(scene, "environment"), entry(scene, "robots")
    if not isinstance(robots, list) or len(robots) != 1:
        raise ProblemError(f"{origin}: robots must list exactly one robot")
    kind = str(entry(robots[0], "robots[0].type")).lower()
    if kind not in VEHICLES:
        raise ProblemError(f"{origin}: unknown robot {kind!r}{suggest(kind, VEHICLES)}")
    size = len(VEHICLES[kind].limits)
    start, goal = (numbers(robots[0], f"robots[0].{key}", size) for key in ("start", "goal"))
    low, high = (numbers(environment, f"environment.{key}", 2) for key in ("min", "max"))
    listed = environment.get("obstacles") or []
    if not isinstance(listed, list):
        raise ProblemError(f"{origin}: environment.obstacles must be a list")
    obstacles = [obstacle(each, f"environment.obstacles[{i}]") for i, each in enumerate(listed)]
    text = yaml.safe_dump(scene, default_flow_style=None, sort_keys=False, allow_unicode=True)
    return ObstacleCourse(VEHICLES[kind], start, goal, low, high, obstacles, text)
