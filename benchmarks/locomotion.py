"""The two robots' gaits, played in plain MuJoCo, against annealed MPPI in MuJoCo with the same wall time.

Ours is `sbto train` on its private Ray with empty caches, so its time includes starting and compiling.
"""

import argparse
import tempfile
import time
from functools import partial

import jax
import mujoco
import numpy as np

import sbto_dist as sbto
from benchmarks.common import task, timed_run, trajectories
from benchmarks.peers.batched import anneal
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.lanes.compiling import compiled
from sbto_dist.tasks.quadruped import uprightness
from sbto_dist.tasks.suite import DURATION
from sbto_dist.transcription.transcribe import density_of

TUNED = {"cheetah": "0.4,0.1,1,32", "quadruped": "0.4,0.1,2,32"}
METHODS = ("ours", "untrained", "mppi")
"""Ours comes first, as MPPI gets its seconds."""
SHAKES, SHAKEN = (1e-3, 3e-2), 32


def mppi(robot, engine, seconds, seed, noise, final_noise, sharpness, rollouts):
    """Its best controls. It has the sampler's prior, and under the engine "mujoco" a thread for each core."""

    def progress():
        began = time.perf_counter()
        while (share := (time.perf_counter() - began) / seconds) < 1:
            yield share

    with jax.enable_x64(True):
        density = density_of(task(robot, **{"task.engine": engine})[0], "rollout")
        cost, mean, rng = (
            partial(_cost, density),
            np.zeros(len(density.is_control)),
            np.random.default_rng(seed),
        )
        cost(np.tile(mean, (int(rollouts), 1)))
        best = anneal(cost, mean, progress(), rng, noise, final_noise, sharpness, int(rollouts))
        return np.asarray(trajectories(density, best[None]).controls[0])


@compiled
def _cost(density, points):
    return density.cost(points)


def played(problem, controls, start=None, feedback=lambda t, state: 0):
    model = problem.dynamics.step.model
    data, states = mujoco.MjData(model), [problem.x0 if start is None else start]
    data.qpos[:], data.qvel[:], data.act[:] = np.split(states[0], [model.nq, model.nq + model.nv])
    for t, control in enumerate(controls):
        data.ctrl[:] = np.clip(control + feedback(t, states[-1]), *problem.control_bounds)
        mujoco.mj_step(model, data, problem.dynamics.count)
        states.append(np.concatenate([data.qpos, data.qvel, data.act]))
    return np.array(states)


def speed(states):
    return float(states[-1, 0] - states[0, 0]) / DURATION


def describe(robot, states):
    upright = {"upright": float(uprightness(states).min())} if robot == "quadruped" else {}
    return {"speed": speed(states)} | upright


def kept(problem, result):
    """For each shake, the median speed as a share of the plan's: open loop, and with the plan's gains."""
    states, controls, gains = (
        result.states[result.best],
        result.controls[result.best],
        result.gains(result.best),
    )
    for shake in SHAKES:
        starts = problem.x0 + shake * np.random.default_rng(7).standard_normal((SHAKEN, len(problem.x0)))
        for share in (0, 1):
            runs = [
                played(problem, controls, start, lambda t, x, share=share: share * gains[t] @ (x - states[t]))
                for start in starts
            ]
            yield float(np.median([*map(speed, runs)])) / speed(states)


def ours(robot, problem, keys, shake):
    with tempfile.TemporaryDirectory() as folder:
        seconds, memory = timed_run("train", robot, "--out", folder, "--set", *keys)
        result = sbto.load(folder, problem).result
    states = played(problem, result.controls[result.best])
    error = float(np.abs(states - result.states[result.best]).max())
    figures = {"seconds": seconds, "gigabytes": memory, "error": error} | describe(robot, states)
    return figures | ({"kept": list(kept(problem, result))} if shake else {})


def measure(arguments, results, robot, seed, method, tried):
    problem, _ = task(robot, **{"task.engine": "mujoco"})
    if method != "mppi":
        keys = [f"seed={seed}", *arguments.set, *["epochs=0"] * (method == "untrained")]
        return ours(robot, problem, keys, shake=method == "ours")
    rival = results.rows(robot=robot, seed=seed, method="ours")
    seconds, tuning = rival[-1]["seconds"] if rival else arguments.seconds, (tried or TUNED[robot]).split(",")
    controls = mppi(robot, arguments.mppi_engine, seconds, seed, *map(float, tuning))
    return {"seconds": seconds} | describe(robot, played(problem, controls))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--robots", nargs="+", default=list(TUNED), choices=TUNED)
    parser.add_argument("--methods", nargs="+", default=["ours", "mppi"], choices=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    add_options(parser)
    trial = parser.add_argument_group("for a trial, with --results")
    trial.add_argument("--seconds", type=float, default=200, help="for MPPI, where ours has no row")
    trial.add_argument("--mppi", nargs="+", default=[""], metavar="NOISE,FINAL,SHARPNESS,ROLLOUTS")
    trial.add_argument(
        "--mppi-engine", default="mujoco", choices=["mujoco", "auto"], help="auto: on our kernel"
    )
    trial.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for ours")
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "seconds", "mppi", "mppi_engine", "set")
    results = Results("locomotion", arguments.results)
    keys = [
        {"robot": robot, "seed": seed, "method": method, "tried": tried}
        for robot in arguments.robots
        for seed in arguments.seeds
        for method in METHODS
        if method in arguments.methods
        for tried in (arguments.mppi if method == "mppi" else [" ".join(arguments.set)])
    ]
    for key in missing(results, arguments.again, keys):
        results.add(**key, **measure(arguments, results, **key))


if __name__ == "__main__":
    main()
