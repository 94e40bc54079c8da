"""Maze layouts. The two named ones are OGBench's (Park et al., 2025)."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbto_dist import ProblemError
from sbto_dist.runs.tables import declared_separator, plain
from sbto_dist.runs.text import read_text

WALLS, FLOORS = "#1", ".0"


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
    """Which cells are walls. `given` is a name, the rows themselves on several lines, or a file of them."""
    if given.lower() in NAMED:
        return _parse(NAMED[given.lower()].rows, given)
    if "\n" in given:
        return _parse(given, "task.map")
    path = Path(given).expanduser()
    if not path.is_file():
        raise ProblemError(f"task.map is {given!r}, which is not {', '.join(NAMED)} or a file")
    return _parse(read_text(path), given)


def write_map(walls: np.ndarray) -> str:
    return "".join("".join("#" if wall else "." for wall in row) + "\n" for row in walls)


def _parse(text: str, origin: str) -> np.ndarray:
    rows: list[list[bool]] = []
    separator, text = declared_separator(text)
    for number, line in enumerate(text.splitlines(), 1):
        line = plain(line).replace(separator or ";", ";")
        # With another separator, a comma is a decimal one.
        if re.search(r"[;\t|]", line):
            line = re.sub(r"(?<=\d),(?=0+(?![,\d]))", ".", line)
        words = re.findall(r'[^\s,;|"]+', line)
        if not rows and _is_title(words):
            continue
        # Spreadsheets and NumPy write 1 as 1.0 or 1.0e+00, and that point is no floor cell.
        if len(words) > 1 and all(re.fullmatch(r"[01](\.0*)?([eE][+-]?0+)?", word) for word in words):
            words = [word[0] for word in words]
        cells = "".join(words)
        for column, cell in enumerate(cells, 1):
            if cell not in WALLS + FLOORS:
                raise ProblemError(
                    f"{origin}, line {number}, cell {column}: {cell!r} is neither a wall (# or 1) nor floor (. or 0)"
                )
        if cells and rows and len(cells) != len(rows[0]):
            raise ProblemError(
                f"{origin}, line {number}: {len(cells)} cells, but the first row has {len(rows[0])}"
            )
        if cells:
            rows.append([cell in WALLS for cell in cells])
    if not rows:
        raise ProblemError(f"{origin}: the map is empty")
    return np.array(rows)


def _is_title(words: list[str]) -> bool:
    """At least half of it is real words. A first row with a slip in it is not, and is refused like any other."""
    words = words[1:] if words[:1] == ["#"] else words
    real = [word for word in words if re.search(r"[^\W\d_]{2}", word) and not re.search(r"#|\.\.", word)]
    return 2 * len(real) >= len(words) > 0
