"""A family's queries from C, from Python, and from the last release; and how well a deadline is kept."""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import closing
from functools import partial
from pathlib import Path

import jax
import numpy as np

import sbto_dist as sbto
from benchmarks.common import ROOT, ask, release, use_one_core
from benchmarks.families import (
    CORES,
    FAMILIES,
    PEER_LIMIT,
    PEER_QUERIES,
    QUERIES,
    QUERY_SEED,
    RELEASE,
    answered,
    family_file,
    planned,
    straight_line,
    summary,
)
from benchmarks.peers.nlp import Nlp
from benchmarks.peers.settings import TUNING
from benchmarks.results import Results, add_options, missing
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans
from sbto_dist.transcription.verdict import judge
from tests.embedded.from_c import asked, built

SECONDS, LATE = 120, {"windows": 1000}
RELEASED = """
import json, sys, time, warnings, numpy as np, sbto_dist as sbto
warnings.simplefilter("ignore")
planner, rng, answers = sbto.load(sys.argv[1]).planner, np.random.default_rng(int(sys.argv[2])), []
queries = [planner.family.draw(rng) for _ in range(int(sys.argv[3]))]
for query in queries[:1] + queries:
    began = time.perf_counter()
    try:
        cost = np.nanmin(planner.plan(query, fallback=False).costs)
    except sbto.ProblemError:
        cost = np.inf
    answers.append([time.perf_counter() - began, float(cost)])
print(json.dumps(answers[1:]))
"""


def training(root, name, run, core):
    command = ["taskset", "-c", core, sys.executable, "-m", "jobs.cli", "train", name]
    command += ["--workers", 0, "--out", run, "--set", f"seconds={SECONDS}"]
    environment = os.environ | {"PYTHONPATH": str(root)}
    return subprocess.Popen([*map(str, command)], cwd=root, env=environment, stdout=subprocess.DEVNULL)


def from_c(replies):
    return summary(replies.seconds, np.where(replies.code <= 1, replies.cost, np.inf))


def with_a_deadline(problem, program, vectors, seconds):
    """An iteration's time is that of one draw's, beyond what a query takes whose deadline is over at once."""
    single, at_once = (
        asked(program, vectors[:QUERIES], draws=1),
        asked(program, vectors[:QUERIES], seconds=1e-9),
    )
    iteration = np.median((single.seconds - at_once.seconds) / single.iterations)
    replies, model = asked(program, vectors, seconds), build_model(problem)
    found = replies[replies.code <= 1]
    parameters = np.hstack([found.parameters[:, : model.free_parameters], vectors[replies.code <= 1]])
    with jax.enable_x64(True):
        feasible = judge(
            model, Plans(found.states, found.controls, parameters).seen, found.controls
        ).measures.feasible
    past = np.percentile(replies.seconds, 99.9) - seconds
    return {
        "seconds": seconds,
        "iteration": iteration,
        "past": past,
        "solved": len(found),
        "false": int(np.sum(~feasible)),
    }


def as_a_file(name, root):
    """The release has no `windows`, so it gets today's file."""
    return name if (root / f"sbto_dist/tasks/{name}.py").exists() else family_file(name, root)


def fatrop(name, problem, vectors):
    """No compiler could make its functions cost less than nothing."""
    with closing(Nlp("fatrop", problem, TUNING["fatrop"])) as nlp:
        found = [nlp.solve(straight_line(name, problem, vector), PEER_LIMIT) for vector in vectors]
    costs = [each.cost if each.solved else np.inf for each in found]
    return {
        "fatrop": summary([each.seconds for each in found], costs),
        "fatrop, with free functions": summary([each.seconds - each.evaluating for each in found], costs),
    }


def measured(name, folder, old):
    began = [
        training(ROOT, name, folder / "new", CORES[0]),
        training(old, as_a_file(name, old), folder / "old", CORES[-1]),
    ]
    if any([process.wait() for process in began]):
        sys.exit(f"training {name} failed")
    planner, rng, ways = sbto.load(folder / "new").planner, np.random.default_rng(QUERY_SEED), {}
    problem, program = planner._problem, built(planner.export(folder / "c").folder)
    queries = [planner.family.draw(rng) for _ in range(LATE.get(name, 10_000))]
    vectors = np.array([*map(problem.fields.vector, queries)])
    ways[RELEASE] = summary(
        *np.transpose(ask("-P", "-c", RELEASED, folder / "old", QUERY_SEED, QUERIES, PYTHONPATH=str(old)))
    )
    ways["Python"] = answered(partial(planned, planner), queries[:QUERIES])
    ways |= {
        way: from_c(asked(program, vectors[:QUERIES], draws=draws))
        for way, draws in (("C", 0), ("C, one draw", 1))
    }
    deadline = with_a_deadline(problem, program, vectors, ways["C"]["median"])
    ways |= {} if name == "windows" else fatrop(name, problem, vectors[:PEER_QUERIES])
    best = np.min(
        [
            np.pad(own["costs"], (0, QUERIES - own["queries"]), constant_values=np.inf)
            for own in ways.values()
        ],
        0,
    )
    for own in ways.values():
        costs = np.array(own.pop("costs"))
        own["good"] = float(np.mean(np.isfinite(costs) & (costs <= 1.05 * best[: len(costs)])))
    return {"ways": ways, "deadline": deadline}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    add_options(parser)
    arguments = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore")
    results = Results("queries", arguments.results)
    for key in missing(results, arguments.again, [{"family": name} for name in arguments.families]):
        with tempfile.TemporaryDirectory() as folder, release(RELEASE) as old:
            results.add(**key, **measured(key["family"], Path(folder), old))


if __name__ == "__main__":
    main()
