"""Telling a caller of each cheaper plan while a solve goes on."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sbto_dist.control.tracking.tracker import Regulation
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.plan.archive import Archive
from sbto_dist.plan.ladder import Ladder
from sbto_dist.plan.result import Result, as_stated
from sbto_dist.plan.verify import verify
from sbto_dist.transcription.plans import take

CHEAPER = 1e-5
"""Of the cost. Two solves of one plan differ by less."""


class Satisfied(Exception):
    """The caller wants no more. The `result` has the solver's own states."""

    def __init__(self, ladder: Ladder, archive: Archive, result: Result) -> None:
        self.ladder, self.archive, self.result = ladder, archive, result


class Listener:
    """It is made under the caller's own precision, which `on_plan` gets back."""

    def __init__(self, on_plan: Callable[[Result], Any]) -> None:
        if not callable(on_plan):
            raise InputError(f"on_plan must be a function of a Result, not a {type(on_plan).__name__}")
        self._on_plan, self._x64, self._told, self._tried = on_plan, jax.enable_x64.value, np.inf, np.nan

    def hear(self, ladder: Ladder, archive: Archive) -> None:
        """Its best plan is checked as the last ones are. One that fails is passed over, and the solve goes on."""
        if (cost := archive.costs[0]) == self._tried or not self._is_cheaper(cost):
            return
        self._tried, result, diagnostics = cost, None, {"finish": "polish", "warnings": []}
        with suppress(ProblemError):
            best, temperature = take(archive.solved, [0]), ladder.config.temperature
            mend = ladder.polisher.at_more_points
            result = verify(
                ladder.problem, best, diagnostics, temperature, None, ladder.allowance, True, mend
            )
        if result and self.tell(with_feedback(ladder, result)):
            raise Satisfied(ladder, archive, result)

    def tell(self, result: Result) -> bool:
        """If it is cheaper than the last. Gives whether the solve is to end."""
        if not self._is_cheaper(cost := result.costs[result.best]):
            return False
        self._told = cost
        with jax.enable_x64(self._x64):
            return isinstance(answer := self._on_plan(result), bool | np.bool_) and bool(answer)

    def _is_cheaper(self, cost: float) -> bool:
        return cost + CHEAPER * abs(cost) < self._told


def with_feedback(ladder: Ladder, result: Result) -> Result:
    """As its user gets it."""
    return as_stated(replace(result, feedback=Regulation(lambda: ladder)), ladder.problem.embedding)
