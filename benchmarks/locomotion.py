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
from benchmarks.common import row, task, timed_run, trajectories
from benchmarks.peers.batched import anneal
from sbto_dist.lanes.compiling import compiled
from sbto_dist.tasks.quadruped import uprightness
from sbto_dist.tasks.suite import DURATION
from sbto_dist.transcription.transcribe import density_of

TUNED = {"cheetah": "0.4,0.1,1,32", "quadruped": "0.4,0.1,2,32"}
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
    return speed(states), float(uprightness(states).min()) if robot == "quadruped" else ""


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robot", choices=["cheetah", "quadruped"])
    parser.add_argument(
        "--methods", nargs="+", default=["ours", "mppi"], choices=["ours", "untrained", "mppi"]
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument(
        "--seconds", type=float, default=200, help="for MPPI, where ours has not run before it"
    )
    parser.add_argument("--mppi", nargs="+", metavar="NOISE,FINAL,SHARPNESS,ROLLOUTS")
    parser.add_argument(
        "--mppi-engine", default="mujoco", choices=["mujoco", "auto"], help="auto: on our kernel"
    )
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for ours")
    arguments = parser.parse_args()
    robot, shaken = arguments.robot, [f"{how}, {shake:g}" for shake in SHAKES for how in ("open", "gains")]
    row("method", "seed", "seconds", "m/s in MuJoCo", "least upright", "replay's error", *shaken)
    problem, _ = task(robot, **{"task.engine": "mujoco"})
    for seed in arguments.seeds:
        seconds = arguments.seconds
        for method in arguments.methods:
            for tuning in (arguments.mppi or [TUNED[robot]]) if method == "mppi" else ():
                controls = mppi(robot, arguments.mppi_engine, seconds, seed, *map(float, tuning.split(",")))
                row(f"MPPI {tuning}", seed, round(seconds), *describe(robot, played(problem, controls)))
            if method == "mppi":
                continue
            with tempfile.TemporaryDirectory() as folder:
                keys = [f"seed={seed}", *arguments.set, *["epochs=0"] * (method == "untrained")]
                spent, memory = timed_run(robot, "--out", folder, "--set", *keys)
                seconds, result = spent if method == "ours" else seconds, sbto.load(folder, problem).result
            states = played(problem, result.controls[result.best])
            error = float(np.abs(states - result.states[result.best]).max())
            shares = kept(problem, result) if method == "ours" else ()
            row(f"{method}, {memory:.1f} GB", seed, round(spent), *describe(robot, states), error, *shares)


if __name__ == "__main__":
    main()
