"""The built-in families: training, and then unseen queries on one core, against other ways to answer them."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import psutil

import sbto_dist as sbto
from benchmarks.common import ROOT, ask, release, timed, use_one_core
from benchmarks.peers.nlp import SOLVERS, Nlp
from benchmarks.peers.score import GOOD, best_known
from benchmarks.peers.settings import TUNING
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.config import Config
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.learning.family import neighbours
from sbto_dist.learning.family.setup import first_plans
from sbto_dist.learning.family.state import FamilyState
from sbto_dist.plan import expansion, visiting
from sbto_dist.plan.executor import Executor
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.planner import searched
from sbto_dist.propose.conditional import QuerySampler
from sbto_dist.runs.folder import RunFolder
from sbto_dist.solver.options import DRAWN
from sbto_dist.tasks import get_task
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.lifting import lift
from sbto_dist.transcription.plans import Plans, take

FAMILIES = ("maze_any", "doors", "parking", "windows")
RELEASE = "4caabc9"
METHODS = ("long_search", *SOLVERS, RELEASE, "ours")
"""In the order in which they need each other. Ours brings the two that get its time: "nearest" and "untrained"."""
ONLY = {RELEASE: FAMILIES[3:]} | dict.fromkeys(SOLVERS, FAMILIES[:3])
"""For the others, `benchmarks.curves` has the release."""
QUERIES, PEER_QUERIES, SEARCHED_QUERIES, MANY, QUERY_SEED = 256, 32, 5, 10_000, 12345
SECONDS, PEER_LIMIT = {"maze_any": 180, "doors": 180, "parking": 480, "windows": 600}, 3.0
FEWER = {"windows": 0.5}
"""The share of the queries, where the long search is slow."""
CORES = sorted(os.sched_getaffinity(0))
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


def trained_on_ray(root, what, run, seconds, seed):
    """On two cores, by the `sbto train` of that folder. Gives its error, if it fails."""
    command = [
        "taskset",
        "-c",
        ",".join(map(str, CORES[-2:])),
        sys.executable,
        "-m",
        "jobs.cli",
        "train",
        what,
    ]
    command += ["--workers", "2", "--out", run, "--set", f"seconds={seconds}", f"seed={seed}"]
    done = subprocess.run(command, cwd=root, env=os.environ | {"PYTHONPATH": str(root)}, capture_output=True)
    return done.returncode and done.stderr.decode().splitlines()[-1]


def planned(planner, query, fallback=False):
    try:
        result = planner.plan(query, fallback=fallback)
    except sbto.ProblemError:
        return np.inf
    return result.costs[result.best]


def from_nothing(ladder):
    with suppress(sbto.ProblemError):
        searched(ladder, take(ladder.first_plans, slice(0)), "", {})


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


def family_file(name, root):
    """A task, as a file of a user's in that folder."""
    text = (ROOT / f"sbto_dist/tasks/{name}.py").read_text(encoding="utf-8")
    (root / "task.py").write_text(f"{text}\n\ndef family():\n    return build(Options())\n", encoding="utf-8")
    return "task.py:family"


