"""Reading a table of text, however a spreadsheet or a person saved it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator

from sbto_dist.errors import InputError

SEPARATORS = (",", ";", "\t", "|", " ")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose mark may as well part the thousands."""


def declared_separator(text: str) -> tuple[str | None, str]:
    """That of a first line such as `sep=;`, if there is one; and the text with that line left blank."""
    found = re.match(r'\s*"?sep=(\\t|.)"?[,;\t ]*(?=\n|$)', text, re.IGNORECASE)
    if not found:
        return None, text
    return found[1].replace("\\t", "\t"), "\n" * found[0].count("\n") + text[found.end() :]


def rows(text: str, separator: str, origin: str) -> Iterator[tuple[int, list[str]]]:
    """The line on which each row that is not empty begins, and its cells, trimmed."""
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if any(cells := [plain(cell) for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{origin}, line {line}: {error}. Is a quotation mark left open?") from None


def plain(cell: str) -> str:
    """Without invisible characters, typographic signs, and the marks by which a spreadsheet keeps a cell as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
        cell = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell.strip()).strip()


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some number among the cells shows beyond doubt."""
    numbers = (cell for cell in cells if NUMBER.fullmatch(cell.replace(",", ".")))
    telling = (cell for cell in numbers if not GROUPED.fullmatch(cell))
    return {mark for cell in telling for mark in ".," if mark in cell}


def number(cell: str, marks: set[str]) -> float:
    """`marks` are the table's decimal marks. Raises `ValueError` with the reason."""
    if not NUMBER.fullmatch(written := cell.replace(",", ".")):
        raise ValueError(f"is {cell!r}, which is not a finite number" if cell else "is empty")
    if GROUPED.fullmatch(cell) and (marks or {"."}) != {cell[-4]}:
        raise ValueError(
            f"is {cell!r}, whose {cell[-4]!r} may mark decimals or thousands; write {cell}0 or {cell[:-4]}{cell[-3:]}"
        )
    if abs(value := float(written)) == float("inf"):
        raise ValueError(f"is {cell!r}, which is not a finite number")
    return value
