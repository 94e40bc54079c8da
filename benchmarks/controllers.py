"""Controllers, each trained in a new process with empty caches, and judged by code that is not ours."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sbto_dist as sbto
from actors.process import ONE_THREAD
from benchmarks import loops
from benchmarks.common import ask, timed_run
from benchmarks.peers import learners
from benchmarks.peers.ppo import as_ppo
from benchmarks.results import Results, add_options, missing
from benchmarks.suite_tasks import LOOPS, suite_returns

KNOWN = {
    "4 states, 2 controls": (loops.linear, loops.linear_judged, {}),
    "4 states, 2 controls, endless": (loops.linear, loops.linear_judged, {"endless": True}),
    "12 states, 4 controls": (loops.linear, loops.linear_judged, {"plant": 2, "states": 12, "controls": 4}),
    "swing-up": (loops.swing_up, loops.swing_up_judged, {}),
}
METHODS = ("ours", "exact", "score", "ppo", *learners.SETTINGS)


def suite(task, method, seed, seconds):
    began, loop = time.monotonic(), LOOPS[task]()
    own = contextlib.nullcontext({"adjoint": "both" if method == "ours" else method})
    with as_ppo() if method == "ppo" else own as control:
        controller = sbto.learn(loop, seed=seed, seconds=seconds, config={"control": control})
    return {
        "took": time.monotonic() - began,
        "returns": suite_returns(task, loop, controller).round(1).tolist(),
    }


def peer(python, key):
    """With all the threads that it wants."""
    environment = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    command = python, "-P", learners.__file__, json.dumps(key)
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def known(task, seed):
    began, (build, judged, case) = time.monotonic(), KNOWN[task]
    controller = sbto.learn(loop := build(**case), seed=seed)
    return {"took": time.monotonic() - began} | judged(controller, loop, **case)


def go1(seed):
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed_run("train", "go1", "--seed", seed, "--out", run := Path(folder) / "run")
        return {"took": seconds} | loops.go1_judged(sbto.load(run).controller, None, runs=200)


TABLES = {"suite": suite, "equal_time": suite, "known": known, "go1": go1}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--tasks", nargs="+", choices=[*LOOPS, *KNOWN], help="default: the table's")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="for equal_time")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--peers", metavar="PYTHON", help="one that has benchmarks/peers/learners.txt")
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    add_options(parser)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(TABLES[arguments.table](**arguments.one)))
        return
    keys = {
        "suite": [
            {"task": task, "method": "ours", "seconds": arguments.seconds}
            for task in arguments.tasks or [*LOOPS][:-1]
        ],
        "equal_time": [
            {"task": task, "method": method, "seconds": arguments.seconds}
            for method in arguments.methods
            for task in arguments.tasks or ("cheetah-run", "walker-run")
        ],
        "known": [{"task": task} for task in arguments.tasks or KNOWN],
        "go1": [{}],
    }[arguments.table]
    results = Results(arguments.table, arguments.results)
    for key in missing(
        results, arguments.again, [key | {"seed": seed} for key in keys for seed in arguments.seeds]
    ):
        if key.get("method") in learners.SETTINGS:
            results.add(**key, **peer(arguments.peers or parser.error("SBX and Brax need --peers"), key))
            continue
        with tempfile.TemporaryDirectory() as cache:
            one = "-m", "benchmarks.controllers", arguments.table, "--one", json.dumps(key)
            results.add(**key, **ask(*one, SBTO_CACHE_DIR=cache))


if __name__ == "__main__":
    sys.exit(main())
