"""Random smooth problems: the best cost of a default solve, against IPOPT's from a straight line."""

import argparse
from concurrent.futures import ProcessPoolExecutor

from benchmarks.results import Results, add_options, keep_apart, missing
from benchmarks.unseen.forms import measure
from benchmarks.unseen.kinds import KINDS

FIRST_SEED, SEEDS = 1000, 20
"""Lower seeds are for work on the solver, so that these stay unseen."""
IN_ONE_PROCESS = 40
"""Each problem's machine code stays mapped, and Linux limits the maps of a process."""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many of each kind")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "first_seed")
    results = Results("unseen", arguments.results)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    keys = [{"kind": kind, "seed": seed} for seed in seeds for kind in arguments.kinds]
    with ProcessPoolExecutor(1, max_tasks_per_child=IN_ONE_PROCESS) as pool:
        for key in missing(results, arguments.again, keys):
            results.add(**key, **pool.submit(measure, **key).result())


if __name__ == "__main__":
    main()
