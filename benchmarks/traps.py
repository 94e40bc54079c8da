"""Dynobench's scenes, warm and on one core: ours, and in the same time OMPL's SST and restarted IPOPT."""

import argparse
import math
import os
import time
import warnings
from contextlib import closing
from dataclasses import asdict
from unittest import mock

import jax
import numpy as np

import sbto_dist as sbto
from benchmarks.common import require_ompl, task, timed, use_one_core
from benchmarks.peers.arena import cheap_guesses
from benchmarks.peers.clock import Clock
from benchmarks.peers.nlp import Nlp
from benchmarks.peers.settings import TUNING
from benchmarks.peers.sst import sst
from benchmarks.results import Results, add_options, missing
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.runs.task_files import with_files_read
from sbto_dist.solver.local import LocalSolver
from sbto_dist.tasks import dynobench
from sbto_dist.transcription.plans import take
from tests.dynobench_oracle import check, robot_in, scene_file

PUBLISHED = {
    f"{vehicle}/{scene}_0": seconds
    for vehicle, durations in (
        ("unicycle1_v0", (3.1, 13.2, 20.9)),
        ("unicycle2_v0", (5.8, 17.7, 25.0)),
        ("car1_v0", (3.4, 15.5, 19.0)),
    )
    for scene, seconds in zip(("parallelpark", "kink", "bugtrap"), durations, strict=True)
} | {"quad2d_v0/quad_bugtrap": 5.1, "acrobot_v0/swing_up_empty": 5.1}
"""The medians of iDb-A* (Ortiz de Haro, Hönig, Hartmann and Toussaint)."""
PEER_SEEDS, EPOCHS = 2, 10
TRAINED = "unicycle1_v0"
METHODS = ("ours", "trained", "sst", "ipopt")
"""Ours comes first, as the peers get its seconds."""


def ours(name, problem, config, seed):
    began, firsts, tightened = time.perf_counter(), [], LocalSolver.tightened

    def watched(*arguments):
        solved = tightened(*arguments)
        firsts.extend([time.perf_counter() - began] * bool(solved.outcome.feasible.any()))
        return solved

    with mock.patch.object(LocalSolver, "tightened", watched):
        seconds, result = timed(sbto.solve, problem, seed=seed, config=asdict(config))
    figures = {"seconds": seconds, "first": firsts[0], "free": float(result.costs[result.best])}
    return figures | written(name, result) | {"routes": len(result.routes)}


def trained(name, problem, config, seed):
    with Clock().watching_jax() as clock:
        result = sbto.solve(
            problem, seed=seed, epochs=EPOCHS, config=asdict(config) | {"early_stopping": False}
        )
        seconds = clock.seconds
    return {"seconds": seconds, "epochs": result.diagnostics["epochs"]} | written(name, result)


def written(name, result):
    """The file for the benchmark, as its package judges it."""
    options = dynobench.Options(**with_files_read({"scene": str(scene_file(name))}))
    (text,) = dynobench.write_plan(options, result, sbto.polish).values()
    checked = check(name, text)
    return {"duration": checked.duration, "passed": checked.passed, "clearance": checked.clearance}


def restarted(nlp, ladder, seconds, seed):
    """From our cheap guesses, which it gets for nothing."""
    guesses, best, spent = cheap_guesses(ladder, 1024, np.random.default_rng(seed)), math.inf, 0.0
    for index in range(len(guesses.states)):
        found = nlp.solve(take(guesses, index), min(seconds / 3, seconds - spent))
        best, spent = min(best, found.cost if found.solved else math.inf), spent + found.seconds
        if spent >= seconds:
            break
    return best


def peer(method, name, problem, config, seed, seconds):
    """The best duration that it finds."""
    if method == "sst":
        return float(sst(dynobench.read_scene(config.task["scene"]), robot_in(name), seconds))
    with closing(Nlp("ipopt", problem, TUNING["ipopt"])) as nlp:
        return restarted(nlp, ladder_for(problem, config), seconds, seed)


def measure(name, keys, results):
    problem, config = task("dynobench", quick=True, **{"task.scene": str(scene_file(name))})
    sbto.solve(problem, seed=100, samples=32, config={"search": {"rounds": 1, "always": True}})
    for key in keys:
        method, seed = key["method"], key["seed"]
        if method in ("ours", "trained"):
            figures = (ours if method == "ours" else trained)(name, problem, config, seed)
        else:
            seconds = results.rows(**key | {"method": "ours"})[0]["seconds"]
            figures = {"seconds": seconds, "duration": peer(method, name, problem, config, seed, seconds)}
        results.add(**key, published=PUBLISHED[name], **figures)


def is_run(scene, seed, method):
    if method == "trained":
        return seed == 0 and scene.startswith(TRAINED)
    return method == "ours" or seed < PEER_SEEDS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", nargs="+", default=list(PUBLISHED), choices=PUBLISHED)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS, help="sst needs OMPL")
    parser.add_argument("--core", type=int)
    add_options(parser)
    arguments = parser.parse_args()
    if "sst" in arguments.methods:
        require_ompl(parser)
    use_one_core(arguments.core)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    results = Results("traps", arguments.results)
    for name in arguments.scenes:
        keys = [
            {"scene": name, "seed": seed, "method": method}
            for seed in arguments.seeds
            for method in METHODS
            if is_run(name, seed, method)
            if method in arguments.methods
            or (method == "ours" and not results.rows(scene=name, seed=seed, method=method))
        ]
        if keys := missing(results, arguments.again, keys):
            measure(name, keys, results)


if __name__ == "__main__":
    main()
    # OMPL would crash in the usual exit.
    os._exit(0)
