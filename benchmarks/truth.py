"""Random stiff, oscillating and free-time problems, solved with no integrator given and replayed in SciPy."""

import argparse

import sbto_dist as sbto
from benchmarks.results import Results, add_options, keep_apart, missing
from tests.random_odes import KINDS, judged


def measure(seed):
    try:
        return judged(seed)
    except sbto.ProblemError as error:
        return {"refused": str(error)[:200]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=2000, help="for a trial")
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument(
        "--share", type=int, nargs=2, default=(0, 1), help="I N: every Nth problem, from the Ith"
    )
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "first_seed")
    results, (first, every) = Results("truth", arguments.results), arguments.share
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)[first::every]
    for key in missing(results, arguments.again, [{"seed": seed} for seed in seeds]):
        results.add(**key, kind=KINDS[key["seed"] % len(KINDS)].__name__, **measure(key["seed"]))


if __name__ == "__main__":
    main()
