"""Whether training pays in a workcell: a planner for the family of examples/workcell.py, beside `Arm.plan`."""

import argparse
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import sbto_dist as sbto
from benchmarks.common import ROOT, timed, use_one_core
from benchmarks.panda import INSTANT, arm_of, in_mujoco, is_clear
from benchmarks.results import Results, add_options, missing

HAND, QUERIES, QUERY_SEED = "panda_hand", 100, 2026
EPOCHS = (1, 8, 24)


def answer(plan, model):
    """The seconds, the duration, and whether MuJoCo finds it clear; or None."""
    try:
        seconds, result = timed(plan)
    except sbto.ProblemError:
        return None
    duration = float(result.times[result.best, -1])
    return seconds, duration, is_clear(model, result.at(np.arange(0, duration, INSTANT))[0][:, :7])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with panda_spherized.urdf and panda.srdf")
    parser.add_argument("--core", type=int, help="by default the last")
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core(arguments.core)
    warnings.simplefilter("ignore")
    sys.path.append(str(ROOT / "examples"))
    example, arm = runpy.run_path(str(ROOT / "examples/workcell.py")), arm_of(arguments.folder)
    rng, results = np.random.default_rng(QUERY_SEED), Results("workcell", arguments.results)
    queries = [example["draw"](rng) for _ in range(QUERIES)]

    def by_the_trees(query):
        return arm.plan(example["START"], *example["cell"](**query, hand=HAND))

    for key in missing(results, arguments.again, [{"epochs": epochs} for epochs in (0, *EPOCHS)]):
        training, plan = 0.0, by_the_trees
        if key["epochs"]:
            training, planner = timed(sbto.learn, example["family"](arm, HAND), **key)
            plan = partial(planner.plan, fallback=False)
        models = [in_mujoco(arguments.folder, example["cell"](**query, hand=HAND)[1]) for query in queries]
        # The first time through compiles.
        for _ in range(2):
            answers = [
                answer(partial(plan, query), model) for query, model in zip(queries, models, strict=True)
            ]
        results.add(**key, training=training, answers=answers)


if __name__ == "__main__":
    main()
