"""The tasks, their time, and every method's tuning."""

from typing import Any, NamedTuple

SEEDS = (0, 1, 2)
"""Those that are reported. Tuning takes others."""


class Task(NamedTuple):
    name: str
    keys: dict[str, Any]
    seconds: float
    """For each method and seed."""


TASKS = {
    "medium maze": Task("maze", {}, 14.0),
    "large maze": Task("maze", {"task.map": "large"}, 14.0),
    "drones": Task("drones", {}, 20.0),
    "push_t": Task("push_t", {}, 20.0),
    "auv": Task("auv", {}, 4.0),
}
METHODS = {
    "ours": "ours",
    "untrained": "ours, guesses alone",
    "paper": "Algorithm 2, our polish",
    "ipopt": "IPOPT",
    "fatrop": "fatrop",
    "descent": "gradient descent",
    "mppi": "MPPI",
}
"""With their names in the table. Ours comes first, and compiles what draws the peers' starts."""
TUNING = {
    "paper": {"noise": 1.0, "rate": 3e-3},
    "ipopt": {"max_iter": 300, "mu_strategy": "adaptive"},
    "fatrop": {"max_iter": 300, "mu_init": 0.1},
    "descent": {"iterations": 500},
    "mppi": {"iterations": 1000, "penalty": 10.0, "noise": 0.1, "sharpness": 4.0},
}
TUNED = {
    "maze": {"descent": {"iterations": 100}, "mppi": {"penalty": 1.0, "noise": 1.0, "sharpness": 1.5}},
    "push_t": {"paper": {"noise": 0.3}},
}
"""Where a task wants other values."""


def tuning(task, method):
    return TUNING.get(method, {}) | TUNED.get(TASKS[task].name, {}).get(method, {})
