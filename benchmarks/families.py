"""The built-in families on one core: training, and then unseen queries against other ways to answer them."""

import argparse
import tempfile
import time
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import psutil

import sbto_dist as sbto
from benchmarks.common import ask, timed, use_one_core
from benchmarks.peers.nlp import SOLVERS, Nlp
from benchmarks.peers.settings import TUNING
from benchmarks.results import Results, add_options, missing
from sbto_dist.learning.family.state import FamilyState
from sbto_dist.plan.fallback import searched
from sbto_dist.plan.family_solver import FamilySolver
from sbto_dist.propose.conditional import Proposer
from sbto_dist.runs.folder import RunFolder
from sbto_dist.tasks import get_task
from sbto_dist.transcription.plans import Plans

FAMILIES = ("maze_any", "doors", "parking")
QUERIES, PEER_QUERIES, SEARCHED_QUERIES, MANY = 256, 32, 5, 10_000
SECONDS, PEER_LIMIT = {"maze_any": 180, "doors": 180, "parking": 480}, 3.0
SWEEPS = (False, False, True, True, True)
"""Those of the long search, and whether each is hasty."""
FIRST_QUERY = """
import time; began = time.perf_counter()
import json, sys, numpy as np, sbto_dist as sbto
from sbto_dist.tasks import get_task
task = get_task(sys.argv[2]); family = task.build(task.options())
sbto.load(sys.argv[1], family).planner.plan(family.draw(np.random.default_rng(7)))
print(json.dumps(time.perf_counter() - began))
"""


def planned(planner, query, fallback=False):
    try:
        result = planner.plan(query, fallback=fallback)
    except sbto.ProblemError:
        return np.inf
    return result.costs[result.best]


def in_equal_time(seconds, batches):
    """The best cost of the batches that were begun in time."""
    began, best = time.perf_counter(), np.inf
    for solved in batches:
        best = min(best, solved.outcome.feasible_costs.min())
        if time.perf_counter() - began > seconds:
            break
    return best


def straight_line(name, problem, query):
    values = problem.fields.query(query)
    start, goal = values["start"], values.get("goal", np.zeros(3))
    control, parameter = (
        ([0.5, 0.0], 12.0) if name == "parking" else (goal - start, np.linalg.norm(goal - start))
    )
    states = np.linspace(start, goal, problem.horizon + 1)
    return Plans(states, np.tile(control, (problem.horizon, 1)), np.append(parameter, query))


def others(name, run, memory, setup, queries, seconds):
    """For each other method, the seconds and the best cost of each query."""
    problem, rng = run.problem, np.random.default_rng(1)
    solver, proposer = (
        FamilySolver(problem, run.config, setup.scales),
        Proposer(problem, run.config, setup.codec),
    )

    def long_search(query):
        sweeps = (solver.search(query, style, rng, hasty) for style, hasty in enumerate(SWEEPS))
        return in_equal_time(np.inf, sweeps)

    def untrained(query):
        return in_equal_time(seconds, (solver.guess(query, rng) for _ in range(100)))

    def nearest(query):
        places = memory.nearest(setup.codec, query[None], 128).reshape(-1, 4)
        starts = (proposer.plans(memory.points[each, 0], np.tile(query, (4, 1))) for each in places)
        return in_equal_time(seconds, map(solver.polish, starts))

    found = {}
    for method in (long_search, untrained, nearest):
        method(queries[0])
        found[method.__name__] = np.array([timed(method, query) for query in queries])
    for peer in SOLVERS:
        with closing(Nlp(peer, problem, TUNING[peer])) as nlp:
            solutions = [
                nlp.solve(straight_line(name, problem, query), PEER_LIMIT) for query in queries[:PEER_QUERIES]
            ]
        found[peer] = np.array([(each.seconds, each.cost if each.solved else np.inf) for each in solutions])
    return found


def measure(name, folder, extras):
    task = get_task(name)
    family, rng = task.build(task.options()), np.random.default_rng(12345)
    queries = [family.draw(rng) for _ in range(QUERIES)]
    training, planner = timed(sbto.learn, family, seconds=SECONDS[name], out=folder / "run")
    run, state = (
        sbto.load(folder / "run", family),
        FamilyState.of(RunFolder(folder / "run").trained_state(print)),
    )
    vectors = np.array([run.problem.fields.vector(query) for query in queries])

    def answered(planner):
        planned(planner, queries[0])
        return np.array([timed(planned, planner, query) for query in queries])

    found = {"ours": answered(planner)}
    found |= others(name, run, state.memory, state.setup, vectors, np.median(found["ours"][:, 0]))
    figures = {"training": training, "epochs": state.epoch, "memory": len(state.memory.queries)}
    if extras:
        found["adjoint"] = answered(
            sbto.learn(family, seconds=training, config={"family": {"matching": "adjoint"}})
        )
        sizes = []
        for count in (MANY // 10, MANY - MANY // 10):
            for _ in range(count):
                planned(planner, family.draw(rng))
            sizes.append(psutil.Process().memory_info().rss / 1e6)
        figures["megabytes"] = sizes
    best = np.min([each[:, 1] for each in found.values() if len(each) == QUERIES], axis=0)
    for peer in SOLVERS:
        best[:PEER_QUERIES] = np.minimum(best[:PEER_QUERIES], found[peer][:, 1])
    figures["near_the_search"] = float(np.mean(found["ours"][:, 1] <= 1.05 * found["long_search"][:, 1]))
    failed = np.flatnonzero(np.isinf(found["ours"][:, 1]) & np.isfinite(best))
    figures["fallback"] = [
        sum(bool(planned(planner, queries[i], True) < np.inf) for i in failed),
        len(failed),
    ]
    config = replace(run.config, samples=8)
    alone = [timed(searched, run.problem.at(vector), config, {})[0] for vector in vectors[:SEARCHED_QUERIES]]
    figures |= {"solve": float(np.median(alone)), "first": ask("-c", FIRST_QUERY, folder / "run", name)}
    return figures | {
        "methods": {method: scored(*each.T, best[: len(each)]) for method, each in found.items()}
    }


def scored(seconds, costs, best):
    solved = np.isfinite(costs)
    return {
        "queries": len(costs),
        "solved": float(solved.mean()),
        "good": float(np.mean(solved & (costs <= 1.05 * best))),
        "median": float(np.median(seconds)),
        "slowest": float(np.percentile(seconds, 99)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    results = Results("families", arguments.results)
    for key in missing(results, arguments.again, [{"family": name} for name in arguments.families]):
        with tempfile.TemporaryDirectory() as folder:
            results.add(**key, **measure(key["family"], Path(folder), extras=key["family"] == FAMILIES[0]))


if __name__ == "__main__":
    main()
