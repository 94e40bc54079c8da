"""What a method's plans are worth, judged by replaying their controls with the problem's own functions."""

import math

import numpy as np

from benchmarks.verdict import clear_of_obstacles
from sbto_dist.plan.routes import find_routes
from sbto_dist.transcription.model import build_model
from tests.support import replay

FEASIBLE = 1e-6
NEAR = 0.01
"""A cost within this share of the best known one has reached it."""
GOOD = 1.05
"""A query's plan is good up to this multiple of the best known cost."""


def score(problem, config, batches):
    """`batches` are pairs of a time and the controls that were returned then."""
    times = np.concatenate([np.full(len(controls), seconds) for seconds, controls in batches])
    controls = np.concatenate([controls for _, controls in batches])
    states, costs, residuals = replay(problem, controls)[:3]
    good = (residuals <= FEASIBLE) & np.isfinite(costs) & clear_of_obstacles(config.task, states)
    plans = states[good], controls[good], costs[good]
    labels = find_routes(build_model(problem), *plans, config.temperature) if good.any() else []
    return {
        "seconds": float(times[-1]),
        "plans": len(good),
        "good": int(good.sum()),
        "routes": len(set(labels)),
        "records": records(times[good], costs[good]),
    }


def records(times, costs):
    """Each time at which the best cost so far fell, and that cost."""
    found = []
    for seconds, cost in sorted(zip(map(float, times), map(float, costs), strict=True)):
        # Copies of one optimum differ in their last digits.
        if not found or cost < found[-1][1] - 1e-6 * abs(cost):
            found.append([seconds, cost])
    return found


def best_cost(records):
    return records[-1][1] if records else math.inf


def query_costs(row):
    """Of a family's row. A query that failed costs infinity."""
    return np.array([math.inf if cost is None else cost for cost in row["costs"]])


def best_known(rows, count):
    """For each of a family's first queries, the lowest cost in those of the rows that keep theirs."""
    best = np.full(count, math.inf)
    for costs in (query_costs(row)[:count] for row in rows if "costs" in row):
        best[: len(costs)] = np.minimum(best[: len(costs)], costs)
    return best


def time_to_best(records, best):
    """Infinite if no plan came near it."""
    return next((seconds for seconds, cost in records if cost <= best + NEAR * abs(best)), math.inf)
