"""The maze's default settings on maps that they were not tuned on."""

import argparse
import warnings
from dataclasses import asdict

import numpy as np

import sbto_dist as sbto
from actors.process import use_compilation_cache
from benchmarks.common import row, task
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.tasks.maze_map import write_map
from tests.support import PILLARS, pillar_shares

SHAPE, WALL_SHARE, DISTANCE = (9, 12), 0.4, 15


def random_map(rng):
    """Of the large map's size and share of walls, with a way from corner to corner as short as its own."""
    while True:
        walls = np.pad(rng.random(np.subtract(SHAPE, 2)) < WALL_SHARE, 1, constant_values=True)
        reached = np.zeros(SHAPE, bool)
        reached[1, 1] = not walls[1, 1]
        for _ in range(DISTANCE):
            reached = (np.roll(reached, 1, 0) | np.roll(reached, 1, 1)) & ~walls
        if reached[-2, -2]:
            return write_map(walls)


def solve(seed, **options):
    problem, config = task("maze", seed=seed, task=options)
    with warnings.catch_warnings(action="ignore"):
        result = sbto.solve(problem, config=asdict(config))
    return result, result.feasible & clear_of_obstacles(config.task, result.states)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    use_compilation_cache()
    row("seed", "random map: good", "best cost", "pillars: shares of the six routes", "largest mirror gap")
    for seed in parser.parse_args().seeds:
        result, good = solve(seed, map=random_map(np.random.default_rng(seed)))
        pillars, clear = solve(seed, map=PILLARS)
        shares = pillar_shares(pillars.states[clear])
        listed, gap = " ".join(f"{share:.0%}" for share in shares), np.abs(shares - shares[::-1]).max()
        row(seed, f"{good.mean():.0%}", float(result.costs[result.best]), listed, f"{gap:.0%}")


if __name__ == "__main__":
    main()
