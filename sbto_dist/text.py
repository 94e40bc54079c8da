"""Reading a small text or YAML file, however an editor saved it."""

import codecs
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from sbto_dist.errors import InputError

LARGEST_FILE, LARGEST_NUMBER = 1_000_000, 1e30
DEEPEST, MOST_VALUES = 50, 1_000_000
"""Of YAML's nesting, and of the values that its aliases may stand for."""
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_text(path: Path, largest: int = LARGEST_FILE) -> str:
    """The text with plain line ends. UTF-8 and UTF-16 are recognised; anything else is read as Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > largest:
        raise InputError(f"{path} is larger than the limit of {largest:,} bytes")
    encodings = [encoding for mark, encoding in MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252")


class _Loader(yaml.SafeLoader):
    """Builds plain data only, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key '{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        # A few lines of aliases can stand for gigabytes, and no setting needs one.
        if self.check_event(yaml.AliasEvent):
            raise yaml.MarkedYAMLError(
                problem="aliases are not supported", problem_mark=self.peek_event().start_mark
            )
        return super().compose_node(parent, index)


class _MessageLoader(_Loader):
    """Python's own YAML writer gives an alias for each value that comes again, so these are let through, to a limit."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth, self._values, self._sizes = 0, 0, dict[int, int]()

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, before, self._depth = self.peek_event().start_mark, self._values, self._depth + 1
        if self._depth > DEEPEST or before > MOST_VALUES:
            problem = f"it nests deeper than {DEEPEST}, or has more than {MOST_VALUES:,} values"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
        node = yaml.SafeLoader.compose_node(self, parent, index)
        self._depth = self._depth - 1
        self._values = before + self._sizes.setdefault(id(node), self._values - before + 1)
        return node


def parse_yaml(text: str, origin: str, loader: type[_Loader] = _Loader) -> Any:
    try:
        return yaml.load("\n".join(line.rstrip() for line in text.split("\n")), loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{origin} is not YAML: {str(error).partition(chr(10))[0]}") from None


@dataclass(frozen=True)
class Entry:
    """A value in a YAML file that another program wrote. Its errors name the file and the field."""

    value: Any
    path: Path
    field: str = ""

    @classmethod
    def of(cls, path: Path, largest: int = LARGEST_FILE) -> "Entry":
        """`rostopic echo` ends a message with three dashes."""
        text = read_text(path, largest).rstrip().removesuffix("\n---")
        return cls(parse_yaml(text, str(path), _MessageLoader), path)

    def wrong(self, how: str) -> InputError:
        return InputError(f"{self.path}: {self.field or 'the file'} {how}")

    def __getitem__(self, key: Any) -> Any:
        if (found := self.get(key, None)).value is None:
            raise found.wrong("is missing")
        return found

    def get(self, key: str, otherwise: Any) -> "Entry":
        if not isinstance(self.value, dict):
            raise self.wrong(f"must have named fields, such as {key}")
        value = self.value.get(key)
        return Entry(otherwise if value is None else value, self.path, f"{self.field}.{key}".lstrip("."))

    def fields(self) -> Iterator[tuple[str, "Entry"]]:
        """Its own, or those of each item of a list."""
        if isinstance(self.value, dict):
            yield from ((str(key), self.get(key, None)) for key in self.value)
        for item in self.items() if isinstance(self.value, list) else ():
            yield from item.fields()

    def items(self) -> list["Entry"]:
        if not isinstance(self.value, list):
            raise self.wrong("must be a list")
        return [type(self)(value, self.path, f"{self.field}[{i}]") for i, value in enumerate(self.value)]

    def text(self) -> str:
        if isinstance(self.value, dict | list):
            raise self.wrong("must be a name")
        return str(self.value)

    def flag(self) -> bool:
        return self.value if isinstance(self.value, bool) else bool(self.number())

    def number(self) -> float:
        """YAML takes 5e-2 for text."""
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(self.value, bool) and abs(number := float(self.value)) < LARGEST_NUMBER:
                return number
        raise self.wrong(f"must be a finite number, not {self.value!r:.40}")

    def numbers(self, count: int, names: str = "") -> np.ndarray:
        """From a list, or from fields with these letters."""
        entries = [self[name] for name in names] if names and isinstance(self.value, dict) else self.items()
        if len(entries) != count:
            raise self.wrong(f"must list {count} numbers, not {len(entries)}")
        return np.array([entry.number() for entry in entries])
