"""Closed loops with noise on the state, whose ticks fall between the plans' steps."""

import argparse
import runpy
import warnings
from collections import Counter
from functools import partial

import numpy as np

import sbto_dist as sbto
from benchmarks.common import ROOT
from benchmarks.results import Results, add_options, missing
from tests import tight_loop

RUNS, EPOCHS, NOISES = 100, 40, (0.01, 0.03, 0.1)
LOOPS = ("the example", "no margin, fixed duration", "no margin, free duration")
ARRIVED = 1.0
"""A loop ends once its next state is near the goal, so its last tick is within this of it."""


def driver(loop):
    """`(seed, noise) -> each tick's state, ..., result`."""
    if loop == LOOPS[0]:
        example = runpy.run_path(str(ROOT / "examples/replanning.py"))
        return partial(example["drive"], sbto.learn(example["family"](), epochs=EPOCHS))
    planner = sbto.learn(tight_loop.family("free" in loop), epochs=EPOCHS)
    return partial(tight_loop.drive, lambda state, last: planner.plan({"start": state}, warm_start=last))


def measure(drive, noise):
    counts, refusals = Counter(ticks=0, recovered=0, searched=0, arrived=0), []
    for seed in range(RUNS):
        try:
            for state, *_, result in drive(seed, noise):  # noqa: B007
                told = result.diagnostics
                counts.update(ticks=1, recovered=int("recovery" in told), searched=int(told["fallback"]))
            counts["arrived"] += int(np.abs(state - tight_loop.GOAL).max() < ARRIVED)
        except sbto.ProblemError as error:
            refusals.append(str(error)[:100])
    return counts, refusals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    results = Results("loops", arguments.results)
    for loop in LOOPS:
        keys = missing(results, arguments.again, [{"loop": loop, "noise": noise} for noise in NOISES])
        drive = keys and driver(loop)
        for key in keys:
            counts, refusals = measure(drive, key["noise"])
            results.add(**key, runs=RUNS, **counts, refusals=refusals)


if __name__ == "__main__":
    main()
