"""The files that built-in tasks read. A run's config keeps their content, in a plain form."""

import re
from pathlib import Path
from typing import Any

from sbto_dist.errors import ProblemError
from sbto_dist.runs import tables
from sbto_dist.runs.tables import declared_separator, plain
from sbto_dist.tasks.maze_map import NAMED
from sbto_dist.text import parse_yaml, read_text

WALLS, FLOORS = "#1", ".0"


def with_files_read(task: dict[str, Any]) -> dict[str, Any]:
    """The task's keys. A map, a scene or a track is given as the name of a file, or as its text on several lines."""
    if isinstance(given := task.get("map"), str) and given.lower() not in NAMED:
        missing = f"task.map is {given!r}, which is not {', '.join(NAMED)} or a file"
        task = task | {"map": parse_map(*_text(given, "task.map", missing))}
    if isinstance(given := task.get("scene"), str):
        from sbto_dist.tasks.dynobench_scene import world_of

        named = f"{given!r} is no file" if given else "it is missing"
        missing = f"task.scene must name one of Dynobench's scene files, but {named}"
        text, origin = _text(given, "task.scene", missing)
        task = task | {"scene": world_of(parse_yaml(text, origin), origin).text}
    if isinstance(given := task.get("track"), str) and given.lower() != "split-s":
        missing = f"task.track is {given!r}, which is not split-s or a file"
        task = task | {"track": parse_track(*_text(given, "task.track", missing))}
    return task


def _text(given: str, key: str, missing: str) -> tuple[str, str]:
    """And what to call it in an error."""
    if "\n" in given:
        return given, key
    if not (path := Path(given).expanduser()).is_file():
        raise ProblemError(missing)
    return read_text(path), given


def parse_track(text: str, origin: str) -> str:
    """Three plain numbers on each line. The file may have a header, comments, and any usual separator."""
    declared, text = declared_separator(text)
    readings = (
        [
            (line, [*filter(None, cells)])
            for line, cells in tables.rows(text, mark, origin)
            if not _is_note(cells)
        ]
        for mark in ([declared] if declared else tables.SEPARATORS[::-1])
    )
    table = max(
        readings, key=lambda lines: sum(len(cells) == 3 and all(map(_is_number, cells)) for _, cells in lines)
    )
    if table and not any(map(_is_number, table[0][1])):
        if [name[0].lower() for name in table[0][1]] != ["x", "y", "z"] and len(table[0][1]) > 1:
            raise ProblemError(f"{origin}, line {table[0][0]}: the columns must be x, y and z, in that order")
        table = table[1:]
    marks, lines = tables.decimal_marks(cell for _, cells in table for cell in cells), []
    for line, cells in table:
        if len(cells) != 3:
            raise ProblemError(f"{origin}, line {line}: a point has 3 numbers, not {len(cells)}")
        try:
            lines.append(" ".join(repr(tables.number(cell, marks)) for cell in cells))
        except ValueError as reason:
            raise ProblemError(f"{origin}, line {line}: a coordinate {reason}") from None
    if len(lines) < 2:
        raise ProblemError(f"{origin}: a track needs a start and a finish, each on a line of its own")
    return "".join(f"{line}\n" for line in lines)


def _is_note(cells: list[str]) -> bool:
    """A spreadsheet's error, such as #N/A, is a lost value."""
    return cells[0] == "#" or tables.is_comment(cells[:1], 3)


def _is_number(cell: str) -> bool:
    return bool(tables.NUMBER.fullmatch(cell.replace(",", ".")))


def parse_map(text: str, origin: str) -> str:
    """The rows of a maze, as # for a wall and . for floor, however a spreadsheet or a person saved them."""
    rows: list[str] = []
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
            rows.append("".join("#" if cell in WALLS else "." for cell in cells))
    if not rows:
        raise ProblemError(f"{origin}: the map is empty")
    return "".join(f"{row}\n" for row in rows)


def _is_title(words: list[str]) -> bool:
    """At least half of it is real words. A first row with a slip in it is not, and is refused like any other."""
    words = words[1:] if words[:1] == ["#"] else words
    real = [word for word in words if re.search(r"[^\W\d_]{2}", word) and not re.search(r"#|\.\.", word)]
    return 2 * len(real) >= len(words) > 0
