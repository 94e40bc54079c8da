"""Every method on every constrained task, for equal time on one core."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import ROOT, use_one_core
from benchmarks.peers.settings import METHODS, SEEDS, TASKS
from benchmarks.results import COMMITTED, Results, add_options, missing

SLOWEST_FIRST = ("push_t", "drones", "large maze", "medium maze", "auv")


def play_task(keys, arguments):
    with tempfile.TemporaryDirectory() as caches:
        for method in METHODS:
            if own := [key for key in keys if key["method"] == method]:
                # The peers' starts are made by our programs, whose compiling is not the peers' to pay for.
                cache = Path(caches) / (method if method in ("untrained", "paper") else "ours")
                order = json.dumps([str(arguments.results.absolute()), own, arguments.seconds])
                command = [sys.executable, "-m", "benchmarks.peers.play", order]
                environment = os.environ | ({} if arguments.keep_cache else {"SBTO_CACHE_DIR": str(cache)})
                subprocess.run(command, env=environment, cwd=ROOT, check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=SLOWEST_FIRST, choices=TASKS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    cores = sorted(os.sched_getaffinity(0))[-2:]
    parser.add_argument("--cores", type=int, nargs="+", default=cores, help="each takes one task at a time")
    add_options(parser)
    trial = parser.add_argument_group("for a trial, with --results")
    trial.add_argument("--seconds", type=float, help="in place of each task's own")
    trial.add_argument(
        "--tune", nargs="+", type=json.loads, default=[{}], metavar="JSON", help="settings to try"
    )
    trial.add_argument("--keep-cache", action="store_true", help="use the usual cache, not an empty one")
    arguments = parser.parse_args()
    tuning = any(arguments.tune)
    if arguments.results == COMMITTED and (tuning or arguments.seconds or arguments.keep_cache):
        parser.error("a trial needs --results of its own")
    if tuning and set(arguments.seeds) & set(SEEDS):
        parser.error(f"tune on --seeds other than {SEEDS}, which are reported")
    keys = [
        {"task": name, "method": method, "seed": seed, "tried": tried}
        for name in arguments.tasks
        for method in arguments.methods
        for tried in arguments.tune
        for seed in arguments.seeds
    ]
    keys, cores = missing(Results("peers", arguments.results), arguments.again, keys), list(arguments.cores)
    with ThreadPoolExecutor(len(cores), initializer=lambda: use_one_core(cores.pop())) as pool:
        jobs = [
            pool.submit(play_task, [k for k in keys if k["task"] == name], arguments)
            for name in arguments.tasks
        ]
    for job in jobs:
        job.result()


if __name__ == "__main__":
    main()
