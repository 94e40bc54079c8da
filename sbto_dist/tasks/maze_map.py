"""Maze layouts. The two named ones are OGBench's (Park et al., 2025)."""

from typing import NamedTuple

import numpy as np

from sbto_dist import ProblemError


class NamedMap(NamedTuple):
    rows: str
    goal: tuple[float, float]
    length: float
    horizon: int


NAMED = {
    "medium": NamedMap(
        "########\n#..##..#\n#..#...#\n##...###\n#..#...#\n#.#..#.#\n#...#..#\n########", (6, 6), 10, 64
    ),
    "large": NamedMap(
        "############\n#....#.....#\n#.##.#.#.#.#\n#......#...#\n#.####.###.#\n"
        "#..#.#.....#\n##.#.#.#.###\n#..#...#...#\n############",
        (7, 10),
        15,
        96,
    ),
}


def read_map(given: str) -> np.ndarray:
    """Which cells are walls. `given` is a name, or rows of # for a wall and . for floor."""
    rows = (NAMED[given.lower()].rows if given.lower() in NAMED else given).strip().splitlines()
    if {*"".join(rows)} - {*"#."} or len({*map(len, rows)}) != 1:
        raise ProblemError(
            f"map is {given!r}, which is not {', '.join(NAMED)} or equal rows of # and . alone"
        )
    return np.array([[cell == "#" for cell in row] for row in rows])
