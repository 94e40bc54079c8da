"""Random smooth problems: the best cost of a default solve, against IPOPT's from a straight line."""

import argparse
import math
import warnings

import sbto_dist as sbto
from benchmarks.results import Results, add_options, keep_apart, missing
from benchmarks.unseen.forms import Transcribed, problem
from benchmarks.unseen.kinds import KINDS

SAMPLES = 32
FIRST_SEED, SEEDS = 1000, 20
"""Lower seeds are for work on the solver, so that these stay unseen."""


def measure(kind, seed):
    """A cost is infinite if there is no plan. Both are of IPOPT's transcription."""
    theirs = Transcribed(kind, seed)
    try:
        result = sbto.solve(problem(kind, seed), samples=SAMPLES)
    except sbto.ProblemError as error:
        return {"ipopt": theirs.ipopt(), "ours": math.inf, "error": str(error)}
    best = (part[result.best] for part in (result.states, result.controls, result.parameters))
    ours = theirs.cost_of(*best) if result.feasible[result.best] else math.inf
    return {"ipopt": theirs.ipopt(), "ours": ours, "converged": bool(result.converged[result.best])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many of each kind")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "first_seed")
    warnings.simplefilter("ignore")
    results = Results("unseen", arguments.results)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    keys = [{"kind": kind, "seed": seed} for seed in seeds for kind in arguments.kinds]
    for key in missing(results, arguments.again, keys):
        results.add(**key, **measure(**key))


if __name__ == "__main__":
    main()
