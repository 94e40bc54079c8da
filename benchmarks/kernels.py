"""A robot's whole rollout on one core: the flattened kernel, the same step under XLA, and MuJoCo in C."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import mujoco
import mujoco.rollout
import numpy as np

from benchmarks.common import fastest, row, task
from sbto_dist.transcription.density import energy, energy_and_gradient
from sbto_dist.transcription.transcribe import density_of

BATCH = 16


def measure(name, mode):
    """In a process of its own, so that nothing is traced or compiled yet."""
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    problem, _ = task(name, **{"task.engine": "kernel"})
    figures = {"build": time.perf_counter() - began}
    density = density_of(problem, "rollout")
    points = np.random.default_rng(0).normal(size=(BATCH, len(density.is_control)))
    began = time.perf_counter()
    both = jax.jit(energy_and_gradient).lower(density, points, 1.0).compile()
    figures["compile"] = time.perf_counter() - began
    if mode != "warm":
        figures["gradient"] = fastest(both, density, points, 1.0) / BATCH
    if mode == "cold":
        figures["forward"] = fastest(jax.jit(energy), density, points, 1.0) / BATCH
        model = problem.dynamics.step.model
        controls = np.repeat(
            np.asarray(density.trajectories(points).controls), problem.dynamics.count, axis=1
        )
        start, data = np.append(0.0, problem.x0), mujoco.MjData(model)
        figures["mujoco"] = (
            fastest(lambda: mujoco.rollout.rollout(model, data, start[None], controls)) / BATCH
        )
    print(json.dumps(figures))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robot", choices=["cheetah", "quadruped"])
    parser.add_argument("--mode", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.mode:
        return measure(arguments.robot, arguments.mode)
    figures = {}
    with tempfile.TemporaryDirectory() as cache:
        for mode in ("cold", "warm", "xla"):
            command = [sys.executable, "-m", "benchmarks.kernels", arguments.robot, "--mode", mode]
            environment = os.environ | {"SBTO_CACHE_DIR": cache, "SBTO_KERNELS": mode}
            figures[mode] = json.loads(subprocess.check_output(command, env=environment))
    cold, warm, xla = figures.values()
    row(arguments.robot, "kernel", "against", "ratio")
    for label, ours, theirs in (
        ("rollout and gradient, ms; against XLA", 1e3 * cold["gradient"], 1e3 * xla["gradient"]),
        ("rollout, ms; against MuJoCo", 1e3 * cold["forward"], 1e3 * cold["mujoco"]),
        ("cold compile, s; against XLA", cold["compile"], xla["compile"]),
        ("warm start, s; against XLA", warm["compile"], xla["compile"]),
        ("before either: loading and tracing MJX, s", warm["build"], xla["build"]),
    ):
        row(label, ours, theirs, theirs / ours)


if __name__ == "__main__":
    main()
