"""`sbto train` on a constrained task with empty caches: time, memory, and its plans replayed from their controls."""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.common import timed_run
from benchmarks.results import COMMITTED, Results, add_options, missing
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.plan.distinct import distinct, distinct_plans
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem
from tests.support import replay

TASKS = ("maze", "drones", "push_t", "auv")
COMMANDS = {"train": ["train"], "solve": ["solve", "--workers", 2]}
"""Both are on Ray."""


def unpolished(task, draws):
    """Of the sampler's own draws, if it was trained."""
    if draws is None:
        return {}
    finite = draws[np.isfinite(draws).all(axis=(1, 2))]
    differ, clear = (distinct(finite), clear_of_obstacles(task, finite).sum()) if len(finite) else (0, 0)
    return {"draws": len(draws), "draws_that_differ": differ, "clear_draws": int(clear)}


def measure(command, task, seed, folder, options):
    seconds, memory = timed_run(*COMMANDS[command], task, "--seed", seed, "--out", folder.path, *options)
    config, result = folder.config(), folder.result()
    states, costs, _, kept = replay(build_problem(folder.recipe(config)), result.controls)
    good = kept & clear_of_obstacles(config.task, states)
    return {
        "seconds": seconds,
        "gigabytes": memory,
        "epochs": result.diagnostics["epochs"],
        "plans": len(good),
        "distinct": distinct_plans(result),
        "feasible": float(kept.mean()),
        "good": float(good.mean()),
        "median": float(np.median(costs)),
        "best": float(costs[good].min(initial=np.inf)),
        "routes": len(result.routes),
    } | unpolished(config.task, result.draws)


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option goes to the command.")
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--command", default="train", choices=COMMANDS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, default=Path("runs") / time.strftime("benchmark-%Y%m%d-%H%M%S"))
    add_options(parser)
    arguments, rest = parser.parse_known_args()
    if rest and arguments.results == COMMITTED:
        parser.error("a run with other settings needs --results of its own")
    results = Results("tasks", arguments.results)
    keys = [
        {"command": arguments.command, "task": task, "seed": seed, "options": rest}
        for task in arguments.tasks
        for seed in arguments.seeds
    ]
    for key in missing(results, arguments.again, keys):
        folder = RunFolder(arguments.out / "{task}-{seed}".format(**key))
        results.add(**key, **measure(folder=folder, **key))


if __name__ == "__main__":
    main()
