"""A team on Ray whose epochs are measured."""

import contextlib
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import psutil

from benchmarks.common import row, task
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe


class Epoch(NamedTuple):
    driver_cpu: float
    learner_cpu: float
    driver_bytes: float


class Timed:
    """A team that goes through its epochs, without overlap."""

    def __init__(self, team):
        import ray

        self.team, self.epoch, self.weights = team, 0, team.position().weights
        self.learner = psutil.Process(ray.get(team.learner.describe.remote())["pid"])
        self.step()
        while not all(worker.description for worker in team.pool.workers):
            self.step()

    def step(self):
        moved, learner, driver = driver_bytes(), cpu_seconds(self.learner), time.process_time()
        self.learn(self.team.collect(self.weights, self.epoch))
        return Epoch(
            time.process_time() - driver, cpu_seconds(self.learner) - learner, driver_bytes() - moved
        )

    def learn(self, filled):
        self.weights, self.epoch = self.team.learn(self.epoch, filled)().position.weights, self.epoch + 1


def cpu_seconds(process):
    return sum(process.cpu_times()[:2])


def driver_bytes():
    """Sent and received so far on this process's TCP connections, over which all of Ray's calls and answers go."""
    table = subprocess.check_output(
        ["ss", "--tcp", "--info", "--numeric", "--processes", "--oneline"], text=True
    )
    own = "".join(line for line in table.splitlines() if f"pid={psutil.Process().pid}," in line)
    return sum(map(int, re.findall(r"bytes_(?:sent|received):(\d+)", own)))


def megabytes(value):
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(value)) / 1e6


def columns(epochs):
    return Epoch(*np.transpose(epochs))


def endless(name, chunks):
    """A built-in task's problem, and a config under which it trains on two workers from the start."""
    settings = {"sampler.chunks": chunks, "search.rounds": 0, "cluster.workers": 2, "epochs": 100}
    return task(name, early_stopping=False, **settings)


@contextlib.contextmanager
def started(config, environment, keys):
    from actors.team import RayTeam

    config = configure(config, keys)
    with (
        tempfile.TemporaryDirectory() as root,
        (folder := RunFolder(Path(root))).open(config),
        RayTeam(Recipe(config.task), config, folder, environment, print) as team,
    ):
        yield Timed(team)


def table(names, figures):
    row("", *names)
    for label in figures[0]:
        row(label, *(float(f"{each[label]:.3g}") for each in figures))
