"""The sampler's form of a problem that has parameters.

Its points have a decision at each step and none besides. So the parameters are appended to the control, where
only the first step reads them, and to the state, which carries them on. The local solver needs none of this.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.problem import Problem
from sbto_dist.problem.composite import Composite, Part
from sbto_dist.problem.constraints import PathConstraint
from sbto_dist.problem.problem import FUNCTIONS
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.bounds import squashed
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.model import control_bounds
from sbto_dist.transcription.plans import Plans


def without_parameters(problem: Problem) -> Problem:
    if problem.parameter_bounds is None:
        return problem
    low, high = problem.parameter_bounds
    problem = freeze(problem)
    n, m, count = len(problem.x0), problem.control_dim, len(low)

    def lowered(name: str, function: Any) -> Any:
        if not isinstance(function, Snapshot) or name == "terminal_cost":
            return function
        return Composite(_call, (name, n, m), (Part(name, function, function.arguments),))

    middle, guess = squashed(low, high, np.zeros(count)), problem.initial_controls
    spread = None if problem.prior_std is None else checks.per_entry("prior_std", problem.prior_std, m)
    return replace(
        problem,
        x0=np.concatenate([problem.x0, middle]),
        control_dim=m + count,
        **{name: lowered(name, getattr(problem, name)) for name in FUNCTIONS},
        relaxed=problem.relaxed and {name: lowered(name, f) for name, f in problem.relaxed.items()},
        constraints=[
            replace(c, fn=lowered("a constraint", c.fn)) if isinstance(c, PathConstraint) else c
            for c in problem.constraints
        ],
        control_bounds=tuple(np.concatenate([control_bounds(problem), (low, high)], axis=1)),
        initial_controls=guess if guess is None else np.hstack([guess, np.tile(middle, (len(guess), 1))]),
        prior_std=spread if spread is None else np.append(spread, np.ones(count)),
        parameter_bounds=None,
    )


def as_plans(problem: Problem, trajectories: Any) -> Plans:
    """From the states and controls of `without_parameters(problem)`."""
    (states, controls), n, m = jax.device_get(trajectories), len(problem.x0), problem.control_dim
    return Plans(states[:, :, :n], controls[:, :, :m], controls[:, 0, m:])


def as_trajectories(plans: Plans) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `as_plans`, but for the first state, which is no variable."""
    return plans.seen, np.concatenate([plans.controls, plans.seen[:, 1:, plans.states.shape[2] :]], axis=2)


def _call(settings: tuple[str, int, int], function: Snapshot, *arguments: Array) -> Array:
    name, n, m = settings
    if name == "smoothness_cost":
        return function(*(u[:m] for u in arguments))
    x, u, t = arguments
    parameters = jnp.where(t == 0, u[m:], x[n:])
    result = function(jnp.concatenate([x[:n], parameters]), u[:m], t)
    return jnp.concatenate([result, parameters]) if name == "dynamics" else result
