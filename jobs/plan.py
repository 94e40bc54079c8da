"""`sbto plan`: answer a CSV of queries with a family's trained sampler."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from actors import cluster
from jobs.batches import in_pieces, workers_asked
from jobs.cli import main
from jobs.drive import prepare_driver
from jobs.terminal import Terminal
from sbto_dist.config import Config
from sbto_dist.errors import InputError, RunError
from sbto_dist.journal import FolderJournal, key_of
from sbto_dist.learning.family.state import planner_parts
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.runs.answers import Answerer, Commission, remarks_of, write_answers
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.export import check_destination
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.queries import read_queries
from sbto_dist.runs.recipe import build_problem, kind_of
from sbto_dist.tasks.task import NOUNS

CHUNK, MOST_CHUNKS = 32, 512
"""The fewest queries that go to a worker at once. A long file has larger chunks, as each costs the driver 2 ms."""


def run(arguments: Namespace) -> None:
    folder = RunFolder(arguments.folder)
    source, out = Path(arguments.queries).expanduser(), Path(arguments.out).expanduser()
    check_destination(out)
    cluster.refuse_vanishing(out)
    if out.exists() and source.exists() and out.samefile(source):
        raise InputError(f"--out would overwrite the queries in {source}")
    workers = workers_asked(arguments)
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
    sizes = problem.horizon, len(problem.x0), problem.control_dim
    commission = Commission(not arguments.no_fallback, out.suffix.lower() == ".csv", sizes)
    journal = FolderJournal(out.with_name(f".{out.name}.unfinished"))
    with Terminal() as terminal:
        state = folder.delivered_state(terminal.warn)
        answerer = Answerer(ladder_for(problem, config), planner_parts(state))
        job = key_of(
            state["planner"], repr(recipe), repr(replace(config, cluster=Config().cluster)), commission
        )
        size = max(CHUNK, -(-len(rows) // MOST_CHUNKS))
        chunks = [(first, rows[first : first + size]) for first in range(0, len(rows), size)]
        tasks, where = {key_of(job, chunk): chunk for chunk in chunks}, (recipe, config, arguments.address)
        pieces = in_pieces(answerer.answer, commission, tasks, journal, *where, terminal)
    write_answers(out, commission, pieces)
    journal.clear()
    for remark in remarks_of(pieces, source):
        print(remark, file=sys.stderr)
    plans, searched = (sum(piece[name].sum() for piece in pieces) for name in ("feasible", "fallback"))
    print(
        f"{plans} of {len(rows)} queries have a plan, {searched} of them from the search; they are in {out}"
    )
    if plans < len(rows):
        error = InputError if any(isinstance(row.values, str) for row in rows) else RunError
        raise error(f"{len(rows) - plans} of {len(rows)} queries have no plan")


if __name__ == "__main__":
    sys.exit(main(["plan", *sys.argv[1:]]))
