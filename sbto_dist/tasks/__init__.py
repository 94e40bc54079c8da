"""The built-in tasks. Each is a module with a `TASK`, imported only when it is asked for."""

import importlib

from sbto_dist import ProblemError
from sbto_dist.settings import suggest
from sbto_dist.tasks.task import Task

TASK_NAMES = (
    "maze",
    "drones",
    "push_t",
    "auv",
    "cheetah",
    "quadruped",
    "dynobench",
    "maze_any",
    "parking",
    "doors",
    "windows",
    "race",
    "cheetah_controller",
    "quadruped_controller",
    "go1",
)


def get_task(name: str) -> Task:
    if name not in TASK_NAMES:
        raise ProblemError(f"unknown task {name!r}{suggest(name, TASK_NAMES)}")
    return importlib.import_module(f"{__name__}.{name}").TASK
