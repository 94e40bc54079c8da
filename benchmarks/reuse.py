"""Two ratios on one core: a warm start against a cold run, and an epoch on kernels against one on XLA."""

import argparse
from dataclasses import asdict, replace

import jax
import numpy as np

import sbto_dist as sbto
from benchmarks.common import task, timed
from benchmarks.results import Results, add_options, keep_apart, missing
from benchmarks.teams import untrained
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.learning.team import Team
from sbto_dist.learning.trainer import Recorder
from sbto_dist.settings import environment


def warm_start(name, samples):
    """The start moves by 0.1 along its first two axes. Nothing is left to compile after the first runs."""
    problem, config = task(name, quick=True, samples=samples)
    keys = {key: value for key, value in asdict(config).items() if key not in ("epochs", "schedule_epochs")}
    earlier = sbto.solve(problem, epochs=config.epochs, config=keys)
    moved = replace(problem, x0=problem.x0 + 0.1 * (np.arange(len(problem.x0)) < 2))
    sbto.solve(problem, epochs=1, samples=32, warm_start=earlier, config=keys)
    figures = {}
    for label, keywords in (("cold", {"epochs": config.epochs}), ("warm", {"warm_start": earlier})):
        seconds, result = timed(sbto.solve, moved, seed=1, config=keys, **keywords)
        figures[label] = {
            "seconds": seconds,
            "epochs": result.diagnostics["epochs"],
            "good": float(np.mean(result.feasible & clear_of_obstacles(config.task, result.states))),
            "best": float(result.costs[result.best]),
            "median": float(np.median(result.costs)),
        }
    return figures


def epoch_seconds(kernels):
    with environment({"SBTO_KERNELS": kernels}):
        jax.clear_caches()
        problem, config = task("auv", finish="none", overlap=False, **{"sampler.starts": 32})
        team, times = Team(), []
        standing = team.begin(*untrained(problem, config), Recorder())
        for _ in range(4):
            seconds, standing = timed(lambda order: team.learn(team.collect(order))(), *standing.orders)
            times.append(seconds)
    return float(np.median(times[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["warm", "epoch"])
    parser.add_argument("--task", default="maze", help="of the warm start")
    parser.add_argument("--samples", type=int, default=500, help="for a trial")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "samples")
    results, warm = Results(arguments.what, arguments.results), arguments.what == "warm"
    for key in missing(results, arguments.again, [{"task": arguments.task if warm else "auv"}]):
        if warm:
            results.add(**key, **warm_start(arguments.task, arguments.samples))
        else:
            ours, theirs = epoch_seconds("lanes"), epoch_seconds("xla")
            results.add(**key, kernels=ours, xla=theirs, ratio=theirs / ours)


if __name__ == "__main__":
    main()
