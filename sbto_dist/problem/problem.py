"""A trajectory optimization problem, as a user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from sbto_dist import checks
from sbto_dist.errors import ProblemError
from sbto_dist.problem.clear import Clear, with_rows
from sbto_dist.problem.constraints import Constraint, listed, require_constraints
from sbto_dist.problem.embedding import Embedding
from sbto_dist.problem.scene import Scene
from sbto_dist.problem.space import ConfigurationSpace

MAX_HORIZON = 100_000
MAX_CONTROLS = 1_000
NO_BOUND = 1e19
"""A bound of this size or more is no bound, as in IPOPT."""
SINGLE_PRECISION = 2e-7
"""The share by which a constant that was given in float32 may be off."""
FAR_OUTSIDE = 0.25
"""Of the width of a state's bounds."""
FUNCTIONS = ("dynamics", "running_cost", "terminal_cost", "smoothness_cost")


@dataclass(frozen=True, eq=False)
class Problem:
    """Find controls u[0..T-1] that meet the constraints and make the cost J small.

    The functions are plain JAX functions of one sample; t is the integer step. The law that is
    sampled is `prior * exp(-J / temperature)` against the volume of the feasible set.

    Attributes:
        x0: The start state, (n,).
        horizon: The number of steps, T.
        control_dim: The number of controls, m.
        dynamics: `(x, u, t) -> next state`.
        running_cost: `(x, u, t) -> scalar`, summed over the steps.
        terminal_cost: `x -> scalar`, at the final state.
        smoothness_cost: `(previous u, u) -> scalar`, summed over the steps after the first.
        constraints: `Equality`, `Inequality`, `TerminalEquality`, `TerminalInequality` and `Clear`.
        control_bounds: `(low, high)`, numbers or (m,) arrays. An infinite entry is no bound, and
            equal ones hold a control fixed.
        initial_controls: A (T, m) guess, which need not be feasible.
        prior_std: The spread, one or (m,), of the Gaussian prior on the unsquashed controls around
            the guess. None: no prior, for a compact feasible set.
        prior_correlation: Steps i and j correlate as this to the power |i - j|.
        relaxed: For a problem that makes discrete choices: smooth stand-ins for its dynamics or
            costs, by argument name. The sampler trains on them; every returned plan is then made
            feasible, and costed, with the real ones.
        scene: What to draw around the trajectories.
        state_bounds: `(low, high)`, numbers or (n,) arrays. They hold at every state, and may be touched.
        parameter_bounds: `(low, high)` of p decision variables that are constant along a plan. Every
            function's x is then the state followed by them; `dynamics` returns the state alone.
        duration: For `result.times` alone: a number, or a function of the parameters.
        embedding: Set by `from_phases`, whose problem has more steps, states and controls than its results show.
        space: Set by `Arm.problem`, whose guesses are paths in it.
    """

    x0: Any
    horizon: int
    control_dim: int
    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    smoothness_cost: Callable[..., Any] | None = None
    constraints: Sequence[Any] = ()
    control_bounds: tuple[Any, Any] | None = None
    initial_controls: Any = None
    prior_std: Any = 1.0
    prior_correlation: float = 0.0
    relaxed: Mapping[str, Callable[..., Any]] | None = None
    scene: Scene | None = None
    state_bounds: tuple[Any, Any] | None = None
    parameter_bounds: tuple[Any, Any] | None = None
    duration: float | Callable[[np.ndarray], float] | None = None
    embedding: Embedding | None = field(default=None, kw_only=True)
    space: ConfigurationSpace | None = field(default=None, kw_only=True)
    query = np.zeros(0)

    @property
    def parameter_dim(self) -> int:
        return 0 if self.parameter_bounds is None else len(self.parameter_bounds[0])

    @property
    def query_dim(self) -> int:
        """How many of the last parameters are the values of a family's query."""
        return len(self.query)

    @property
    def own_bounds(self) -> np.ndarray:
        """(2, p): of the parameters that a plan chooses."""
        return np.array(self.parameter_bounds or np.zeros((2, 0)))

    @property
    def phases(self) -> int:
        return len(self.embedding.steps) if self.embedding else 1

    def times(self, parameters: np.ndarray) -> np.ndarray:
        """(M, T + 1), for plans with these parameters (M, p). Without a duration, the step numbers."""
        if self.space:
            return self.space.grid.times(np.asarray(parameters))
        return np.linspace(0.0, self._durations(parameters), self.horizon + 1, axis=1)

    def _durations(self, parameters: np.ndarray) -> np.ndarray:
        duration = self.duration or self.horizon
        return np.array([duration(row) if callable(duration) else duration for row in parameters], float)

    def stretched(self, parameters: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Parameters (M, p) for plans that last `factors` (M,) times as long: those that set the duration grow."""
        if not callable(self.duration) or self.parameter_bounds is None:
            return parameters
        low, high = np.array(self.parameter_bounds)[:, : parameters.shape[1]]
        return np.clip(parameters * factors[:, None] ** self.timing(parameters[0]), low, high)

    def timing(self, parameters: np.ndarray) -> np.ndarray:
        """Which of one plan's parameters lengthen it."""
        durations = self.times(np.vstack([parameters, parameters * (1 + np.eye(len(parameters)))]))[:, -1]
        return durations[1:] > durations[0]

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if checks.query_is_traced():
            keep("x0", jnp.atleast_1d(jnp.asarray(self.x0, float)))
            for name, count in (("control", self.control_dim), ("state", len(self.x0)), ("parameter", 1)):
                if (given := getattr(self, f"{name}_bounds")) is not None:
                    keep(f"{name}_bounds", bounds(name, given, count))
            keep("constraints", self._constraints())
            return
        keep("x0", checks.vector("x0", self.x0))
        keep("horizon", checks.whole("horizon", self.horizon, 1, MAX_HORIZON))
        keep("control_dim", checks.whole("control_dim", self.control_dim, 1, MAX_CONTROLS))
        if self.control_bounds is not None:
            keep("control_bounds", bounds("control_bounds", self.control_bounds, self.control_dim))
        if self.parameter_bounds is not None:
            keep("parameter_bounds", bounds("parameter_bounds", self.parameter_bounds, None))
        keep("constraints", self._constraints())
        if self.state_bounds is not None:
            keep("state_bounds", _state_bounds(self.state_bounds, self.x0))
        if not (self.duration is None or callable(self.duration)):
            duration = checks.numbers("duration", self.duration)
            if duration.ndim or duration <= 0:
                raise ProblemError(f"duration must be a positive number, not {self.duration!r}")
        if self.initial_controls is not None:
            keep("initial_controls", checks.numbers("initial_controls", self.initial_controls))
            if self.initial_controls.shape != (self.horizon, self.control_dim):
                raise ProblemError(
                    f"initial_controls must have shape (horizon, control_dim) = "
                    f"({self.horizon}, {self.control_dim}), but has shape {self.initial_controls.shape}"
                )
        spread, m = self.prior_std, self.control_dim
        if spread is not None and np.any(checks.per_entry("prior_std", spread, m) <= 0):
            raise ProblemError(f"prior_std must be positive, or None for no prior, not {spread}")
        relaxed = {} if self.relaxed is None else self.relaxed
        if not (isinstance(relaxed, Mapping) and {*relaxed} <= {*FUNCTIONS}):
            raise ProblemError(f"relaxed must be a dict with keys among {', '.join(FUNCTIONS)}")
        correlation = checks.numbers("prior_correlation", self.prior_correlation)
        if correlation.ndim or not -1 < correlation < 1:
            raise ProblemError(f"prior_correlation must be a number between -1 and 1, not {correlation}")

    def _constraints(self) -> tuple[Constraint, ...]:
        given = listed(self.constraints)
        require_constraints(given, "constraints", Clear)
        if not any(isinstance(constraint, Clear) for constraint in given):
            return given
        xp = jnp if checks.query_is_traced() else np
        x = xp.concatenate([self.x0, xp.clip(1.0, *(self.parameter_bounds or np.zeros((2, 0))))])
        return with_rows(given, self.dynamics, x, self.control_dim, self.horizon)


def _state_bounds(given: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = bounds("state_bounds", given, len(x0))
    # A start that is only a little outside is planned from, so anything less is left to the solve.
    outside = np.abs(x0 - np.clip(x0, low, high)) > FAR_OUTSIDE * (high - low) + SINGLE_PRECISION * np.abs(x0)
    if outside.any():
        i = outside.argmax()
        raise ProblemError(f"x0[{i}] = {x0[i]:g} is outside state_bounds, {low[i]:g} to {high[i]:g}")
    return low, high


def bounds(name: str, given: Any, count: int | None) -> Any:
    if checks.query_is_traced():
        return (
            *jnp.broadcast_arrays(*(jnp.asarray(side, float) for side in given), jnp.zeros(count or 1))[:2],
        )
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be a pair (low, high)") from None
    count = count or max(checks.numbers(name, side, infinite=True).size for side in (low, high))
    low, high = (checks.per_entry(name, side, count, infinite=True) for side in (low, high))
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ProblemError(f"{name} must have low <= high, but has low {low} and high {high}")
    return np.where(low <= -NO_BOUND, -np.inf, low), np.where(high >= NO_BOUND, np.inf, high)
