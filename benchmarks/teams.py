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

from benchmarks.common import task
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.plan.executor import Budget, Executor
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.polisher import Polisher
from sbto_dist.runs.config_files import UNLIMITED, configure
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import Recipe
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.transcription.freeze import freeze


class Epoch(NamedTuple):
    driver_cpu: float
    learner_cpu: float
    driver_bytes: float


class Timed:
    """A team that goes through its epochs, without overlap."""

    def __init__(self, team, standing):
        import ray

        self.team, (self.order,) = team, standing.orders
        self.learner = psutil.Process(ray.get(team.learner.describe.remote())["pid"])
        while not all(worker.description for worker in team.pool.workers):
            self.step()
        # Each order is cut for the workers that had started by the update before it.
        self.step()

    def step(self):
        moved, learner, driver = driver_bytes(), cpu_seconds(self.learner), time.process_time()
        self.learn(self.team.collect(self.order))
        return Epoch(
            time.process_time() - driver, cpu_seconds(self.learner) - learner, driver_bytes() - moved
        )

    def learn(self, filled):
        (self.order,) = self.team.learn(filled)().orders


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
    settings = {"sampler.chunks": chunks, "search.rounds": 0, "cluster.workers": 2, "overlap": False}
    return task(name, early_stopping=False, epochs=UNLIMITED, schedule_epochs=100, **settings)


@in_float64
def untrained(problem, config):
    """A learner and its first state, as a run makes them if it does not search."""
    polisher = Polisher(freeze(problem), config)
    if problem.query_dim:
        state = FamilyLearner.first(polisher.subject, config)
        return FamilyLearner(polisher, state.setup), state
    ladder = Ladder(polisher, Executor(), Budget(None))
    setup, archive = ladder.source(ladder.guess() if polisher.keeps_archive else None)
    learner = ProblemLearner(polisher, setup)
    return learner, TrainingState(learner.first(), None, archive)


@contextlib.contextmanager
def started(problem, config, environment, keys):
    from actors.team import RayTeam

    config = configure(config, keys)
    with (
        tempfile.TemporaryDirectory() as root,
        (folder := RunFolder(Path(root))).open("problem", config),
        contextlib.closing(RayTeam(Recipe(config.task), config, environment, print)) as team,
    ):
        yield Timed(team, team.begin(*untrained(problem, config), FolderRecorder(folder, config)))
