"""A controller's step from C and in ONNX Runtime, on one core. Its weights are random, which changes no time."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import onnxruntime

from benchmarks.common import fastest, use_one_core
from benchmarks.results import Results, add_options, missing
from sbto_dist.config import ControlConfig
from sbto_dist.control.controller import LearnedController
from sbto_dist.control.policy import ControlRange, Policy, Recall, Standardiser, untrained

GO1, STEPS = Recall(observations=33, controls=12, past=2, horizon=0), 2000
TIMER = """
#include <stdio.h>
#include <time.h>
#include "sbto_controller.h"
static double seen[STEPS][SBTO_OBSERVATIONS], controls[STEPS][SBTO_CONTROLS];
int main(void) {
    double least = 1e9;
    if (fread(seen, sizeof seen, 1, stdin) != 1) return 1;
    for (int round = 0; round < 20; round++) {
        double memory[SBTO_MEMORY] = {0}, began = clock();
        for (int i = 0; i < STEPS; i++) sbto_act(memory, seen[i], controls[i]);
        double seconds = (clock() - began) / CLOCKS_PER_SEC;
        if (seconds < least) least = seconds;
    }
    return fwrite(&least, sizeof least, 1, stdout) + fwrite(controls, sizeof controls, 1, stdout) != 2;
}
"""


def random_controller(recall, width):
    rng, ones = np.random.default_rng(0), np.ones(recall.controls)
    size = recall.features(np, np.zeros((1, recall.size)), np.zeros((1, recall.observations))).shape[1]
    layers = untrained(size, width, ControlConfig().depth, recall.controls, rng)
    layers = jax.tree.map(lambda part: 0.5 * rng.standard_normal(part.shape) / len(part) ** 0.5, layers)
    inputs = Standardiser(rng.standard_normal(size), rng.uniform(0.5, 2, size))
    return LearnedController(
        recall, Policy(layers, inputs, ControlRange(0.1 * ones, 0.7 * ones, -ones, ones))
    )


def in_onnx(session, memory_dim, observations):
    memory, controls = np.zeros((1, memory_dim)), []
    for observation in observations:
        control, memory = session.run(None, {"observation": observation[None], "memory": memory})
        controls.append(control[0])
    return np.array(controls)


def measure(folder):
    controller = random_controller(GO1, ControlConfig().width)
    controller.export(folder)
    observations = np.random.default_rng(1).standard_normal((STEPS, GO1.observations))
    expected = np.array([*map(controller.start(), observations)])
    (folder / "timer.c").write_text(TIMER)
    subprocess.run(
        ["cc", "-O2", f"-DSTEPS={STEPS}", "timer.c", "sbto_controller.o", "-lm"], cwd=folder, check=True
    )
    from_c = np.frombuffer(subprocess.check_output([folder / "a.out"], input=observations.tobytes()))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "controller.onnx", options)
    # With its arrays bound once, little of ONNX Runtime's time is Python's.
    binding = session.io_binding()
    binding.bind_cpu_input("observation", observations[:1])
    binding.bind_cpu_input("memory", np.ones((1, GO1.size)))
    for output in session.get_outputs():
        binding.bind_output(output.name)
    return {
        "c_us": 1e6 * from_c[0] / STEPS,
        "onnx_us": 1e6 * fastest(lambda: [session.run_with_iobinding(binding) for _ in range(STEPS)]) / STEPS,
        "python_us": 1e6 * fastest(lambda: [*map(controller.start(), observations)][-1]) / STEPS,
        "c_difference": float(np.abs(from_c[1:] - expected.ravel()).max()),
        "onnx_difference": float(np.abs(in_onnx(session, GO1.size, observations) - expected).max()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("exported", arguments.results)
    use_one_core()
    for key in missing(results, arguments.again, [{}]):
        with tempfile.TemporaryDirectory() as folder:
            results.add(**key, **measure(Path(folder)))


if __name__ == "__main__":
    main()
