"""What a second worker gains, what the driver and the learner spend on a chunk, and a model of where that ends."""

import argparse
import contextlib
import re
import subprocess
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

CHUNKS, CORES, BYTES_PER_SECOND = 8, 16, 12.5e9 / 8
"""In a buffer; on a node; and on the head's link. The last two are those of cluster.yaml."""


def driver_bytes():
    """Sent and received so far on this process's TCP connections, over which all of Ray's calls and answers go."""
    table = subprocess.check_output(
        ["ss", "--tcp", "--info", "--numeric", "--processes", "--oneline"], text=True
    )
    own = "".join(line for line in table.splitlines() if f"pid={psutil.Process().pid}," in line)
    return sum(map(int, re.findall(r"bytes_(?:sent|received):(\d+)", own)))


class Timed:
    """A team that goes through its epochs, without overlap."""

    def __init__(self, team):
        self.team, self.epoch, self.weights = team, 0, team.position().weights

    def step(self):
        """The seconds to fill a buffer, those of the learner's update, and the driver's own CPU seconds and bytes."""
        moved, spent, began = driver_bytes(), time.process_time(), time.perf_counter()
        self.filled = self.team.collect(self.weights, self.epoch)
        filled = time.perf_counter()
        metrics, position = self.team.learn(self.epoch, self.filled)()
        spent = time.process_time() - spent
        self.weights, self.epoch = position.weights, self.epoch + 1
        return filled - began, metrics["learner_seconds"], spent, driver_bytes() - moved


def megabytes(parcel):
    from actors.parcels import unpacked

    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(unpacked(parcel))) / 1e6


def measure(name, environment, root, rounds):
    from actors.team import RayTeam

    config = task(name, early_stopping=False, **{"sampler.chunks": CHUNKS, "search.rounds": 0})[1]
    size = config.sampler.chunk_size
    cases = {"one": {"cluster.workers": 1}, "two": {}, "small": {"sampler.chunk_size": size // 4}}
    with contextlib.ExitStack() as stack:
        teams, figures = {}, defaultdict(list)
        for case, keys in cases.items():
            folder, own = RunFolder(root / name / case), configure(config, {"cluster.workers": 2} | keys)
            stack.enter_context(folder.open(own))
            teams[case] = Timed(
                stack.enter_context(RayTeam(Recipe(own.task), own, folder, environment, print))
            )
            teams[case].step()
        # The cases take turns, so that a change in the machine's speed falls on all alike.
        for _ in range(rounds):
            for case, team in teams.items():
                figures[case].append(team.step())
        chunk_size, shared = map(megabytes, (teams["two"].filled.chunks[0], teams["two"].weights.shared))
        own_size = sum(map(megabytes, teams["two"].weights.own[:1]))
    one, two, small = (np.array(figures[case]) for case in cases)
    chunk, learner, driver = np.median(one[:, 0]) / CHUNKS, *np.median(two[:, 1:3], axis=0)
    on_the_link = 1e6 * max(chunk_size, own_size + shared / CORES) / BYTES_PER_SECOND
    return {
        "filling a buffer: two workers against one, times as fast": np.median(one[:, 0] / two[:, 0]),
        "the buffer, MB": CHUNKS * chunk_size,
        "through the driver in an epoch, kB": np.median(two[:, 3]) / 1e3,
        "the same with a buffer a quarter the size": np.median(small[:, 3]) / 1e3,
        "a chunk, ms": 1e3 * chunk,
        "the driver's CPU for a chunk, ms": 1e3 * driver / CHUNKS,
        "the weights, MB": shared,
        "the learner's update, ms": 1e3 * learner,
        "the same with a buffer a quarter the size, ms": 1e3 * np.median(small[:, 1]),
        "model: workers that the driver can serve": chunk * CHUNKS / driver,
        "model: workers that fill the learner's link": chunk / on_the_link,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["auv", "doors"])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, cluster.connect(None, 5) as environment:
        figures = [measure(name, environment, Path(root), arguments.rounds) for name in arguments.tasks]
    row("", *arguments.tasks)
    for label in figures[0]:
        row(label, *(float(f"{each[label]:.3g}") for each in figures))


if __name__ == "__main__":
    main()
