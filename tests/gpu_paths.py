"""Each path that runs on a GPU, against the CPU's result: `python -m tests.gpu_paths`.

A process with the CPU's kernels trains a little, and does one more epoch. Another, with no kernels, does the same
diffusion from the same weights, and the same update from the same buffer.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from actors.process import ONE_THREAD
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.team import Team
from sbto_dist.plan.site import Site
from sbto_dist.runs.config_files import resolve
from sbto_dist.runs.recipe import build_frozen

WIDE = {"sampler.chunks": 1, "sampler.chunk_size": 2048, "sampler.batch_size": 4096}
PATHS = {
    "sampler": ("auv", {"search.rounds": 0}, lambda state: state.learned.sampler.control.parameters),
    "wide sampler": (
        "maze",
        {"search.rounds": 0} | WIDE,
        lambda state: state.learned.sampler.control.parameters,
    ),
    "family": ("maze_any", {}, lambda state: state.sampler.control.parameters),
    "controller": ("cheetah_controller", {"control.plans": 0}, lambda state: state.networks.control.layers),
}
"""Each one's task and keys, and its weights."""
EPOCHS = 4
TOLERANCE = {"diffusion": 1e-2, "update": 0.1}
"""Contact magnifies rounding, and Adam turns the least gradient's error into a whole step."""


class Caught(Exception):
    pass


class Catching(Team):
    """Ends the run with all that one epoch was given."""

    def learn(self, buffer):
        if (state := self._trainer.state).epoch < EPOCHS:
            return super().learn(buffer)
        learner = self._trainer.learner
        weights, tasks = learner.tasks(state, stale=False)
        raise Caught(learner.described(), state, (EPOCHS, weights), tasks[0], buffer)


@in_float64
def one_epoch(name, folder, side):
    what, keys, weights_of = PATHS[name]
    config, recipe, _ = resolve(what, keys | {"epochs": 100})
    site, inputs = Site(lambda: build_frozen(recipe), config), folder / "inputs"
    if side == "cpu":
        try:
            complete(site.subject, config, Staff(Catching()))
        except Caught as caught:
            inputs.write_bytes(pickle.dumps(caught.args))
    described, state, shared, task, buffer = pickle.loads(inputs.read_bytes())
    learner, found = described(site), {}

    def update():
        return jax.tree.map(np.subtract, weights_of(learner.update(state, buffer)[0]), weights_of(state))

    for part, work in (("diffusion", lambda: learner.diffuse(shared, task)), ("update", update)):
        seconds = []
        for _ in range(4):
            began, leaves = time.perf_counter(), jax.device_get(jax.tree.leaves(work()))
            seconds.append(time.perf_counter() - began)
        found[part] = leaves, min(seconds)
    (folder / side).write_bytes(pickle.dumps(found))


def difference(ours, theirs):
    """The worst array's, as a share of its size. A tenth of the entries are spared, as contact parts some episodes."""

    def of(a, b):
        a, b = np.asarray(a, float), np.asarray(b, float)
        gaps = np.where(np.isnan(a) & np.isnan(b), 0.0, np.nan_to_num(np.abs(a - b), nan=1e30))
        return np.quantile(gaps, 0.9) / (np.sqrt(np.nanmean(a**2)) or 1.0)

    return max(of(a, b) for a, b in zip(ours, theirs, strict=True) if np.size(a))


def compared(name, platform):
    """For each part: the difference, and the seconds with the kernels and on that platform through XLA."""
    with tempfile.TemporaryDirectory() as folder:
        for side, own in (
            ("cpu", {"JAX_PLATFORMS": "cpu"}),
            ("xla", {"JAX_PLATFORMS": platform, "SBTO_KERNELS": "xla"}),
        ):
            command = sys.executable, "-m", "tests.gpu_paths", "--one", name, folder, side
            subprocess.run(command, env=os.environ | ONE_THREAD | own, check=True)
        cpu, xla = (pickle.loads(Path(folder, side).read_bytes()) for side in ("cpu", "xla"))
    return {part: (difference(cpu[part][0], xla[part][0]), cpu[part][1], xla[part][1]) for part in cpu}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    if one := parser.parse_args(arguments).one:
        return one_epoch(one[0], Path(one[1]), one[2])
    # This process must leave the GPU's memory to those that it starts.
    probe = sys.executable, "-c", "import jax; print(jax.default_backend())"
    if subprocess.run(probe, capture_output=True, text=True).stdout.strip() != "gpu":
        return "JAX sees no GPU. That needs an NVIDIA card, and .venv/bin/pip install -c constraints.txt -e '.[cuda]'"
    print(f"{'':24}{'difference':>12}{'CPU, ms':>10}{'GPU, ms':>10}")
    wrong = []
    for name in PATHS:
        # MuJoCo's engine and the kernels' callbacks need the CPU beside it.
        for part, (gap, cpu, gpu) in compared(name, "cuda,cpu").items():
            print(f"{f'{name}: {part}':24}{gap:12.1e}{1e3 * cpu:10.1f}{1e3 * gpu:10.1f}", flush=True)
            wrong += [f"the {name}'s {part}"] * (not gap <= TOLERANCE[part])
    return f"The GPU differs from the CPU in {', '.join(wrong)}" if wrong else None


if __name__ == "__main__":
    sys.exit(main())
