"""A plant in closed loop, as a user states it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sbto_dist import checks
from sbto_dist.errors import ProblemError
from sbto_dist.problem import Problem
from sbto_dist.problem.family import Family

MOST_DELAY = 100


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant in closed loop. Each episode draws a query, and starts at that problem's `x0`.

    Attributes:
        subject: A `Problem` or a `Family`.
        observe: `(x, query) -> vector`: all that the controller gets. By default the state; a `Family` must give one.
            For a `Problem`, `query` is `{}`.
        failed: `x -> bool`, which ends an episode. Failing never pays, whatever the sign of the cost.
        endless: Whether the task goes on past the horizon, which is then only an episode's usual length. If not, the
            terminal cost and constraints count, and the controller knows its step.
        changing: The names of the query's values that are drawn anew now and then within an episode.
        noise: The deviation of Gaussian noise on the observation: a number, or one for each entry.
        delay: The steps before a control acts: a number, or a range `(least, most)` with one drawn for each episode.
            Until the first acts, the control is zero, clipped to its bounds.
        disturb: `(x, key) -> x`: the state after a random push. It is called after every step.
        smoothing: A cost on the squared change of each control in a step, as a share of its range if it has one.
    """

    subject: Problem | Family
    _: KW_ONLY
    observe: Callable[..., Any] | None = None
    failed: Callable[..., Any] | None = None
    endless: bool = False
    changing: Sequence[str] = ()
    noise: Any = 0.0
    delay: Any = 0
    disturb: Callable[..., Any] | None = None
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not isinstance(self.subject, Problem | Family):
            raise ProblemError(f"a Loop takes a Problem or a Family, not a {type(self.subject).__name__}")
        for name in ("observe", "failed", "disturb"):
            if not ((function := getattr(self, name)) is None or callable(function)):
                raise ProblemError(f"{name} must be a function, not {type(function).__name__}")
        if isinstance(self.subject, Family) and self.observe is None:
            raise ProblemError(
                "a Loop of a Family needs observe(x, query), to say what the controller may know"
            )
        if not isinstance(self.endless, bool | np.bool_):
            raise ProblemError(f"endless must be True or False, not {self.endless!r}")
        keep("endless", bool(self.endless))
        keep("changing", _names(self.changing))
        keep("noise", _not_negative("noise", self.noise, 1))
        keep("smoothing", float(_not_negative("smoothing", self.smoothing, 0)))
        keep("delay", _delays(self.delay))


def _names(given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if given is not None and not all(isinstance(name, str) for name in names):
        raise ProblemError(f"changing must list names of the query's values, not {given!r}")
    return () if given is None else names


def _not_negative(name: str, given: Any, axes: int) -> np.ndarray:
    array = checks.numbers(name, given)
    if array.ndim > axes or (array < 0).any():
        raise ProblemError(f"{name} must be a number{' or a vector' * axes}, zero or more, not {given!r}")
    return array


def _delays(given: Any) -> tuple[int, int]:
    ends = list(given) if isinstance(given, tuple | list) or getattr(given, "shape", None) else [given] * 2
    steps = [checks.whole("delay", end, 0, MOST_DELAY) for end in ends]
    if len(steps) != 2 or steps[0] > steps[1]:
        raise ProblemError(f"delay must be a number of steps, or a pair (least, most), not {given!r}")
    return steps[0], steps[1]
