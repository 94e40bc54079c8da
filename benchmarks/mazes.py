"""The maze's default settings on maps that they were not tuned on."""

import argparse
import warnings
from dataclasses import asdict

import numpy as np

import sbto_dist as sbto
from benchmarks.common import task
from benchmarks.results import Results, add_options, missing
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.tasks.maze_map import write_map
from tests.support import PILLARS, pillar_shares

SHAPE, DISTANCE, LOOPS = (9, 12), 15, 3


def random_map(rng):
    """Corridors one cell wide, with dead ends and a few loops. As on the large map, the shortest way
    from corner to corner is the city-block distance."""
    while True:
        walls, loops = np.ones(SHAPE, bool), 0
        walls[1, 1] = False
        for row_, column in rng.integers(1, np.subtract(SHAPE, 1), (1500, 2)):
            free = ~walls[row_ - 1 : row_ + 2, column - 1 : column + 2]
            sides = np.array([free[0, 1], free[1, 2], free[2, 1], free[1, 0]])
            corners = np.array([free[0, 2], free[2, 2], free[2, 0], free[0, 0]])
            # A free corner needs exactly one free side beside it: two make a room, and none a crack.
            narrow = not (corners & (sides == np.roll(sides, -1))).any()
            if not free[1, 1] and narrow and 1 <= sides.sum() <= 1 + (loops < LOOPS):
                walls[row_, column], loops = False, loops + sides.sum() - 1
        reached = np.zeros(SHAPE, bool)
        reached[1, 1] = True
        for _ in range(DISTANCE):
            reached = (np.roll(reached, 1, 0) | np.roll(reached, 1, 1)) & ~walls
        if reached[-2, -2]:
            return write_map(walls)


def solve(seed, **options):
    problem, config = task("maze", seed=seed, task=options)
    with warnings.catch_warnings(action="ignore"):
        result = sbto.solve(problem, config=asdict(config))
    return result, result.feasible & clear_of_obstacles(config.task, result.states)


def measure(seed):
    result, good = solve(seed, map=random_map(np.random.default_rng(seed)))
    pillars, clear = solve(seed, map=PILLARS)
    return {
        "epochs": result.diagnostics["epochs"],
        "good": float(good.mean()),
        "best": float(result.costs[good].min(initial=np.inf)),
        "pillar_epochs": pillars.diagnostics["epochs"],
        "pillar_shares": pillar_shares(pillars.states[clear]).tolist(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    add_options(parser)
    arguments = parser.parse_args()
    results = Results("mazes", arguments.results)
    for key in missing(results, arguments.again, [{"seed": seed} for seed in arguments.seeds]):
        results.add(**key, **measure(key["seed"]))


if __name__ == "__main__":
    main()
