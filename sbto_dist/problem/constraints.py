"""The kinds of hard constraint. Each function returns a scalar or a vector."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from sbto_dist import checks
from sbto_dist.errors import ProblemError

MOST_BETWEEN = 100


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


@dataclass(frozen=True, eq=False)
class Inequality(PathConstraint):
    """`fn(x, u, t) < 0` at the steps in `at` (default: all of 0 to T - 1).

    Where the start, the goal or the dynamics force it to be zero, that is feasible too. It also holds
    at `between` evenly spaced points on the straight line from each of those states to the next.
    """

    between: int = 0
    strict = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "between", checks.whole("between", self.between, 0, MOST_BETWEEN))


@dataclass(frozen=True, eq=False)
class OfItsSteps(Inequality):
    """One that a problem has made for its own steps, and that would mean something else on another's."""

    restated: Any = field(default=None, kw_only=True)
    """The same as a user would give it to `from_ode`, if it can be."""


@dataclass(frozen=True, eq=False)
class Throughout(OfItsSteps):
    """One that is to hold at every instant. Its own rows only aim at that, and the last check has the last word."""

    probe: Callable[..., Any] = field(kw_only=True)
    """`(x, u, t)` -> the true rows, for any x within step t."""
    slots: tuple[int, ...] = field(default=(), kw_only=True)
    """Of the routines that it may call."""


class TerminalEquality(TerminalConstraint):
    """`fn(x) = 0` at the final state."""

    strict = False


class TerminalInequality(TerminalConstraint):
    """`fn(x) < 0` at the final state."""

    strict = True


@dataclass(frozen=True, eq=False)
class BoundaryConstraint:
    fn: Callable[..., Any]
    name: str | None = None
    strict: ClassVar[bool]


class BoundaryEquality(BoundaryConstraint):
    """`fn(first, last) = 0`, of the first state and the last. It is for `from_ode` and `from_phases`."""

    strict = False


class BoundaryInequality(BoundaryConstraint):
    """`fn(first, last) < 0`, likewise."""

    strict = True


Constraint = PathConstraint | TerminalConstraint


def listed(given: Any) -> tuple[Any, ...]:
    return tuple(given) if hasattr(given, "__iter__") else () if given is None else (given,)


def restated(given: Any) -> tuple[Any, ...]:
    """For a problem with steps of its own. Some may be taken from an arm's."""
    for each in listed(given):
        if isinstance(each, OfItsSteps) and each.restated is None:
            raise ProblemError(
                f"constraint '{each.name}' is made for the steps of its arm's problem. Add to that one, by "
                "dataclasses.replace; or use the Arm's `jerk` for a control's rate, and `via` for phases"
            )
    return tuple(each.restated if isinstance(each, OfItsSteps) else each for each in listed(given))


def require_constraints(given: Sequence[Any], name: str, others: Any) -> None:
    """`others` are the types that may be among them too."""
    head, _, tail = name.partition(" ")
    for index, constraint in enumerate(given):
        if not isinstance(constraint, Constraint | others):
            advice = "wrap a function in Equality, Inequality, TerminalEquality or TerminalInequality"
            if isinstance(constraint, BoundaryConstraint):
                advice = "only from_ode and from_phases take one"
            raise ProblemError(
                f"{f'{head}[{index}] {tail}'.strip()} is a {type(constraint).__name__}; {advice}"
            )


def listed_steps(label: str, at: Any, horizon: int) -> tuple[int, ...] | None:
    if at is None:
        return None
    try:
        steps = {
            checks.whole(f"{label}: a step in `at`", step, 0, horizon - 1)
            for step in (at if isinstance(at, tuple) else (at,))
        }
    except ProblemError as error:
        raise ProblemError(f"{error}. The state after the last step takes a terminal constraint.") from None
    if not steps:
        raise ProblemError(f"{label}: `at` lists no step")
    return tuple(sorted(steps))


def constraint_names(constraints: Sequence[Constraint]) -> list[str]:
    """A distinct name for each constraint: its own, or its kind and place in the list."""
    given = [constraint.name for constraint in constraints]
    placed = [f"{each.name or type(each).__name__}[{index}]" for index, each in enumerate(constraints)]
    return [placed[i] if own is None or given.count(own) > 1 else str(own) for i, own in enumerate(given)]
