"""How much sooner two workers fill a buffer than one."""

import argparse

import numpy as np
import psutil

from actors import cluster
from benchmarks.common import timed
from benchmarks.teams import cpu_seconds, endless, started, table


def filling(run, resting, learning):
    """The seconds to fill the next buffer with so many workers held back, and the workers' CPU seconds in that.

    The buffer is let go at once, as in a run, or large ones would spill from the object store to the disk.
    """
    pool = run.team.pool
    processes = [psutil.Process(worker.description["pid"]) for worker in pool.workers]
    held = [pool.idle["cpu"].popleft() for _ in range(resting)]
    before = sum(map(cpu_seconds, processes))
    seconds, filled = timed(run.team.collect, run.weights, run.epoch)
    spent = sum(map(cpu_seconds, processes)) - before
    pool.idle["cpu"] += held
    if learning:
        run.learn(filled)
    return seconds, spent


def measure(name, environment, chunks, rounds):
    figures = []
    with started(endless(name, chunks)[1], environment, {}) as run:
        # One and two take turns at the same buffers, and at going first, so that neither is favoured.
        for turn in range(rounds):
            order = (1, 0) if turn % 2 else (0, 1)
            by_resting = {resting: filling(run, resting, resting == order[1]) for resting in order}
            figures.append(by_resting[1] + by_resting[0])
    one, cpu_of_one, two, cpu_of_two = np.transpose(figures)
    return {
        "one worker, seconds": one.mean(),
        "two workers, times as fast": one.sum() / two.sum(),
        "the least of the rounds": min(one / two),
        "the most": max(one / two),
        "by the workers' CPU time": 2 * cpu_of_one.sum() / cpu_of_two.sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["auv", "doors"])
    parser.add_argument("--chunks", type=int, default=32, help="in a buffer")
    parser.add_argument("--rounds", type=int, default=10)
    arguments = parser.parse_args()
    with cluster.connect(None, 2) as environment:
        figures = [measure(name, environment, arguments.chunks, arguments.rounds) for name in arguments.tasks]
    table(arguments.tasks, figures)


if __name__ == "__main__":
    main()
