"""`sbto train` on a constrained task with empty caches: time, memory, and its plans replayed from their controls."""

import argparse
import time
from pathlib import Path

from benchmarks.common import row, timed_run
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem
from tests.support import replay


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
            round(memory, 2),
            f"{kept.mean():.1%}",
            f"{good.mean():.1%}",
            *medians,
            float(costs[good].min()),
            len(result.routes),
        )


if __name__ == "__main__":
    main()
