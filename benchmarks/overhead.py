"""What the check in continuous time costs: warm solves of the textbook problems, here and in the release before it."""

import argparse
import os
import statistics
import subprocess
import sys
from contextlib import ExitStack

from benchmarks.common import ROOT, release, use_one_core
from benchmarks.results import Results, add_options, missing
from tests.classics import CLASSICS

RELEASE = "4caabc9"
TURNS = {32: 15, 500: 5}
"""By the samples. The two versions take turns, so that a change in the machine's speed falls on both."""
SOLVER = """
import runpy, sys, time, warnings
import sbto_dist as sbto
warnings.simplefilter("ignore")
classics = runpy.run_path(sys.argv[1])["CLASSICS"]
for line in sys.stdin:
    name, samples = line.split()
    problem, began = classics[name].problem(), time.perf_counter()
    result = sbto.solve(problem, samples=int(samples))
    substeps = result.diagnostics.get("integration", {}).get("substeps", 1)
    print(time.perf_counter() - began, result.costs[result.best], substeps, flush=True)
"""


def solver(root):
    command = [sys.executable, "-P", "-c", SOLVER, ROOT / "tests/classics.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(root)}, **pipes)


def solved(process, problem, samples):
    print(problem, samples, file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core()
    results = Results("overhead", arguments.results)
    keys = [{"problem": name, "samples": samples} for samples in TURNS for name in CLASSICS]
    with ExitStack() as stack:
        sides = [stack.enter_context(solver(root)) for root in (stack.enter_context(release(RELEASE)), ROOT)]
        for key in missing(results, arguments.again, keys):
            turns = [[solved(side, **key) for side in sides] for _ in range(1 + TURNS[key["samples"]])][1:]
            before, now = (statistics.median(turn[side][0] for turn in turns) for side in (0, 1))
            (_, cost_before, _), (_, cost, substeps) = turns[0]
            results.add(**key, before=before, now=now, costs=[cost_before, cost], substeps=int(substeps))


if __name__ == "__main__":
    main()
