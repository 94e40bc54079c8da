"""The maze's default settings on maps that they were not tuned on, against the shortest ways by the cells."""

import argparse
import itertools
import warnings
from dataclasses import asdict, replace

import numpy as np

import sbto_dist as sbto
from benchmarks.common import task, timed
from benchmarks.results import Results, add_options, missing
from benchmarks.verdict import clear_of_obstacles
from sbto_dist.tasks.maze_map import read_map
from sbto_dist.tasks.maze_walls import grid_distances
from sbto_dist.transcription.plans import Plans
from tests.support import PILLARS, pillar_shares

MAPS = 20
SMALLEST, LARGEST = (7, 7), (9, 12)
MOST_WAYS = 32
SIDES = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])


def corridors(rng, loops):
    """One cell wide, with dead ends."""
    shape = rng.integers(SMALLEST, np.add(LARGEST, 1))
    walls = np.ones(shape, bool)
    walls[1, 1] = False
    for row, column in rng.integers(1, shape - 1, (1500, 2)):
        free = ~walls[row - 1 : row + 2, column - 1 : column + 2]
        sides = np.array([free[0, 1], free[1, 2], free[2, 1], free[1, 0]])
        corners = np.array([free[0, 2], free[2, 2], free[2, 0], free[0, 0]])
        # A free corner needs exactly one free side beside it: two make a room, and none a crack.
        narrow = not (corners & (sides == np.roll(sides, -1))).any()
        if not free[1, 1] and narrow and 1 <= sides.sum() <= 1 + (loops > 0):
            walls[row, column], loops = False, loops - sides.sum() + 1
    return walls


def random_maze(number):
    """The task's keys. In an odd one, which winds, the goal is just behind a wall, and as far as any such by the
    corridors. An even one has loops, and goes from the first free cell to the last."""
    rng, winding = np.random.default_rng(number), number % 2
    while True:
        walls = corridors(rng, 0 if winding else 3)
        free = [tuple(cell) for cell in np.argwhere(~walls).tolist()]
        pairs = [(a, b) for a in free for b in free if sorted(np.abs(np.subtract(a, b))) == [0, 2]]
        start, goal = max(
            pairs if winding else [(free[0], free[-1])], key=lambda p: grid_distances(walls, p[1])[p[0]]
        )
        if grid_distances(walls, goal)[start] >= 8:
            rows = "".join("".join(row) + "\n" for row in np.where(walls, "#", "."))
            return {"map": rows, "start": start, "goal": goal}


def shortest_ways(distances, cell):
    if not distances[cell]:
        yield [cell]
    for neighbour in map(tuple, cell + SIDES):
        if distances[neighbour] < distances[cell]:
            yield from ([cell, *rest] for rest in shortest_ways(distances, neighbour))


def reference_cost(problem, keys):
    distances = grid_distances(read_map(keys["map"]), keys["goal"])
    ways = np.array([*itertools.islice(shortest_ways(distances, tuple(keys["start"])), MOST_WAYS)], float)
    plans = Plans(ways, np.diff(ways, axis=1), ways[:, 0, :0]).resampled(problem.horizon)
    zeros = np.zeros(len(ways))
    guesses = sbto.Result(plans.states, plans.controls, zeros, zeros, zeros == 0, zeros, 0)
    return float(
        np.min((polished := sbto.polish(problem, guesses, range(len(ways)))).costs[polished.feasible])
    )


def solve(seed, keys):
    problem, config = task("maze", quick=True, seed=seed, task=keys)
    # The scene would tell the solver which routes are clear.
    result = sbto.solve(replace(problem, scene=None), config=asdict(config))
    return problem, result, result.feasible & clear_of_obstacles(config.task, result.states)


def measure(number, walls):
    keys = random_maze(number) | {"walls": walls}
    seconds, (problem, result, clear) = timed(solve, number, keys)
    return {
        "winding": bool(number % 2),
        "seconds": seconds,
        "best": float(result.costs[result.best]),
        "reference": reference_cost(problem, keys),
        "feasible": float(result.feasible.mean()),
        "clear": float(clear.mean()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=int, nargs="+", default=range(MAPS), help="tune on others than these")
    parser.add_argument("--walls", nargs="+", default=["soft", "hard"])
    parser.add_argument("--seeds", type=int, nargs="*", default=range(3), help="of the pillars")
    add_options(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    mazes, pillars = (Results(name, arguments.results) for name in ("mazes", "pillars"))
    keys = [{"map": number, "walls": walls} for walls in arguments.walls for number in arguments.maps]
    for key in missing(mazes, arguments.again, keys):
        mazes.add(**key, **measure(key["map"], key["walls"]))
    for key in missing(
        pillars, arguments.again, [{"seed": seed} for seed in arguments.seeds if "soft" in arguments.walls]
    ):
        _, result, clear = solve(key["seed"], {"map": PILLARS})
        pillars.add(**key, shares=pillar_shares(result.states[clear]).tolist())


if __name__ == "__main__":
    main()
