"""What the driver and the learner spend on each worker, and a model of how many workers that allows."""

import argparse
from unittest import mock

import numpy as np

from actors import cluster
from benchmarks.common import timed
from benchmarks.teams import columns, endless, megabytes, started, table
from sbto_dist.learning.family.team import collector_for, trainer_for
from sbto_dist.runs.config_files import configure

FEW, MANY, HUGE = 16, 128, 512
"""Chunks in a buffer."""
CORES, BYTES_PER_SECOND = 16, 12.5e9 / 8
"""On a node, and on the head's link, as in cluster.yaml."""
LIGHT = {"sampler.chunk_size": 2, "family.sweeps": 0}
"""The driver never sees what is in a chunk, so quick ones serve to measure it."""


def calls_cost(run, usual, rounds):
    """The driver's and the learner's CPU seconds for one more call: the same buffer, cut as for many workers."""
    calls = len(run.weights.shares)
    with mock.patch("actors.pool.Pool.hands", MANY):
        run.step()
        many = columns([run.step() for _ in range(rounds)])
    extra = (np.median(many, axis=1) - np.median(usual, axis=1)) / (MANY - calls)
    return extra[:2]


def in_process(problem, config):
    """A chunk's seconds and MB, the MB that a worker is sent, and the learner's seconds for FEW and HUGE chunks."""
    position = trainer_for(problem, config, None, None).position()
    collector, weights = collector_for(problem, config, position.setup, None), position.weights
    times, chunks = zip(*(timed(collector.collect, weights, 0, chunk) for chunk in range(FEW)), strict=True)
    shared, own = weights.divided([range(1)]) if problem.query_dim else (weights, ())
    updates = []
    for count in (FEW, HUGE):
        trainer = trainer_for(problem, configure(config, {"sampler.chunks": count}), None, None)
        # The first three of the huge updates fill a family's memory.
        seconds = [timed(trainer.update, epoch, chunks * (count // FEW))[0] for epoch in range(6)]
        updates.append(np.median(seconds[3:]))
    return np.mean(times[1:]), megabytes(chunks[0]), megabytes(own) + megabytes(shared) / CORES, *updates


def measure(name, environment, rounds):
    problem, config = endless(name, FEW)
    with started(config, environment, LIGHT) as run:
        small = columns([run.step() for _ in range(rounds)])
    with started(config, environment, LIGHT | {"sampler.chunks": MANY}) as run:
        large = columns([run.step() for _ in range(rounds)])
        driver, learner = calls_cost(run, large, rounds)
    chunk, size, sent, few, huge = in_process(problem, config)
    added = (huge - few) / (HUGE - FEW)
    return {
        f"through the driver in an epoch of {FEW} chunks, kB": np.median(small.driver_bytes) / 1e3,
        f"and of {MANY}": np.median(large.driver_bytes) / 1e3,
        "a chunk, ms": 1e3 * chunk,
        "a chunk, MB": size,
        "one more call costs the driver, ms": 1e3 * driver,
        "one more call costs the learner, ms": 1e3 * learner,
        "one more chunk costs the learner, ms": 1e3 * added,
        f"the learner's update from {FEW} chunks, ms": 1e3 * few,
        "model: workers that fill the driver's CPU": chunk / driver,
        "model: workers that fill the learner's CPU": chunk / (learner + added),
        "model: workers that fill the learner's link": chunk / (1e6 * max(size, sent) / BYTES_PER_SECOND),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["doors", "auv"])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with cluster.connect(None, 2) as environment:
        table(arguments.tasks, [measure(name, environment, arguments.rounds) for name in arguments.tasks])


if __name__ == "__main__":
    main()
