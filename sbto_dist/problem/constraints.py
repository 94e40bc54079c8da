"""The four kinds of hard constraint. Each function returns a scalar or a vector."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True, eq=False)
class PathConstraint:
    fn: Callable[..., Any]
    at: int | Iterable[int] | None = None
    name: str | None = None
    strict: ClassVar[bool]

    def __post_init__(self) -> None:
        if isinstance(self.at, Iterable) and getattr(self.at, "ndim", 1) > 0:
            # A generator could be read only once.
            object.__setattr__(self, "at", tuple(self.at))


@dataclass(frozen=True, eq=False)
class TerminalConstraint:
    fn: Callable[..., Any]
    name: str | None = None
    strict: ClassVar[bool]


class Equality(PathConstraint):
    """`fn(x, u, t) = 0` at the steps in `at` (default: all of 0 to T - 1)."""

    strict = False


class Inequality(PathConstraint):
    """`fn(x, u, t) < 0` at the steps in `at` (default: all of 0 to T - 1)."""

    strict = True


class TerminalEquality(TerminalConstraint):
    """`fn(x) = 0` at the final state."""

    strict = False


class TerminalInequality(TerminalConstraint):
    """`fn(x) < 0` at the final state."""

    strict = True


Constraint = PathConstraint | TerminalConstraint
