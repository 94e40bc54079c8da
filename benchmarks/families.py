"""The built-in families on one core: training, and then unseen queries against other ways to answer them."""

import argparse
import tempfile
import time
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

import sbto_dist as sbto
from benchmarks.common import ask, timed, use_one_core
from benchmarks.peers.nlp import SOLVERS, Nlp
from benchmarks.peers.score import GOOD, best_known
from benchmarks.peers.settings import TUNING
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.config import Config
from sbto_dist.learning.family import neighbours, visits
from sbto_dist.learning.family.setup import first_plans
from sbto_dist.learning.family.state import FamilyState
from sbto_dist.plan.planner import searched
from sbto_dist.plan.polisher import Polisher
from sbto_dist.propose.conditional import Proposer
from sbto_dist.runs.folder import RunFolder
from sbto_dist.solver.options import DRAWN
from sbto_dist.tasks import get_task
from sbto_dist.transcription.lifting import lift
from sbto_dist.transcription.plans import Plans

FAMILIES = ("maze_any", "doors", "parking")
METHODS = ("long_search", *SOLVERS, "ours", "adjoint")
"""In the order in which they need each other. Ours brings the two that get its time: "nearest" and "untrained"."""
QUERIES, PEER_QUERIES, SEARCHED_QUERIES, MANY = 256, 32, 5, 10_000
SECONDS, PEER_LIMIT = {"maze_any": 180, "doors": 180, "parking": 480}, 3.0
EXPANSIONS = (False, False, True, True, True)
"""Those of the long search, and whether each is hasty."""
BATCH, NEAREST = 4, 128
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


def answered(method, queries):
    """The figures of a method that gives a query's best cost. Its first call compiles, and does not count."""
    method(queries[0])
    return summary(*np.transpose([timed(method, query) for query in queries]))


def summary(seconds, costs):
    """Which plans are good depends on the other methods, so the table works that out from the costs."""
    return {
        "queries": len(costs),
        "solved": float(np.isfinite(costs).mean()),
        "median": float(np.median(seconds)),
        "slowest": float(np.percentile(seconds, 99)),
        "costs": list(map(float, costs)),
    }


class Contest:
    """One family's unseen queries. Each method adds its own row."""

    def __init__(self, name, results, count, seconds):
        task, self.name, self.results, self.seconds = get_task(name), name, results, seconds
        self.family, self.rng = task.build(task.options()), np.random.default_rng(12345)
        self.problem, self.queries = lift(self.family), [self.family.draw(self.rng) for _ in range(count)]
        self.vectors = np.array([self.problem.fields.vector(query) for query in self.queries])

    def add(self, method, figures):
        self.results.drop(family=self.name, method=method)
        self.results.add(family=self.name, method=method, **figures)

    def long_search(self):
        rng, scales = np.random.default_rng(1), first_plans(self.problem, Config())[0].scales
        polisher = Polisher(self.problem, Config(), scales)

        def search(query):
            found = (visits.searched(polisher, query, i, rng, hasty) for i, hasty in enumerate(EXPANSIONS))
            return in_equal_time(np.inf, found)

        self.add("long_search", answered(search, self.vectors))

    def peer(self, solver):
        with closing(Nlp(solver, self.problem, TUNING[solver])) as nlp:
            lines = (straight_line(self.name, self.problem, query) for query in self.vectors[:PEER_QUERIES])
            found = [nlp.solve(line, PEER_LIMIT) for line in lines]
        costs = [each.cost if each.solved else np.inf for each in found]
        self.add(solver, summary([each.seconds for each in found], costs))

    def adjoint(self):
        planner = sbto.learn(self.family, seconds=self.seconds, config={"family": {"matching": "adjoint"}})
        self.add("adjoint", answered(partial(planned, planner), self.queries))

    def ours(self):
        with tempfile.TemporaryDirectory() as folder:
            run = Path(folder) / "run"
            training, planner = timed(sbto.learn, self.family, seconds=self.seconds, out=run)
            config, state = RunFolder(run).config(), FamilyState.of(RunFolder(run).trained_state(print))
            figures = answered(partial(planned, planner), self.queries)
            figures |= {"training": training, "epochs": state.epoch, "memory": len(state.buffer.queries)}
            self._in_our_time(config, state, figures["median"])
            if self.name == FAMILIES[0]:
                figures["megabytes"] = self._sizes(planner)
            figures |= self._failures(planner, np.array(figures["costs"]))
            few, vectors = replace(config, samples=8), self.vectors[:SEARCHED_QUERIES]
            alone = [timed(searched, Polisher(self.problem.at(vector), few), {})[0] for vector in vectors]
            figures |= {"solve": float(np.median(alone)), "first": ask("-c", FIRST_QUERY, run, self.name)}
        self.add("ours", figures)

    def _in_our_time(self, config, state, seconds):
        (scales, codec), buffer, rng = state.setup, state.buffer, np.random.default_rng(1)
        polisher, proposer = Polisher(self.problem, config, scales), Proposer(self.problem, config, codec)

        def untrained(query):
            return in_equal_time(seconds, (polisher.guess(BATCH, rng, query) for _ in range(100)))

        def nearest(query):
            count = min(NEAREST, len(buffer.queries))
            (places,) = neighbours.nearest(
                codec.conditions(buffer.queries), codec.conditions(query[None]), count
            )
            batches = np.resize(places, (NEAREST // BATCH, BATCH))
            starts = (proposer.plans(buffer.points[each, 0], np.tile(query, (BATCH, 1))) for each in batches)
            return in_equal_time(seconds, (polisher.solve(plans, DRAWN) for plans in starts))

        for method in (untrained, nearest):
            self.add(method.__name__, answered(method, self.vectors))

    def _sizes(self, planner):
        """The process's MB after a tenth of many queries, and after all. A trial has fewer."""
        sizes, many = [], MANY * len(self.queries) // QUERIES
        for count in (many // 10, many - many // 10):
            for _ in range(count):
                planned(planner, self.family.draw(self.rng))
            sizes.append(psutil.Process().memory_info().rss / 1e6)
        return sizes

    def _failures(self, planner, costs):
        rows = self.results.rows(family=self.name)
        search = best_known([row for row in rows if row["method"] == "long_search"], len(costs))
        failed = np.flatnonzero(np.isinf(costs) & np.isfinite(best_known(rows, len(costs))))
        rescued = sum(bool(planned(planner, self.queries[i], True) < np.inf) for i in failed)
        return {"near_the_search": float(np.mean(costs <= GOOD * search)), "fallback": [rescued, len(failed)]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--queries", type=int, default=QUERIES, help="for a trial")
    parser.add_argument("--seconds", type=float, help="of training, for a trial")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "queries", "seconds")
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    results = Results("families", arguments.results)
    for name in arguments.families:
        keys = [
            {"family": name, "method": method}
            for method in METHODS
            if method in arguments.methods and (method != "adjoint" or name == FAMILIES[0])
        ]
        if not (methods := [key["method"] for key in missing(results, arguments.again, keys)]):
            continue
        # Without the long search's costs, a method would be judged against little but itself.
        if not any("costs" in row for row in results.rows(family=name, method="long_search")):
            methods = ["long_search", *methods]
        contest = Contest(name, results, arguments.queries, arguments.seconds or SECONDS[name])
        for method in dict.fromkeys(methods):
            contest.peer(method) if method in SOLVERS else getattr(contest, method)()


if __name__ == "__main__":
    main()
