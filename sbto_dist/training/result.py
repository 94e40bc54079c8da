"""What `solve` and `sample` return."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Route(NamedTuple):
    label: int
    best: int
    """The index of its cheapest sample."""
    cost: float
    share: float
    """Of the feasible samples."""


@dataclass(frozen=True, eq=False)
class Result:
    """M trajectories.

    Attributes:
        states: (M, T + 1, n).
        controls: (M, T, m), in physical units.
        costs: (M,), J alone.
        residuals: (M,), the largest violation of any constraint or of the dynamics.
        feasible: (M,), true where the residual is at most 1e-8, every inequality holds and J is finite.
        modes: (M,), a label for each distinct route, from 0 for the cheapest; -1 where not feasible.
        best: The index of the cheapest feasible sample.
        diagnostics: Counts, each constraint's residual, median costs and "warnings", as plain data.
        state: The trained sampler, for `warm_start=`.
    """

    states: np.ndarray = field(repr=False)
    controls: np.ndarray = field(repr=False)
    costs: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    feasible: np.ndarray = field(repr=False)
    modes: np.ndarray = field(repr=False)
    best: int
    diagnostics: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def routes(self) -> list[Route]:
        """The distinct routes, in the order of their labels."""
        members = [np.flatnonzero(self.modes == label) for label in range(self.modes.max() + 1)]
        bests = [int(group[np.argmin(self.costs[group])]) for group in members]
        return [
            Route(label, best, float(self.costs[best]), len(group) / int(self.feasible.sum()))
            for label, (best, group) in enumerate(zip(bests, members, strict=True))
        ]


@dataclass(frozen=True, eq=False)
class Points:
    """M points (M, d) from a `Target`. The other fields are as in `Result`."""

    points: np.ndarray = field(repr=False)
    energies: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    feasible: np.ndarray = field(repr=False)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] | None = field(default=None, repr=False)
