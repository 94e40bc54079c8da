"""A robot's whole rollout on one core: the flattened kernel, the same step under XLA, and MuJoCo in C."""

import argparse
import json
import tempfile
import time

import jax
import mujoco
import mujoco.rollout
import numpy as np

from benchmarks.common import ask, fastest, task
from benchmarks.results import Results, add_options, missing
from sbto_dist.transcription.density import energy, energy_and_gradient
from sbto_dist.transcription.transcribe import density_of

BATCH = 16
ROBOTS = ("cheetah", "quadruped")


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


def compare(robot):
    """Each list is the kernel's figure, the other's, and their ratio."""
    with tempfile.TemporaryDirectory() as cache:
        command = "-m", "benchmarks.kernels", "--robots", robot, "--mode"
        cold, warm, xla = (
            ask(*command, mode, SBTO_CACHE_DIR=cache, SBTO_KERNELS=mode) for mode in ("cold", "warm", "xla")
        )
    pairs = {
        "gradient_ms": (1e3 * cold["gradient"], 1e3 * xla["gradient"]),
        "forward_ms": (1e3 * cold["forward"], 1e3 * cold["mujoco"]),
        "compile": (cold["compile"], xla["compile"]),
    }
    figures = {key: [ours, theirs, theirs / ours] for key, (ours, theirs) in pairs.items()}
    return figures | {"warm": warm["compile"], "build": warm["build"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--robots", nargs="+", default=ROBOTS, choices=ROBOTS)
    parser.add_argument("--mode", help=argparse.SUPPRESS)
    add_options(parser)
    arguments = parser.parse_args()
    if arguments.mode:
        return measure(*arguments.robots, arguments.mode)
    results = Results("kernels", arguments.results)
    for key in missing(results, arguments.again, [{"robot": robot} for robot in arguments.robots]):
        results.add(**key, **compare(**key))


if __name__ == "__main__":
    main()
