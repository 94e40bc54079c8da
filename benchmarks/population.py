"""A population of controllers against one, in the time that it would take with a worker for each member."""

import argparse
import os
import subprocess
import sys
import tempfile

import sbto_dist as sbto
from benchmarks import suite_tasks
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.runs.folder import RunFolder

TASKS = "walker-run", "hopper-hop"
ENTRANTS = (1, 1), (1, 2), (8, 8)
"""The members, and the cores that they are to have."""


def trained(task, members, cores, seed, seconds):
    """The controller, and a member's epochs. With fewer cores here, members take turns for as many times as long."""
    here, build = sorted(os.sched_getaffinity(0))[:cores], suite_tasks.LOOPS[task]
    with tempfile.TemporaryDirectory() as folder:
        keys = f"control.population={members}", f"seconds={seconds * max(members / len(here), 1)}"
        command = sys.executable, "-m", "jobs.cli", "train", f"{suite_tasks.__file__}:{build.__name__}"
        options = f"--seed={seed}", f"--workers={len(here) * (members > 1)}", f"--out={folder}/run"
        pinned = "taskset", "--cpu-list", ",".join(map(str, here)), *command
        subprocess.run([*pinned, *options, "--set", *keys], check=True, stdout=subprocess.DEVNULL)
        lines = RunFolder(f"{folder}/run").metrics()
        return sbto.load(f"{folder}/run").controller, int(lines[-1].get("member_epochs", len(lines)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=int, default=50)
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "seconds")
    results = Results("population", arguments.results)
    for task in arguments.tasks:
        keys = [
            {"task": task, "members": members, "cores": cores, "seed": seed, "seconds": arguments.seconds}
            for seed in arguments.seeds
            for members, cores in ENTRANTS
        ]
        if keys := missing(results, arguments.again, keys):
            # To fill the caches. Cold, the longer run would lose a smaller share to compiling.
            trained(task, 1, 2, 0, 1)
        for key in keys:
            controller, epochs = trained(**key)
            returns = suite_tasks.suite_returns(task, suite_tasks.LOOPS[task](), controller)
            results.add(**key, epochs=epochs, returns=returns.round(1).tolist())


if __name__ == "__main__":
    main()
