"""The learned sampler, with either adjoint target, against annealed MPPI.

Each gets one core, the same kernel, the same start and the same wall time, compiling aside.
"""

import argparse
import time
import warnings
from dataclasses import asdict, replace
from functools import partial

import jax
import mujoco
import numpy as np

import sbto_dist as sbto
from benchmarks.common import row, task, timed_run, trajectories
from benchmarks.peers.batched import ROLLOUTS, anneal
from sbto_dist import settings
from sbto_dist.compiling import compiled
from sbto_dist.runs.config_files import parse_assignments
from sbto_dist.runs.folder import RunFolder
from sbto_dist.tasks.suite import DURATION
from sbto_dist.transcription.transcribe import density_of

TUNED = {"cheetah": "0.7,0.1,2", "quadruped": "0.7,0.1,5"}


def mppi(problem, seconds, seed, *tuning):
    def progress():
        began = time.perf_counter()
        while (share := (time.perf_counter() - began) / seconds) < 1:
            yield share

    with jax.enable_x64(True):
        density = density_of(problem, "rollout")
        cost, mean = partial(_cost, density), np.zeros(len(density.is_control))
        cost(np.tile(mean, (ROLLOUTS, 1)))
        best = anneal(cost, mean, progress(), np.random.default_rng(seed), *tuning)
        return [np.asarray(part[0]) for part in trajectories(density, best[None])]


@compiled
def _cost(density, points):
    return density.cost(points)


def learned(problem, config, seed, changes):
    """The best plan, and the seconds of training and sampling."""
    keys = settings.merge(asdict(replace(config, schedule_epochs=None)), changes)
    with warnings.catch_warnings(action="ignore"):
        sbto.solve(problem, epochs=2, samples=32, config=keys)
        began = time.perf_counter()
        result = sbto.solve(problem, seed=seed, config=keys)
    return result.states[result.best], result.controls[result.best], time.perf_counter() - began


def describe(problem, states, controls):
    """Mean speed, deepest contact, furthest past a joint limit, and the speed of the same controls in MuJoCo."""
    model = problem.dynamics.step.model
    data, depth, excess = mujoco.MjData(model), 0.0, 0.0
    limited = model.jnt_limited.astype(bool)
    for state in states:
        data.qpos[:] = state[: model.nq]
        mujoco.mj_forward(model, data)
        depth = max([depth, *-data.contact.dist])
        angles, (low, high) = data.qpos[model.jnt_qposadr[limited]], model.jnt_range[limited].T
        excess = max(excess, *(low - angles), *(angles - high))
    data = mujoco.MjData(model)
    data.qpos[:] = problem.x0[: model.nq]
    for control in controls:
        data.ctrl[:] = control
        mujoco.mj_step(model, data, problem.dynamics.count)
    speeds = (np.array([states[-1, 0], data.qpos[0]]) - problem.x0[0]) / DURATION
    return [round(float(value), 3) for value in (speeds[0], 100 * depth, excess, speeds[1])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robot", choices=["cheetah", "quadruped"])
    parser.add_argument(
        "--ray", metavar="DIR", help="instead, time `sbto train` into this folder, with empty caches"
    )
    parser.add_argument("--methods", nargs="+", default=["score", "mppi"], choices=["score", "exact", "mppi"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--epochs", type=int)
    parser.add_argument(
        "--seconds", type=float, default=120, help="for MPPI, where no sampler has run before it"
    )
    parser.add_argument("--mppi", nargs="+", metavar="NOISE,FINAL,SHARPNESS")
    parser.add_argument("--set", nargs="+", default=[""], metavar="'KEY=VALUE ...'", help="settings to try")
    arguments = parser.parse_args()
    row("method", "seed", "seconds", "m/s", "sinks, cm", "past a limit, rad", "m/s in MuJoCo")
    problem, config = task(arguments.robot, **({"epochs": arguments.epochs} if arguments.epochs else {}))
    if arguments.ray:
        seconds, memory = timed_run(arguments.robot, "--out", arguments.ray)
        result = RunFolder(arguments.ray).result()
        plan = result.states[result.best], result.controls[result.best]
        return row(f"on Ray, {memory:.1f} GB", config.seed, round(seconds), *describe(problem, *plan))
    for seed in arguments.seeds:
        seconds = arguments.seconds
        for method in arguments.methods:
            if method == "mppi":
                for tuning in arguments.mppi or [TUNED[arguments.robot]]:
                    plan = mppi(problem, seconds, seed, *map(float, tuning.split(",")))
                    row(f"MPPI {tuning}", seed, round(seconds), *describe(problem, *plan))
            else:
                for tried in arguments.set:
                    changes = {"sampler.adjoint": method} | parse_assignments(tried.split())
                    *plan, seconds = learned(problem, config, seed, changes)
                    row(f"{method} {tried}", seed, round(seconds), *describe(problem, *plan))


if __name__ == "__main__":
    main()
