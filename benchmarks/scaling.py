"""What a second worker gains, what Ray costs, and what that implies for 64 nodes."""

import argparse
import contextlib
import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
import psutil

from actors import cluster
from benchmarks.common import row, task
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.training.team import LocalTeam

NODES, CORES, BYTES_PER_SECOND = 64, 8, 10e9 / 8


def pin(cores):
    """Every thread of this process and of its Ray."""
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with contextlib.suppress(psutil.Error, OSError):
            for thread in process.threads():
                os.sched_setaffinity(thread.id, cores)


class Timed:
    """A team that goes through its epochs, without overlap."""

    def __init__(self, team):
        self.team, self.epoch, self.weights = team, 0, team.position().weights

    def run(self, seconds):
        """The median seconds to fill a buffer, and of a whole epoch."""
        times, end = [], time.perf_counter() + seconds
        while len(times) < 3 or time.perf_counter() < end:
            began = time.perf_counter()
            self.chunks = self.team.collect(self.weights, self.epoch)
            filled = time.perf_counter()
            self.weights = self.team.learn(self.epoch, self.chunks)().position.weights
            times.append((filled - began, time.perf_counter() - began))
            self.epoch += 1
        return np.median(times, axis=0)


def measure(name, environment, root, rounds):
    from actors.team import RayTeam

    problem, config = task(name, early_stopping=False)
    with contextlib.ExitStack() as stack:
        teams = []
        for workers in range(3):
            folder, own = (
                RunFolder(root / f"{name}{workers}"),
                configure(config, {"cluster.workers": workers}),
            )
            stack.enter_context(folder.open(own))
            team = LocalTeam(problem, own, FolderRecorder(folder, own))
            if workers:
                team = stack.enter_context(RayTeam(Recipe(own.task), own, folder, environment, print))
            teams.append(Timed(team))
            teams[-1].run(0)
        both, times = sorted(os.sched_getaffinity(0))[:2], defaultdict(list)
        # The cases take turns, so that a change in the machine's speed falls on all alike.
        for _ in range(rounds):
            for workers, cores in ((0, 1), (1, 1), (0, 2), (1, 2), (2, 2)):
                pin(both[:cores])
                times[workers, cores].append(teams[workers].run(1.5))
        fill, epoch = ({case: np.median(t, axis=0)[i] for case, t in times.items()} for i in (0, 1))
    sizes = [
        sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) for tree in (teams[0].chunks[0], teams[0].weights)
    ]
    chunk = fill[0, 2] / config.sampler.chunks
    return {
        "epoch without Ray, ms": 1e3 * epoch[0, 2],
        "buffer: one worker / two": fill[1, 2] / fill[2, 2],
        "epoch on one core: one worker / no Ray": epoch[1, 1] / epoch[0, 1],
        "epoch on two cores: one worker / no Ray": epoch[1, 2] / epoch[0, 2],
        "epoch on two cores: two workers / no Ray": epoch[2, 2] / epoch[0, 2],
        "a chunk, ms": 1e3 * chunk,
        "a chunk, MB": sizes[0] / 1e6,
        "the weights, MB": sizes[1] / 1e6,
        "the learner's update, ms": 1e3 * (epoch[0, 2] - fill[0, 2]),
        f"projected: {NODES * CORES} chunks over one link, ms": 1e3
        * NODES
        * CORES
        * sizes[0]
        / BYTES_PER_SECOND,
        "projected: workers that fill that link": chunk * BYTES_PER_SECOND / sizes[0],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["cheetah", "auv"])
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, cluster.connect(None, 3) as environment:
        figures = [measure(name, environment, Path(root), arguments.rounds) for name in arguments.tasks]
    row("", *arguments.tasks)
    for label in figures[0]:
        row(label, *(float(f"{each[label]:.3g}") for each in figures))


if __name__ == "__main__":
    main()
