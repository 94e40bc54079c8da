"""Reading a table of text, however a spreadsheet or a person saved it."""

import csv
import io
import itertools
import re
import reprlib
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache

from sbto_dist.errors import InputError

LEFT_OPEN = "a quotation mark is left open"
SEPARATORS = (",", ";", "\t", "|", " ")
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
"""It can match a run of digits in one way only, so a long cell takes linear time."""
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose mark may as well part the thousands."""
SAME_SIGN = ("<wide>", "<narrow>", "<small>", "<noBreak>")
"""Unicode's forms that differ from the plain sign in looks alone. A raised or circled digit means something else."""


def declared_separator(text: str) -> tuple[str | None, str]:
    """That of a first line such as `sep=;`, if there is one; and the text with that line left blank."""
    found = re.match(r'\s*"?sep=(\\t|.)"?[,;\t ]*(?=\n|$)', text, re.IGNORECASE)
    if not found:
        return None, text
    return found[1].replace("\\t", "\t"), "\n" * found[0].count("\n") + text[found.end() :]


def rows(text: str, separator: str, origin: str) -> Iterator[tuple[int, list[str]]]:
    """The line on which each row that is not empty begins, and its cells, trimmed."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        # The empty line at the end lets a quotation mark that is open on the last row run on, like any other.
        for line in itertools.chain(io.StringIO(text), ["\n"]):
            taken.append(line)
            yield line

    line = 1
    try:
        for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1 and not _is_closed("".join(taken), separator):
                raise InputError(f"{origin}, line {line}: {LEFT_OPEN}")
            if any(cells := [*map(plain, row)]):
                yield line, cells
            line += len(taken)
            taken.clear()
    except csv.Error:
        cause = f"a cell has more than {csv.field_size_limit():,} characters"
        raise InputError(f"{origin}, line {line}: {cause}" + f", or {LEFT_OPEN}" * (len(taken) > 1)) from None


def _is_closed(row: str, separator: str) -> bool:
    """Whether each quoted cell ends at its closing mark. One left open ends nowhere, or where a later one begins."""
    unpadded = re.sub(r'" +', '" ' if separator == " " else '"', row)
    try:
        list(csv.reader(io.StringIO(unpadded), delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def plain(cell: str) -> str:
    """Without invisible characters, typographic signs, and the marks by which a spreadsheet keeps a cell as text."""
    if not cell.isascii():
        cell = "".join(map(_plain_letter, cell))
    if (cell := cell.strip()).startswith(("=", "'")):
        return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell).strip()
    return cell


@lru_cache(maxsize=4096)
def _plain_letter(letter: str) -> str:
    if unicodedata.category(letter) == "Cf":
        return ""
    if letter.isspace() or unicodedata.decomposition(letter).startswith(SAME_SIGN):
        letter = unicodedata.normalize("NFKC", letter)
    return "-" if letter in "\N{MINUS SIGN}\N{EN DASH}" else letter


def is_comment(cells: list[str], columns: int) -> bool:
    """Whether this row of a table with so many columns is a lone cell that begins with #, and is not a lost value.

    A spreadsheet's errors, such as #N/A or #WERT!, are one word in capitals, whatever its language. It also fills a
    cell with # if the number does not fit.
    """
    first = cells[0]
    if not first.startswith("#") or any(cells[1:]):
        return False
    if not first.strip("#"):
        return first == "#" or len(cells) < columns
    return " " in first or not (first.isupper() or "/" in first)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some number among the cells shows beyond doubt."""
    numbers = (cell for cell in cells if NUMBER.fullmatch(cell.replace(",", ".")))
    telling = (cell for cell in numbers if not GROUPED.fullmatch(cell))
    return {mark for cell in telling for mark in ".," if mark in cell}


def number(cell: str, marks: set[str]) -> float:
    """`marks` are the table's decimal marks. Raises `ValueError` with the reason."""
    if not NUMBER.fullmatch(written := cell.replace(",", ".")):
        raise ValueError(f"is {reprlib.repr(cell)}, which is not a finite number" if cell else "is empty")
    if GROUPED.fullmatch(cell) and (marks or {"."}) != {cell[-4]}:
        raise ValueError(
            f"is {cell!r}, whose {cell[-4]!r} may mark decimals or thousands; write {cell}0 or {cell[:-4]}{cell[-3:]}"
        )
    if abs(value := float(written)) == float("inf"):
        raise ValueError(f"is {reprlib.repr(cell)}, which is not a finite number")
    return value
