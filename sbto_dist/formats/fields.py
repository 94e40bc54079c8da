"""Accounting for every field of a file: it is read, known not to matter, or refused by name.

A format's table has a rule for each field. A rule that is itself a table is for the fields within.
"""

import difflib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from sbto_dist.errors import InputError

READ = "read"
"""The reader honours it."""
OTHERS = "*"
"""As a key: other programs add fields here. One that is not known, and is like no known one, gets a warning."""
ALIKE = 0.7
"""Of two names, by difflib's ratio, if one is taken for a slip of the other."""


class Harmless(NamedTuple):
    """It changes no plan."""

    reason: str
    within: "Table | None" = None
    """Its own fields, if a slip among them is to be refused."""


class Refused(NamedTuple):
    """Unless it is empty or zero."""

    advice: str


Table = Mapping[str, Any]


class FileField(Protocol):
    @property
    def value(self) -> Any: ...

    def fields(self) -> Iterable[tuple[str, "FileField"]]: ...

    def wrong(self, how: str) -> InputError: ...


def read(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, READ)


def harmless(reason: str, *names: str) -> dict[str, Any]:
    return dict.fromkeys(names, Harmless(reason))


def account(entry: FileField, table: Table, strangers: dict[str, FileField] | None = None) -> None:
    """Raises `InputError` for a field that is refused or misspelt."""
    own = {} if strangers is None else strangers
    for key, field in entry.fields():
        rule = table.get(key)
        if rule is None and not _is_foreign(key, table):
            raise field.wrong(f"is not a known field{nearest(key, table.keys() - {OTHERS})}")
        if rule is None:
            own.setdefault(key, field)
        elif isinstance(rule, Refused) and field.value:
            raise field.wrong(f"is not supported: {rule.advice}")
        elif isinstance(within := rule.within if isinstance(rule, Harmless) else rule, Mapping):
            account(field, within, own)
    for field in own.values() if strangers is None else ():
        caution(field, "is no part of the format, and is not read")


def caution(field: FileField, what: str) -> None:
    warnings.warn(str(field.wrong(what)), stacklevel=2)


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    found = difflib.get_close_matches(name, sorted(known), 1, cutoff=0.0)
    return f"; the nearest is {found[0]!r}" if found else ""


def _is_foreign(key: str, table: Table) -> bool:
    bare = [name.strip("<>").lower() for name in table]
    return OTHERS in table and not difflib.get_close_matches(key.strip("<>").lower(), bare, 1, ALIKE)
