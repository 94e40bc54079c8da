"""Every method on every constrained task. Lines are added to --out as they end, and a second call
passes over those that it finds there. The table gives medians over the seeds."""

import argparse
import json
import warnings
from pathlib import Path

import jax
import numpy as np

from benchmarks.common import row, task
from benchmarks.peers.arena import Arena
from benchmarks.peers.batched import Descent, Mppi
from benchmarks.peers.local import Ipopt, Scipy
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.optimize.routes import find_routes
from sbto_dist.runs.config_files import parse_assignments
from sbto_dist.transcription.model import build_model
from tests.support import replay

FEASIBLE = 1e-6
TASKS = {
    "medium": ("maze", {}),
    "large": ("maze", {"task.map": "large"}),
    "drones": ("drones", {"samples": 128, "epochs": 20}),
    "push_t": ("push_t", {"samples": 128, "epochs": 20}),
    "auv": ("auv", {"samples": 256, "epochs": 30}),
}
RESTARTED = {"ipopt": Ipopt, "scipy": Scipy, "descent": Descent, "mppi": Mppi}
TUNING = {
    "ipopt": {"iterations": 300},
    "scipy": {"iterations": 1000},
    "descent": {"iterations": 500},
    "mppi": {"iterations": 1000, "penalty": 10.0, "noise": 0.1},
    "paper": {"noise": 1.0, "rate": 3e-3},
}
TUNED = {
    "maze": {"descent": {"iterations": 100}, "mppi": {"penalty": 1.0, "noise": 1.0, "sharpness": 1.5}},
    "push_t": {"paper": {"noise": 0.3}},
}
"""Where a task wants other values."""
COLUMNS = {
    "plans": ".0f",
    "good": ".0%",
    "best": ".4g",
    "median": ".4g",
    "residual": ".0e",
    "routes": ".0f",
    "seconds": ".0f",
    "good/s": ".2g",
    "good/s, trained": ".2g",
}


def judge(arena, controls, seconds, sampling):
    """The best cost is that of a good plan; the median cost and residual are over all plans."""
    states, costs, residuals = replay(arena.problem, controls)[:3]
    good = (residuals <= FEASIBLE) & clear_of_obstacles(arena.config.task, states)
    model, plans = build_model(arena.problem), (states[good], controls[good], costs[good])
    routes = len(set(find_routes(model, *plans, arena.config.temperature))) if good.any() else 0
    figures = [len(good), good.mean(), costs[good].min(initial=np.inf), np.nanmedian(costs)]
    figures += [np.nanmedian(residuals), routes, seconds, good.sum() / seconds, good.sum() / sampling]
    return dict(zip(COLUMNS, map(float, figures), strict=True))


def play(arena, method, seconds, tuning):
    if method == "ours":
        return arena.ours()
    if method == "paper":
        return arena.paper(seconds, **tuning)
    return arena.restart(RESTARTED[method](arena, **tuning), seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    parser.add_argument("--methods", nargs="+", default=["ours", *TUNING], choices=["ours", *TUNING])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("runs/peers.jsonl"))
    parser.add_argument("--seconds", type=float, default=30, help="where the sampler has not set the time")
    parser.add_argument(
        "--tune", nargs="+", type=json.loads, default=[{}], metavar="JSON", help="settings to try"
    )
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="give it an --out of its own"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.touch()

    def found(**wanted):
        lines = map(json.loads, arguments.out.read_text().splitlines())
        return [line for line in lines if all(line[key] == value for key, value in wanted.items())]

    row("task", "method", *COLUMNS)
    for name in arguments.tasks:
        keys = TASKS[name][1] | parse_assignments(arguments.set)
        problem, arenas = task(TASKS[name][0], **keys)[0], {}
        for method, tried in ((m, t) for m in arguments.methods for t in arguments.tune):
            key = {"task": name, "method": f"{method} {tried or ''}".strip()}
            for seed in (seed for seed in arguments.seeds if not found(**key, seed=seed)):
                if seed not in arenas:
                    arenas[seed] = Arena(problem, task(TASKS[name][0], **keys, seed=seed)[1])
                seconds = (found(task=name, method="ours", seed=seed) or [vars(arguments)])[0]["seconds"]
                tuning = TUNING.get(method, {}) | TUNED.get(TASKS[name][0], {}).get(method, {}) | tried
                figures = judge(arenas[seed], *play(arenas[seed], method, seconds, tuning))
                with arguments.out.open("a") as file:
                    print(json.dumps(key | {"seed": seed} | figures), file=file)
            medians = {c: np.median([line[c] for line in found(**key)]) for c in COLUMNS}
            row(
                *key.values(),
                *(f"{v:{COLUMNS[c]}}" if np.isfinite(v) else "none" for c, v in medians.items()),
            )


if __name__ == "__main__":
    main()
