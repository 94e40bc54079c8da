"""Problems in continuous time, as users state them: of one phase, or of many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sbto_dist.errors import ProblemError
from sbto_dist.problem.constraints import BoundaryConstraint, restated
from sbto_dist.problem.joining import joined
from sbto_dist.problem.ode import Function, discretised
from sbto_dist.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Phase:
    """A part of a motion, for `from_phases`. Its fields are as in `from_ode`, and time runs on across phases.

    Attributes:
        constraints: They hold in this phase alone, and the terminal ones at its end. `at` counts its own steps.
        jump: `x -> the next phase's first state`, from this one's last.
    """

    dynamics: Function
    steps: int
    duration: float | tuple[float, float]
    running_cost: Function | None = None
    constraints: Sequence[Any] = ()
    jump: Function | None = None


def from_ode(
    dynamics: Function,
    *,
    x0: Any,
    control_dim: int,
    steps: int,
    duration: float | tuple[float, float],
    running_cost: Function | None = None,
    terminal_cost: Function | None = None,
    constraints: Sequence[Any] = (),
    method: Literal["rk4", "euler", "implicit"] | None = None,
    substeps: int | None = None,
    x0_bounds: tuple[Any, Any] | None = None,
    control_rate_bounds: tuple[Any, Any] | None = None,
    **keywords: Any,
) -> Problem:
    """A problem in continuous time. Each control is held over its step.

    Args:
        dynamics: `(x, u, time) -> the rate of x`.
        steps: How many equal steps the duration is cut into.
        duration: A number, or the bounds `(shortest, longest)` of a free duration.
        running_cost: `(x, u, time) -> scalar`, integrated over time.
        terminal_cost: `(x, duration) -> scalar`.
        constraints: Path constraints take `(x, u, time)`. An `Inequality` holds at every step, at any `substeps`
            that you give and, unless it lists its steps, at the last state too.
            Terminal constraints, and the body of a `Clear`, take `x`. Boundary constraints take `(first, last)`.
        method: The integrator: "rk4", "euler", or "implicit" for stiff dynamics.
        substeps: Steps of the integrator in each step. With neither given, both are chosen so that the plan is
            true, and so are the substeps of "implicit". Otherwise they define the model, and default to "rk4" and 1.
        x0_bounds: `(low, high)` of the start, which is then free where they differ. `x0` is a guess.
        control_rate_bounds: `(low, high)` of the change from a step's control to the next, over the step's time.
        keywords: Those of `Problem`. With `parameter_bounds`, every function finds the parameters after the state in x.
    """
    _refuse("from_ode", keywords, "give it `steps` and `duration`")
    constraints = restated(constraints)
    keywords |= dict(x0=x0, control_dim=control_dim, running_cost=running_cost, terminal_cost=terminal_cost)
    keywords |= dict(constraints=constraints, method=method, substeps=substeps)
    ties = any(isinstance(each, BoundaryConstraint) for each in constraints)
    if x0_bounds is None and control_rate_bounds is None and not ties:
        return discretised(dynamics, steps=steps, duration=duration, **keywords)
    keywords |= dict(x0_bounds=x0_bounds, control_rate_bounds=control_rate_bounds)
    return joined({"": Phase(dynamics, steps, duration)}, **keywords)


def from_phases(phases: Sequence[Phase], *, x0: Any, control_dim: int, **keywords: Any) -> Problem:
    """A problem whose `phases` follow one another, with one state and one control. Errors count them from 0.

    The keywords are those of `from_ode`, less `steps` and `duration`, and are of the whole motion. So `terminal_cost`
    gets the total duration, and `at` and `initial_controls` count the steps of all the phases.
    """
    _refuse("from_phases", keywords, "each Phase has its steps and duration")
    if not isinstance(phases, Sequence) or not phases:
        raise ProblemError(f"from_phases takes a list of one Phase or more, not {phases!r}")
    for number, phase in enumerate(phases):
        if not isinstance(phase, Phase):
            raise ProblemError(f"phase {number} is a {type(phase).__name__}, not a Phase")
    titled = {f" of phase {number}": phase for number, phase in enumerate(phases)}
    return joined(titled, x0=x0, control_dim=control_dim, **keywords)


def _refuse(name: str, keywords: dict[str, Any], advice: str) -> None:
    if taken := sorted({"horizon", "steps", "duration", "relaxed", "embedding"} & {*keywords}):
        raise ProblemError(f"{name} takes no {taken[0]}; {advice}")
