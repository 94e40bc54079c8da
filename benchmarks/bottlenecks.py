"""What the driver and the learner spend on each worker, and a model of how many workers that allows."""

import argparse
from unittest import mock

import numpy as np

from actors import cluster
from benchmarks.common import timed
from benchmarks.results import Results, add_options, missing
from benchmarks.teams import columns, endless, megabytes, started, untrained
from sbto_dist.learning.trainer import Recorder, Trainer
from sbto_dist.runs.config_files import configure

FEW, MANY, HUGE = 16, 128, 512
"""Chunks in a buffer."""
CORES, BYTES_PER_SECOND = 16, 12.5e9 / 8
"""On a node, and on the head's link, as in cluster.yaml."""
LIGHT = {"sampler.chunk_size": 2, "family.expansions": 0}
"""The driver never sees what is in a chunk, so quick ones serve to measure it."""


def calls_cost(run, usual, rounds):
    """The driver's and the learner's CPU seconds for one more call: the same buffer, cut as for many workers."""
    calls = len(run.order)
    with mock.patch("actors.pool.Pool.hands", MANY):
        run.step()
        many = columns([run.step() for _ in range(rounds)])
    extra = (np.median(many, axis=1) - np.median(usual, axis=1)) / (MANY - calls)
    return extra[:2]


def in_process(problem, config):
    """A chunk's seconds and MB, the MB that a worker is sent, and the learner's seconds for FEW and HUGE chunks."""
    learner, state = untrained(problem, config)
    weights, tasks = learner.tasks(state, stale=False)

    def collect(task):
        return learner.label((0, weights), task, learner.diffuse((0, weights), task))

    times, chunks = zip(*(timed(collect, task) for task in tasks), strict=True)
    updates = []
    for count in (FEW, HUGE):
        trainer = Trainer(*untrained(problem, configure(config, {"sampler.chunks": count})), Recorder())
        # The first three of the huge updates fill a family's memory.
        seconds = [timed(trainer.update, chunks * (count // FEW))[0] for _ in range(6)]
        updates.append(np.median(seconds[3:]))
    return (
        np.mean(times[1:]),
        megabytes(chunks[0]),
        megabytes(tasks[0]) + megabytes(weights) / CORES,
        *updates,
    )


def measure(name, environment, rounds):
    problem, config = endless(name, FEW)
    with started(problem, config, environment, LIGHT) as run:
        small = columns([run.step() for _ in range(rounds)])
    with started(problem, config, environment, LIGHT | {"sampler.chunks": MANY}) as run:
        large = columns([run.step() for _ in range(rounds)])
        driver, learner = calls_cost(run, large, rounds)
    chunk, size, sent, few, huge = in_process(problem, config)
    added = (huge - few) / (HUGE - FEW)
    return {
        "kilobytes": [np.median(each.driver_bytes) / 1e3 for each in (small, large)],
        "chunk_ms": 1e3 * chunk,
        "chunk_megabytes": size,
        "driver_call_ms": 1e3 * driver,
        "learner_call_ms": 1e3 * learner,
        "learner_chunk_ms": 1e3 * added,
        "update_ms": 1e3 * few,
        "fill_driver": chunk / driver,
        "fill_learner": chunk / (learner + added),
        "fill_link": chunk / (1e6 * max(size, sent) / BYTES_PER_SECOND),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["doors", "auv"])
    parser.add_argument("--rounds", type=int, default=5)
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("bottlenecks", arguments.results)
    if keys := missing(results, arguments.again, [{"task": name} for name in arguments.tasks]):
        with cluster.connect(None, 2) as environment:
            for key in keys:
                results.add(**key, **measure(key["task"], environment, arguments.rounds))


if __name__ == "__main__":
    main()
