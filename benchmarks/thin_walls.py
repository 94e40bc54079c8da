"""Queries from beside thin walls, in Python and from C: how many get a plan, and whether any plan touches."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import sbto_dist as sbto
from benchmarks.results import Results, add_options, keep_apart, missing
from tests import thin_walls
from tests.embedded.from_c import asked, built, constants, stack_used

KINDS = {"puck": thin_walls.Puck, "cart": thin_walls.Cart}
EPOCHS, SEED = 40, 1
SEARCHED = 100
"""Of the possible queries that no draw solves, so many are asked again with the fallback."""


def measured(kind, count):
    planner = sbto.learn(sbto.Family(kind.build, kind.draw), epochs=EPOCHS)
    queries = thin_walls.queries(kind, count, SEED)
    possible, rows = [thin_walls.possible(kind, query) for query in queries], thin_walls.rows(queries)
    with tempfile.TemporaryDirectory() as folder:
        program = built(planner.export(folder).folder)
        from_c = thin_walls.gaps_from_c(kind, asked(program, rows), queries)
        stack = {"stated": constants(Path(folder))["STACK_SIZE"], "used": stack_used(program, rows[:500])}
    drawn = [thin_walls.gaps_in_python(kind, planner, query, fallback=False) for query in queries]
    left = [query for query, gaps, own in zip(queries, drawn, possible, strict=True) if own and not gaps]
    searched = [thin_walls.gaps_in_python(kind, planner, query) for query in left[:SEARCHED]]

    def counts(found, asked):
        gaps = np.concatenate([[], *found])
        return [
            len(asked),
            sum(asked),
            sum(map(bool, found)),
            len(gaps),
            int(np.sum(gaps < -thin_walls.ROUNDING)),
        ]

    ways = {
        "C": counts([[] if np.isnan(gap) else [gap] for gap in from_c], possible),
        "Python, draws alone": counts(drawn, possible),
        "Python's search, on what is left": counts(searched, [True] * len(searched)),
    }
    return {"ways": ways, **stack}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=10_000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=[*KINDS])
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "queries")
    warnings.simplefilter("ignore")
    results = Results("thin_walls", arguments.results)
    for key in missing(results, arguments.again, [{"kind": kind} for kind in arguments.kinds]):
        results.add(**key, **measured(KINDS[key["kind"]], arguments.queries))


if __name__ == "__main__":
    main()
