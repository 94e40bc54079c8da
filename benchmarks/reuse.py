"""Two ratios on one core: a warm start against a cold run, and an epoch on kernels against one on XLA."""

import argparse
import time
from dataclasses import asdict, replace

import jax
import numpy as np

import sbto_dist as sbto
from actors.cluster import environment
from benchmarks.common import row, task
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.learning.team import LocalTeam


def warm_start(name, samples):
    """The start moves by 0.1 along its first two axes. Nothing is left to compile after the first runs."""
    problem, config = task(name, samples=samples)
    keys = {key: value for key, value in asdict(config).items() if key not in ("epochs", "schedule_epochs")}
    earlier = sbto.solve(problem, epochs=config.epochs, config=keys)
    moved = replace(problem, x0=problem.x0 + 0.1 * (np.arange(len(problem.x0)) < 2))
    sbto.solve(problem, epochs=1, samples=32, warm_start=earlier, config=keys)
    for label, keywords in (("cold", {"epochs": config.epochs}), ("warm", {"warm_start": earlier})):
        began = time.perf_counter()
        result = sbto.solve(moved, seed=1, config=keys, **keywords)
        seconds = time.perf_counter() - began
        good = result.feasible & clear_of_obstacles(config.task, result.states)
        costs = result.costs[result.best], np.median(result.costs)
        row(name, label, seconds, result.diagnostics["epochs"], f"{good.mean():.0%}", *map(float, costs))


def epoch_seconds(kernels):
    with environment({"SBTO_KERNELS": kernels}):
        jax.clear_caches()
        team, times = LocalTeam(*task("auv", finish="none", **{"sampler.starts": 32}), None), []
        weights = team.position().weights
        for epoch in range(4):
            began = time.perf_counter()
            weights = team.learn(epoch, team.collect(weights, epoch))().position.weights
            times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["warm", "epoch"])
    parser.add_argument("--task", default="maze")
    parser.add_argument("--samples", type=int, default=500)
    arguments = parser.parse_args()
    if arguments.what == "warm":
        row("task", "start", "seconds", "epochs", "good", "best cost", "median cost")
        return warm_start(arguments.task, arguments.samples)
    ours, theirs = epoch_seconds("lanes"), epoch_seconds("xla")
    row("an AUV epoch on kernels, s", "on XLA, s", "ratio")
    row(ours, theirs, theirs / ours)


if __name__ == "__main__":
    main()
