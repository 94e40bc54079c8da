"""One training for `benchmarks.curves`, in a process of its own. It uses only what release 4caabc9 has too."""

import json
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

import sbto_dist as sbto
from sbto_dist.runs.checkpoints import Checkpoints
from sbto_dist.runs.recorder import FolderRecorder
from sbto_dist.tasks import get_task


class Finished(Exception):
    pass


def cost(planner, query):
    try:
        result = planner.plan(query, fallback=False)
    except sbto.ProblemError:
        return np.inf
    return result.costs[result.best]


def main(order, folder):
    task, rng = get_task(order["family"]), np.random.default_rng(order["query_seed"])
    family, clock = task.build(task.options()), time.process_time
    queries, marks = [family.draw(rng) for _ in order["good"]], list(order["marks"])
    keywords = {"seed": order["seed"], "config": {"family": order["config"]}}
    began = clock()
    sbto.learn(family, epochs=1, **keywords)
    found, times = {"first": clock() - began, "curve": []}, {}

    def begin(recorder, epoch):
        found["setup"], times["began"] = clock() - times["called"], clock()

    def record(recorder, metrics, state):
        """The clock stands still while the planner is tried."""
        if (seconds := clock() - times["began"]) < marks[0]:
            return
        Checkpoints(folder / "checkpoints").save(state.epoch, state.saved(), 1)
        planner = sbto.load(folder, family).planner
        costs = np.array([cost(planner, query) for query in queries])
        solved, good = np.isfinite(costs).mean(), np.mean(np.isfinite(costs) & (costs <= order["good"]))
        found["curve"].append({"mark": marks.pop(0), "seconds": seconds, "solved": solved, "good": good})
        if not marks or good >= order["enough"]:
            raise Finished
        times["began"] = clock() - seconds

    FolderRecorder.begin, FolderRecorder.record, times["called"] = begin, record, clock()
    with suppress(Finished):
        sbto.learn(family, epochs=10**6, out=folder, **keywords)
    print(json.dumps(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(json.loads(sys.argv[1]), Path(sys.argv[2]) / "run")
