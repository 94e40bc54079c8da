"""`sbto train` on a constrained task with empty caches: time, memory, and its plans replayed from their controls."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.common import row
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.training.folder import RunFolder
from sbto_dist.training.recipe import build_problem
from tests.support import replay


def timed_run(*arguments):
    """Seconds, and the peak in GB of the memory of all its processes, with shared pages counted once."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "jobs.cli", "train", *map(str, arguments)]
        began, peak = time.monotonic(), 0
        process = psutil.Popen(
            command,
            env=os.environ | {"SBTO_CACHE_DIR": cache},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(p.memory_full_info().pss for p in [process, *process.children(recursive=True)])
                )
                process.wait(timeout=3)
        if process.returncode:
            sys.exit(process.stderr.read().decode())
        return time.monotonic() - began, peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, default=Path("runs") / time.strftime("benchmark-%Y%m%d-%H%M%S"))
    arguments, rest = parser.parse_known_args()
    row(
        "task",
        "seed",
        "seconds",
        "GB",
        "feasible",
        "good",
        "median: source",
        "draws",
        "polished",
        "best",
        "routes",
    )
    for seed in arguments.seeds:
        folder = RunFolder(arguments.out / f"{arguments.task}-{seed}")
        seconds, memory = timed_run(arguments.task, "--seed", seed, "--out", folder.path, *rest)
        config, result = folder.config(), folder.result()
        states, costs, _, kept = replay(build_problem(folder.recipe(config)), result.controls)
        good = kept & clear_of_obstacles(config.task, states)
        medians = result.diagnostics["median_cost"].values()
        row(
            arguments.task,
            seed,
            round(seconds),
            round(memory, 1),
            f"{kept.mean():.1%}",
            f"{good.mean():.1%}",
            *medians,
            float(costs[good].min()),
            len(result.routes),
        )


if __name__ == "__main__":
    main()
