"""`sbto train` on a constrained task with empty caches: time, memory, and its plans replayed from their controls."""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.common import timed_run
from benchmarks.results import COMMITTED, Results, add_options, missing
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.plan.distinct import distinct_plans
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem
from tests.support import replay

TASKS = ("maze", "drones", "push_t", "auv")


def measure(task, seed, folder, options):
    seconds, memory = timed_run(task, "--seed", seed, "--out", folder.path, *options)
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
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option goes to `sbto train`.")
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, default=Path("runs") / time.strftime("benchmark-%Y%m%d-%H%M%S"))
    add_options(parser)
    arguments, rest = parser.parse_known_args()
    if rest and arguments.results == COMMITTED:
        parser.error("a run with other settings needs --results of its own")
    results = Results("tasks", arguments.results)
    keys = [
        {"task": task, "seed": seed, "options": rest} for task in arguments.tasks for seed in arguments.seeds
    ]
    for key in missing(results, arguments.again, keys):
        folder = RunFolder(arguments.out / "{task}-{seed}".format(**key))
        results.add(**key, **measure(folder=folder, **key))


if __name__ == "__main__":
    main()
