"""How much sooner two workers fill a buffer than one."""

import argparse

import numpy as np
import psutil

from actors import cluster
from benchmarks.common import timed
from benchmarks.results import Results, add_options, missing
from benchmarks.teams import cpu_seconds, endless, started

CASES = (("auv", 8, 20), ("auv", 32, 20), ("doors", 8, 10))
"""The task, the chunks in a buffer, and the rounds."""


def filling(run, resting, learning):
    """The seconds to fill the next buffer with so many workers held back, and the workers' CPU seconds in that.

    The buffer is let go at once, as in a run, or large ones would spill from the object store to the disk.
    """
    pool = run.team.pool
    processes = [psutil.Process(worker.description["pid"]) for worker in pool.workers]
    held = [pool.idle["cpu"].popleft() for _ in range(resting)]
    before = sum(map(cpu_seconds, processes))
    seconds, filled = timed(run.team.collect, run.order)
    spent = sum(map(cpu_seconds, processes)) - before
    pool.idle["cpu"] += held
    if learning:
        run.learn(filled)
    return seconds, spent


def measure(name, environment, chunks, rounds):
    figures = []
    with started(*endless(name, chunks), environment, {}) as run:
        # One and two take turns at the same buffers, and at going first, so that neither is favoured.
        for turn in range(rounds):
            order = (1, 0) if turn % 2 else (0, 1)
            by_resting = {resting: filling(run, resting, resting == order[1]) for resting in order}
            figures.append(by_resting[1] + by_resting[0])
    one, cpu_of_one, two, cpu_of_two = np.transpose(figures)
    return {
        "seconds": one.mean(),
        "ratio": one.sum() / two.sum(),
        "least": min(one / two),
        "most": max(one / two),
        "by_cpu": 2 * cpu_of_one.sum() / cpu_of_two.sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help="by default, the page's cases")
    parser.add_argument("--chunks", type=int, help="in a buffer; by default 32, or each case's own")
    parser.add_argument("--rounds", type=int, help="by default 10, or each case's own")
    add_options(parser)
    arguments = parser.parse_args()
    cases = [(name, 32, 10) for name in arguments.tasks] or CASES
    rounds = {(name, arguments.chunks or chunks): arguments.rounds or own for name, chunks, own in cases}
    results = Results("scaling", arguments.results)
    if keys := missing(results, arguments.again, [{"task": name, "chunks": count} for name, count in rounds]):
        with cluster.connect(None, 2) as environment:
            for key in keys:
                name, chunks = key.values()
                count = rounds[name, chunks]
                results.add(**key, rounds=count, **measure(name, environment, chunks, count))


if __name__ == "__main__":
    main()
