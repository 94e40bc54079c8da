"""Random smooth problems: the best cost of a default solve, against IPOPT's from a straight line."""

import argparse

from benchmarks.results import Results, add_options, keep_apart, missing
from benchmarks.unseen.forms import measure
from benchmarks.unseen.held_out import HELD_OUT
from benchmarks.unseen.kinds import KINDS

FIRST_SEED, SEEDS = 1000, 20
"""Lower seeds are for work on the solver, so that these stay unseen."""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=[*KINDS, *HELD_OUT], choices=KINDS | HELD_OUT)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument(
        "--seeds", type=int, default=SEEDS, help="of each kind; twice as many of a held-out one"
    )
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "first_seed")
    for table, kinds, count in (
        ("unseen", KINDS, arguments.seeds),
        ("held_out", HELD_OUT, 2 * arguments.seeds),
    ):
        results, seeds = (
            Results(table, arguments.results),
            range(arguments.first_seed, arguments.first_seed + count),
        )
        keys = [{"kind": kind, "seed": seed} for seed in seeds for kind in arguments.kinds if kind in kinds]
        for key in missing(results, arguments.again, keys):
            results.add(**key, **measure(**key))


if __name__ == "__main__":
    main()