class Contest:
    """One family's unseen queries. Each method adds its own row."""

    def __init__(self, name, results, count, seconds):
        task, self.name, self.results, self.seconds = get_task(name), name, results, seconds
        self.family, self.rng = task.build(task.options()), np.random.default_rng(QUERY_SEED)
        self.problem, self.queries = lift(self.family), [self.family.draw(self.rng) for _ in range(count)]
        self.vectors = np.array([self.problem.fields.vector(query) for query in self.queries])

    def add(self, method, figures, seed=0):
        self.results.drop(family=self.name, method=method, seed=seed)
        self.results.add(family=self.name, method=method, seed=seed, **figures)

    def long_search(self):
        rng, setup = np.random.default_rng(1), first_plans(self.problem, Config(), Executor())[0]
        ladder = ladder_for(with_integrator(self.problem, setup.integrator), Config(), scales=setup.scales)

        def search(query):
            found = (visiting.searched(ladder, query, i, rng, hasty) for i, hasty in enumerate(EXPANSIONS))
            return in_equal_time(np.inf, found)

        self.add("long_search", answered(search, self.vectors))

    def peer(self, solver):
        with closing(Nlp(solver, self.problem, TUNING[solver])) as nlp:
            lines = (straight_line(self.name, self.problem, query) for query in self.vectors[:PEER_QUERIES])
            found = [nlp.solve(line, PEER_LIMIT) for line in lines]
        costs = [each.cost if each.solved else np.inf for each in found]
        self.add(solver, summary([each.seconds for each in found], costs))

    def earlier(self):
        """The release has no such task, so it gets the file. Today's code answers with what it has learned."""
        with release(RELEASE) as root:
            if error := trained_on_ray(root, family_file(self.name, root), root / "run", self.seconds, 0):
                return self.add(RELEASE, {"refused": error[:200]})
            self.add(RELEASE, answered(partial(planned, sbto.load(root / "run").planner), self.queries))

    def _learn(self, run, seed):
        if self.name != "windows":
            return sbto.learn(self.family, seconds=self.seconds, out=run, seed=seed)
        if error := trained_on_ray(ROOT, self.name, run, self.seconds, seed):
            sys.exit(error)
        return sbto.load(run).planner

    def ours(self, seed):
        with tempfile.TemporaryDirectory() as folder:
            training, planner = timed(self._learn, run := Path(folder) / "run", seed)
            config, state = RunFolder(run).config(), FamilyState.of(RunFolder(run).trained_state(print))
            figures = answered(partial(planned, planner), self.queries)
            figures |= {"training": training, "epochs": state.epoch, "memory": len(state.buffer.queries)}
            if seed:
                return self.add("ours", figures, seed)
            self._in_our_time(config, state, figures["median"])
            if self.name == FAMILIES[0]:
                figures["megabytes"] = self._sizes(planner)
            figures |= self._failures(planner, np.array(figures["costs"]))
            few, vectors = replace(config, samples=8), self.vectors[: SEARCHED_QUERIES + 1]
            problem = with_integrator(self.problem, state.setup.integrator)
            alone = [timed(from_nothing, ladder_for(problem.at(vector), few))[0] for vector in vectors][1:]
            figures |= {"solve": float(np.median(alone)), "first": ask("-c", FIRST_QUERY, run, self.name)}
        self.add("ours", figures)

    def _in_our_time(self, config, state, seconds):
        setup, buffer, rng = state.setup, state.buffer, np.random.default_rng(1)
        problem, codec = with_integrator(self.problem, setup.integrator), setup.codec
        ladder, proposer = (
            ladder_for(problem, config, scales=setup.scales),
            QuerySampler(problem, config, setup),
        )

        def untrained(query):
            return in_equal_time(
                seconds,
                (in_float64(expansion.guesses)(BATCH, ladder.attempt(rng, query)).plans for _ in range(100)),
            )

        def nearest(query):
            count = min(NEAREST, len(buffer.queries))
            (places,) = neighbours.nearest(
                codec.conditions(buffer.queries), codec.conditions(query[None]), count
            )
            batches = np.resize(places, (NEAREST // BATCH, BATCH))
            starts = (proposer.plans(buffer.points[each, 0], np.tile(query, (BATCH, 1))) for each in batches)
            return in_equal_time(seconds, (ladder.polisher.solve(plans, DRAWN) for plans in starts))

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
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of our training")
    parser.add_argument("--core", type=int, help="by default the last")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "queries", "seconds")
    use_one_core(arguments.core)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    results = Results("families", arguments.results)
    for name in arguments.families:
        keys = [
            {"family": name, "method": method, "seed": seed}
            for method in METHODS
            if method in arguments.methods and name in ONLY.get(method, FAMILIES)
            for seed in (arguments.seeds if method == "ours" else [0])
        ]
        if not (keys := missing(results, arguments.again, keys)):
            continue
        count = round(arguments.queries * FEWER.get(name, 1))
        contest = Contest(name, results, count, arguments.seconds or SECONDS[name])
        # Without the long search's costs, a method would be judged against little but itself.
        if not any("costs" in row for row in results.rows(family=name, method="long_search")):
            contest.long_search()
            keys = [key for key in keys if key["method"] != "long_search"]
        for _, method, seed in map(dict.values, keys):
            others = {
                "long_search": contest.long_search,
                RELEASE: contest.earlier,
                "ours": partial(contest.ours, seed),
            }
            others.get(method, partial(contest.peer, method))()


if __name__ == "__main__":
    main()
