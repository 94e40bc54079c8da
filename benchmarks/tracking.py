"""Tracking controllers with no weights given, on plants with other masses, noise and a delay."""

import argparse

import sbto_dist as sbto
from benchmarks.common import timed
from benchmarks.results import Results, add_options, missing
from tests import plants

EPISODES = 100
PLANTS = {
    "cart-pole": (plants.swing_up, plants.swing_up_loop, plants.balanced),
    "quadrotor with a hanging load": (plants.delivery, plants.delivery_loop, plants.delivered),
}


def measure(build, loop, succeeded, seed):
    result = sbto.solve(problem := build(), samples=8, epochs=0)
    untold, (seconds, told) = result.controller(), timed(result.controller, delay=1)
    counts = {
        name: int(succeeded(sbto.evaluate(controller, loop(), EPISODES, 3 * problem.horizon, seed)).sum())
        for name, controller in (("told", told), ("untold", untold))
    }
    return counts | {"episodes": EPISODES, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("tracking", arguments.results)
    for key in missing(results, arguments.again, [{"plant": name} for name in PLANTS]):
        results.add(**key, **measure(*PLANTS[key["plant"]], arguments.seed))


if __name__ == "__main__":
    main()
