"""What `solve` and `sample` return."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sbto_dist.checks import numbers
from sbto_dist.errors import InputError
from sbto_dist.problem.embedding import Embedding
from sbto_dist.transcription.plans import Plans, take

ON_TIME = 1e-6
"""The share of a plan's duration by which a time may lie outside it, as one in float32 does."""


class _RouteFields(NamedTuple):
    label: int
    best: int
    """The index of its cheapest sample."""
    cost: float
    share: float
    """Of the samples that are on a route."""


class Route(_RouteFields):
    """It unpacks into its label, best, cost and share. The mass is only an attribute."""

    mass: float | None = None
    """Its probability under `prior * exp(-J / temperature)`, estimated by SMC. None if the run had no SMC to trust."""

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, mass={self.mass})"


@dataclass(frozen=True, eq=False)
class Result:
    """M trajectories.

    Attributes:
        states: (M, T + 1, n).
        controls: (M, T, m), in physical units.
        costs: (M,), J alone.
        residuals: (M,), the largest violation of any constraint or of the dynamics.
        feasible: (M,), true where J is finite and each residual is negligible: for a constraint of
            ordinary scale, at most 1e-8.
        modes: (M,), a label for each distinct route, from 0 for the cheapest; -1 where not feasible,
            or not clear of the obstacles by the problem's `Scene.clear`.
        best: The index of the cheapest feasible sample.
        diagnostics: Counts, each constraint's residual, median costs, what was "tried", and "warnings", as plain data.
        state: The trained sampler and the best plans, for `warm_start=`.
        times: (M, T + 1), of each state. For a problem with no duration, the step numbers.
        converged: (M,), true where the polish's optimality test passed.
        parameters: (M, p), for a problem that has any. Those in continuous time are followed by the free durations.
        status: (M,), why each plan's polish ended: "converged", "iterations", "stalled", "abandoned", "infeasible",
            "inaccurate", "deadline", "not finite" or "unpolished". It is "unknown" where an earlier release
            kept no reason.
        draws: (M, T + 1, n), the states of a trained sampler's draws before the finish. None if nothing was trained.
        integration_errors: (M,), how far the continuous dynamics stray from each feasible plan, as a share of a state's
            range. Zero for discrete dynamics, and NaN where it was not measured.
        multipliers: (M, k), in the solver's own units, for a planner's `warm_start=`. None for any plans
            but those of its draws.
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
    times: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    converged: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    parameters: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    feedback: Any = field(default=None, repr=False)
    status: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    draws: np.ndarray | None = field(default=None, repr=False)
    integration_errors: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    motion: Callable[[Plans, np.ndarray, np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    multipliers: np.ndarray | None = field(default=None, repr=False)
    embedding: Embedding | None = field(default=None, repr=False)
    embedded: Plans | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """The results of earlier releases lack some arrays."""
        own, (count, length) = vars(self), np.shape(self.states)[:2]
        if self.times is None:
            own["times"] = np.tile(np.arange(float(length)), (count, 1))
        if self.parameters is None:
            own["parameters"] = np.zeros((count, 0))
        if self.integration_errors is None:
            own["integration_errors"] = np.full(count, np.nan)
        if self.converged is None:
            own["converged"] = np.zeros(count, bool) | (self.status == "converged")
        if self.status is None:
            failure = np.where(np.isfinite(np.add(self.costs, self.residuals)), "infeasible", "not finite")
            own["status"] = np.where(self.converged, "converged", np.where(self.feasible, "unknown", failure))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __getstate__(self) -> dict[str, Any]:
        """`feedback` and `motion` hold the problem's functions, which do not pickle."""
        return self.__dict__ | {"feedback": None, "motion": None}

    @property
    def plans(self) -> Plans:
        return Plans(self.states, self.controls, self.parameters)

    def some(self, rows: Any, **changes: Any) -> "Result":
        """These samples, which must include the best one, with these fields changed."""
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        feasible, finite = arrays["feasible"], np.isfinite(arrays["costs"] + arrays["residuals"])
        counts = {"feasible": feasible, "not_finite": ~finite, "infeasible": finite & ~feasible}
        counts |= {"polish_converged": arrays["converged"], "samples": feasible | True}
        diagnostics = self.diagnostics | {name: int(flags.sum()) for name, flags in counts.items()}
        arrays["embedded"] = take(self.embedded, rows)
        return replace(self, best=list(rows).index(self.best), diagnostics=diagnostics, **arrays | changes)

    def gains(self, index: int) -> np.ndarray:
        """Feedback gains (T, m, n) that track one plan.

        At step t, apply `controls[index, t] + gains[t] @ (x - states[index, t])`, clipped to the bounds.
        """
        return self._feedback("gains need")(self._plan(index, "gains"), bool(self.converged[index]))

    def controller(
        self, plan: int | None = None, state_weights: Any = None, control_weights: Any = None, delay: int = 0
    ) -> Any:
        """A `Controller` that observes the state, and tracks the best plan or that one, a step at each call.

        It then holds the last state if that is an equilibrium, or repeats the plan if that is periodic. Its controls
        keep their bounds, and it promises no other constraint.

        Args:
            state_weights: Of the squared errors, in the states' own units: a number, one for each, or a matrix.
            control_weights: Likewise. Whichever is left out is chosen by trials on shaken plants.
            delay: The steps before a control acts. It predicts across them.
        """
        one = self._plan(self.best if plan is None else plan, "controller")
        return self._feedback("a controller needs").controller(one, state_weights, control_weights, delay)

    def _feedback(self, lack: str) -> Any:
        if self.feedback is None:
            raise InputError(f"{lack} the problem: use the result of solve, or of sbto.load(folder, problem)")
        return self.feedback

    def at(self, times: Any, plan: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The states (..., n) and controls (..., m) of the best plan, or of that one, at any times within it.

        A problem of `from_ode` follows its dynamics from the step before. Any other goes straight to the next state.
        At a step's own time, the control is the one that begins there, and the state is the one after any jump.
        """
        if self.motion is None:
            raise InputError(
                "at needs the problem: use the result of solve, or of sbto.load(folder, problem)"
            )
        index = self.best if plan is None else plan
        one, horizon, duration = self._plan(index, "at"), self.controls.shape[1], self.times[index, -1]
        asked = numbers("times", times)
        if (outside := np.abs(asked - np.clip(asked, 0, duration)) > ON_TIME * duration).any():
            raise InputError(
                f"the plan lasts from 0 to {duration:.9g}, so it has no time {asked[outside][0]:.9g}"
            )
        clock = np.interp(asked.ravel(), self.times[index], np.arange(horizon + 1.0)) * (duration > 0)
        clock = np.where(np.abs(clock - clock.round()) <= 1e-12 * horizon, clock.round(), clock)
        steps = clock.astype(int)
        states, between = self.states[index, steps], clock > steps
        if between.any():
            states[between] = self.motion(one, self._moves[steps[between]], (clock - steps)[between])[
                :, : states.shape[1]
            ]
        controls = self.controls[index, np.minimum(steps, horizon - 1)]
        return states.reshape(*asked.shape, states.shape[1]), controls.reshape(
            *asked.shape, controls.shape[1]
        )

    def _plan(self, index: Any, method: str) -> Plans:
        if not isinstance(index, int | np.integer) or not -len(self.costs) <= index < len(self.costs):
            raise InputError(f"{method} takes the index of one of the {len(self.costs)} plans, not {index!r}")
        if not self.feasible[index]:
            raise InputError(f"plan {index} is not feasible, so it has no {method.replace('at', 'motion')}")
        return self.solver_plan(index)

    def solver_plan(self, index: Any) -> Plans:
        """One plan, with all that its problem has added for phases."""
        if self.embedded:
            return take(self.embedded, np.array([index]))
        parts = take((*self.plans, self.times), np.array([index]))
        return Plans(*self.embedding.embedded(*parts) if self.embedding else parts[:-1])

    @property
    def _moves(self) -> np.ndarray:
        """The problem's own step for each of a plan's."""
        return self.embedding.moves if self.embedding else np.arange(self.controls.shape[1])

    @property
    def routes(self) -> list[Route]:
        """The distinct routes, in the order of their labels."""
        members = [np.flatnonzero(self.modes == label) for label in range(self.modes.max() + 1)]
        bests = [int(group[np.argmin(self.costs[group])]) for group in members]
        masses, routed = dict(enumerate(self.diagnostics.get("masses", ()))), int(np.sum(self.modes >= 0))
        routes = []
        for label, (best, group) in enumerate(zip(bests, members, strict=True)):
            routes.append(Route(label, best, float(self.costs[best]), len(group) / routed))
            routes[-1].mass = masses.get(label)
        return routes

    @property
    def leaders(self) -> np.ndarray:
        """The index of each route's best plan; or the best plan's alone, if none is on a route."""
        return np.array([route.best for route in self.routes] or [self.best])


@dataclass(frozen=True, eq=False)
class Points:
    """M points (M, d) from a `Target`. The other fields are as in `Result`."""

    points: np.ndarray = field(repr=False)
    energies: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    feasible: np.ndarray = field(repr=False)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] | None = field(default=None, repr=False)


def as_stated(result: Result, embedding: Embedding | None) -> Result:
    """Without what an embedding has added to the user's problem."""
    if embedding is None:
        return result
    diagnostics = result.diagnostics | {"phases": embedding.boundaries.tolist()}
    if "source_mean" in diagnostics:
        diagnostics["source_mean"] = embedding.stated_states(np.array(diagnostics["source_mean"])).tolist()
    draws = None if result.draws is None else embedding.stated_states(result.draws)
    arrays: Any = embedding.stated(*result.plans)
    return replace(
        result, **arrays, draws=draws, diagnostics=diagnostics, embedding=embedding, embedded=result.plans
    )


def announced(result: Result, stacklevel: int = 2) -> Result:
    """Its warnings are raised, as if by the caller at this level."""
    for warning in result.diagnostics["warnings"]:
        warnings.warn(warning, stacklevel=stacklevel + 1)
    return result
