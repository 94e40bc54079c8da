"""`sbto plan`: answer a CSV of queries with a family's trained sampler."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from actors import cluster
from jobs.cli import main
from jobs.drive import prepare_driver, team_for
from jobs.terminal import Terminal
from sbto_dist.errors import InputError, RunError
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.family.state import planner_parts
from sbto_dist.plan.polisher import Polisher
from sbto_dist.plan.result import Result
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.export import check_destination
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.queries import read_queries, write_answers
from sbto_dist.runs.recipe import build_problem, kind_of
from sbto_dist.tasks.task import NOUNS

CHUNK = 32
"""The queries that go to a worker at once."""


def run(arguments: Namespace) -> None:
    folder = RunFolder(arguments.folder)
    source, out = Path(arguments.queries).expanduser(), Path(arguments.out).expanduser()
    check_destination(out)
    cluster.refuse_vanishing(out)
    if out.exists() and source.exists() and out.samefile(source):
        raise InputError(f"--out would overwrite the queries in {source}")
    workers = arguments.workers if arguments.workers is not None or arguments.address else 0
    prepare_driver(workers, arguments.address)
    stated = {"samples": arguments.samples, "seed": arguments.seed}
    # The run's own workers were for its training.
    config = replace(config := folder.config(), cluster=replace(config.cluster, workers=None, gpu_workers=0))
    config = configure(config, stated | {"cluster.workers": workers})
    recipe = folder.recipe(config)
    if (held := kind_of(problem := build_problem(recipe))) != "family":
        other = "sample" if held == "problem" else "evaluate"
        raise InputError(f"{folder.path} holds a run of {NOUNS[held]}, not of a family; use `sbto {other}`")
    rows = read_queries(source, problem.fields.columns)
    queries = np.array([row.values for row in rows if not isinstance(row.values, str)])
    chunks = [queries[first : first + CHUNK] for first in range(0, len(queries), CHUNK)]
    with Terminal() as terminal:
        setup, parameters = planner_parts(folder.delivered_state(terminal.warn))
        learner = FamilyLearner(Polisher(problem, config), setup)
        shared = parameters, not arguments.no_fallback
        with team_for(problem, recipe, config, arguments.address, terminal) as team:
            terminal.phase("planning", len(chunks))
            done = team.map(learner.answer, shared, chunks, stop=terminal.advance)
    found = (answer for chunk in done for answer in chunk)
    answers = [row.values if isinstance(row.values, str) else next(found) for row in rows]
    shape = problem.horizon, len(problem.x0), problem.control_dim
    write_answers(out, [row.line for row in rows], answers, shape)
    for row, answer in zip(rows, answers, strict=True):
        kind = "warning: " * isinstance(answer, Result)
        remarks = answer.diagnostics["warnings"] if isinstance(answer, Result) else [answer]
        for remark in remarks:
            print(f"{kind}{source}, line {row.line}: {remark}", file=sys.stderr)
    plans = [answer for answer in answers if isinstance(answer, Result)]
    searched = sum(plan.diagnostics["fallback"] for plan in plans)
    counts = f"{len(plans)} of {len(rows)} queries have a plan, {searched} of them from the search"
    print(f"{counts}; they are in {out}")
    if len(plans) < len(rows):
        error = InputError if len(queries) < len(rows) else RunError
        raise error(f"{len(rows) - len(plans)} of {len(rows)} queries have no plan")


if __name__ == "__main__":
    sys.exit(main(["plan", *sys.argv[1:]]))
