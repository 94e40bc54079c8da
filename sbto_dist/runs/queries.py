"""A CSV of queries."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.runs import tables
from sbto_dist.text import read_text

LARGEST_FILE = 10_000_000
"""In bytes. Reading takes 10 times as much memory for full-length numbers, and 35 times for the shortest cells."""
MOST_QUERIES = 100_000
"""Every answer is held until the output is written, at 4 kB or more each."""
MOST_TITLE_ROWS = 50


class Row(NamedTuple):
    line: int
    values: np.ndarray | str
    """Or what is wrong with them."""


class _Header(NamedTuple):
    line: int
    separator: str
    cells: list[str]


def read_queries(path: Path, columns: Sequence[str]) -> list[Row]:
    """The header may have other columns too, in any order and letter case, and may follow a title."""
    declared, text = tables.declared_separator(read_text(path, LARGEST_FILE))
    # Two values whose names differ only in case can be told apart by nothing else.
    key = str if len({*map(_key, columns)}) < len(columns) else _key
    header = _find_header(text, [declared] if declared else tables.SEPARATORS, columns, key, path)
    names = [*map(key, header.cells)]
    for column in columns:
        if (count := names.count(key(column))) != 1:
            raise InputError(
                f"{path}, line {header.line}: the header has {count or 'no'} columns named {column}"
            )
    places = [names.index(key(column)) for column in columns]
    body = list(itertools.islice(_body(text, header, places, key, path), MOST_QUERIES + 1))
    if not body:
        raise InputError(f"{path} has a header, but no query")
    if len(body) > MOST_QUERIES:
        raise InputError(f"{path} has more than the limit of {MOST_QUERIES:,} queries; split it")
    marks = tables.decimal_marks(cell for _, cells in body if not isinstance(cells, str) for cell in cells)
    return [
        Row(line, cells if isinstance(cells, str) else _values(cells, columns, marks)) for line, cells in body
    ]


def _find_header(
    text: str, separators: Sequence[str], columns: Sequence[str], key: Callable[[str], str], path: Path
) -> _Header:
    """The earliest row that names the most columns. Text may well be malformed under a wrong separator."""
    keys, faults = {*map(key, columns)}, []
    best, rank = None, (0, 0)
    for separator in separators:
        try:
            for line, cells in itertools.islice(tables.rows(text, separator, str(path)), MOST_TITLE_ROWS):
                if (own := (len(keys.intersection(map(key, cells))), -line)) > rank:
                    best, rank = _Header(line, separator, cells), own
        except InputError as fault:
            faults.append(str(fault))
    if best is None:
        raise InputError(
            "; ".join([f"{path} has no header that names the columns {', '.join(columns)}", *faults[:1]])
        )
    return best


def _body(
    text: str, header: _Header, places: list[int], key: Callable[[str], str], path: Path
) -> Iterator[tuple[int, list[str] | str]]:
    """Each query's line, and its cells at these places or what is wrong with it."""
    width = max(place for place, name in enumerate(header.cells) if name) + 1
    names = [key(header.cells[place]) for place in places]
    for line, cells in tables.rows(text, header.separator, str(path)):
        if _swallows_a_query(cells, header.separator, places):
            raise InputError(
                f"{path}, line {line}: {tables.LEFT_OPEN}, and takes in the query on a later line"
            )
        own = _at(cells, places)
        repeats_header = all(key(cell) == name for cell, name in zip(own, names, strict=True))
        if line <= header.line or repeats_header or tables.is_comment(cells, width):
            continue
        if any(cells[width:]):
            hint = "; a decimal comma needs quotation marks here" * (header.separator == ",")
            yield line, f"it has more cells than the header's {width}{hint}"
        else:
            yield line, own


def _swallows_a_query(cells: list[str], separator: str, places: list[int]) -> bool:
    """A stray quotation mark that a later one happens to close makes a well-formed cell of the rows between them."""
    if not any("\n" in cell for cell in cells):
        return False
    lines = separator.join(cells).split("\n")
    parts = (_at(line.split(None if separator == " " else separator), places) for line in lines)
    return (
        sum(
            all(tables.NUMBER.fullmatch(tables.plain(cell).replace(",", ".")) for cell in own)
            for own in parts
        )
        > 1
    )


def _at(cells: list[str], places: list[int]) -> list[str]:
    return [cells[place] if place < len(cells) else "" for place in places]


def _values(cells: list[str], columns: Sequence[str], marks: set[str]) -> np.ndarray | str:
    numbers = []
    for column, cell in zip(columns, cells, strict=True):
        try:
            numbers.append(tables.number(cell, marks))
        except ValueError as error:
            return f"{column} {error}"
    return np.array(numbers)


def _key(name: str) -> str:
    # A letter at a time, since sorting a long run of accents takes quadratic time.
    letters = name if name.isascii() else "".join(unicodedata.normalize("NFKD", letter) for letter in name)
    return re.sub(r"[\W_]+", "_", letters.casefold()).strip("_")
