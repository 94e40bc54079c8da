"""A population of controllers against one, in the time that it would take with a worker for each member."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import sbto_dist as sbto
from benchmarks import suite_tasks
from benchmarks.results import Results, add_options, keep_apart, missing

TASKS, MEMBERS = ("walker-run", "hopper-hop"), 8


def trained(task, members, seed, seconds):
    """Members that take turns at the cores get as many times the seconds. One alone has all the cores."""
    workers, build = min(len(os.sched_getaffinity(0)), members) * (members > 1), suite_tasks.LOOPS[task]
    with tempfile.TemporaryDirectory() as folder:
        keys = f"control.population={members}", f"seconds={seconds * members / (workers or 1)}"
        command = sys.executable, "-m", "jobs.cli", "train", f"{suite_tasks.__file__}:{build.__name__}"
        options = f"--seed={seed}", f"--workers={workers}", f"--out={(run := Path(folder) / 'run')}"
        subprocess.run([*command, *options, "--set", *keys], check=True, stdout=subprocess.DEVNULL)
        return sbto.load(run).controller


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=int, default=60)
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "seconds")
    results = Results("population", arguments.results)
    for task in arguments.tasks:
        keys = [
            {"task": task, "members": members, "seed": seed, "seconds": arguments.seconds}
            for seed in arguments.seeds
            for members in (1, MEMBERS)
        ]
        if keys := missing(results, arguments.again, keys):
            # To fill the caches. Cold, the longer run would lose a smaller share to compiling.
            trained(task, 1, 0, arguments.seconds / 2)
        for key in keys:
            returns = suite_tasks.suite_returns(task, suite_tasks.LOOPS[task](), trained(**key))
            results.add(**key, returns=returns.round(1).tolist())


if __name__ == "__main__":
    main()
