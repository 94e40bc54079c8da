"""A trajectory optimization problem, as a user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.problem import validation
from sbto_dist.problem.constraints import Constraint
from sbto_dist.problem.scene import Scene

MAX_HORIZON = 100_000
MAX_CONTROLS = 1_000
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
        constraints: `Equality`, `Inequality`, `TerminalEquality` and `TerminalInequality`.
        control_bounds: `(low, high)`, numbers or (m,) arrays. An infinite entry is no bound.
        initial_controls: A (T, m) guess, which need not be feasible.
        prior_std: The spread, one or (m,), of the Gaussian prior on the unsquashed controls around
            the guess. None: no prior, for a compact feasible set.
        prior_correlation: Steps i and j correlate as this to the power |i - j|.
        relaxed: For a problem that makes discrete choices: smooth stand-ins for its dynamics or
            costs, by argument name. The sampler trains on them; every returned plan is then made
            feasible, and costed, with the real ones.
        scene: What to draw around the trajectories.
    """

    x0: Any
    horizon: int
    control_dim: int
    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    smoothness_cost: Callable[..., Any] | None = None
    constraints: Sequence[Constraint] = ()
    control_bounds: tuple[Any, Any] | None = None
    initial_controls: Any = None
    prior_std: Any = 1.0
    prior_correlation: float = 0.0
    relaxed: Mapping[str, Callable[..., Any]] | None = None
    scene: Scene | None = None

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        keep("x0", validation.vector("x0", self.x0))
        keep("horizon", validation.whole("horizon", self.horizon, 1, MAX_HORIZON))
        keep("control_dim", validation.whole("control_dim", self.control_dim, 1, MAX_CONTROLS))
        keep("constraints", _constraints(self.constraints))
        if self.control_bounds is not None:
            keep("control_bounds", _bounds(self.control_bounds, self.control_dim))
        if self.initial_controls is not None:
            keep("initial_controls", validation.numbers("initial_controls", self.initial_controls))
            if self.initial_controls.shape != (self.horizon, self.control_dim):
                raise ProblemError(
                    f"initial_controls must have shape (horizon, control_dim) = "
                    f"({self.horizon}, {self.control_dim}), but has shape {self.initial_controls.shape}"
                )
        if self.prior_std is not None and np.any(
            validation.per_control("prior_std", self.prior_std, self.control_dim) <= 0
        ):
            raise ProblemError(f"prior_std must be positive, or None for no prior, not {self.prior_std}")
        if self.relaxed is not None and not (
            isinstance(self.relaxed, Mapping) and {*self.relaxed} <= {*FUNCTIONS}
        ):
            raise ProblemError(f"relaxed must be a dict with keys among {', '.join(FUNCTIONS)}")
        correlation = validation.numbers("prior_correlation", self.prior_correlation)
        if correlation.ndim or not -1 < correlation < 1:
            raise ProblemError(f"prior_correlation must be a number between -1 and 1, not {correlation}")


def _constraints(given: Any) -> tuple[Constraint, ...]:
    listed = tuple(given) if hasattr(given, "__iter__") else () if given is None else (given,)
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise ProblemError(
                f"constraints[{index}] is a {type(constraint).__name__}; wrap a function in Equality, "
                "Inequality, TerminalEquality or TerminalInequality"
            )
    return listed


def _bounds(given: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ProblemError("control_bounds must be a pair (low, high)") from None
    low, high = (validation.per_control("control_bounds", side, count, infinite=True) for side in (low, high))
    if np.any(low >= high):
        raise ProblemError(f"control_bounds must have low < high, but has low {low} and high {high}")
    return low, high
