"""Queries that lie outside what a planner was trained on, some of them only by whole turns of an angle."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem.validation import call
from sbto_dist.propose.conditional import FamilySetup, measured_queries
from sbto_dist.propose.convexity import TURN
from sbto_dist.sampler.state import Stream, rng_for
from sbto_dist.transcription.lifting import ParametricProblem
from sbto_dist.transcription.model import Model, build_model
from sbto_dist.transcription.plans import Plans

BEYOND = 0.1
"""The share of its range by which a value may lie outside it. The range is only that of a thousand draws."""
ROUNDING = 1e-5
"""Of a function's values, in float32 too."""


class QueryRange(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, problem: ParametricProblem, setup: FamilySetup, seed: int) -> "QueryRange":
        if setup.limits is not None:
            return cls(*setup.limits)
        queries = measured_queries(problem, rng_for(seed, Stream.QUERIES))
        return cls(queries.min(axis=0), queries.max(axis=0))

    @classmethod
    def of_any(cls, problem: ParametricProblem) -> "QueryRange":
        """For a planner that was not trained."""
        return cls(*np.outer([-1e300, 1e300], np.ones(problem.query_dim)))

    def warnings(self, problem: ParametricProblem, query: np.ndarray) -> list[str]:
        margin = BEYOND * (self.high - self.low) + 1e-6 * np.abs(self.low)
        return [
            f"the query's {problem.fields.columns[i]} is {query[i]:.4g}, but the planner was trained on "
            f"{self.low[i]:.4g} to {self.high[i]:.4g}"
            for i in np.flatnonzero((query < self.low - margin) | (query > self.high + margin))
        ]

    def wrapped(self, problem: ParametricProblem, query: np.ndarray) -> np.ndarray:
        """The query with whole turns taken off the angles that are outside. A value is one if whole turns leave the
        problem the same, and a part of a turn does not."""
        turns = np.round((query - (self.low + self.high) / 2) / TURN)
        for i in np.flatnonzero((turns != 0) & ((query < self.low) | (query > self.high))):
            turn = TURN * (np.arange(len(query)) == i)
            other = query - turns[i] * turn
            if _same_problem(problem, query, other) and not _same_problem(problem, other + turn / 7, other):
                query = other
        return query


def _same_problem(problem: ParametricProblem, query: np.ndarray, other: np.ndarray) -> bool:
    """Whether every function gives the same on a random plan of each, where one is the other moved to its start."""
    (x0, *bounds), (other_x0, *other_bounds) = (problem.instances(each[None]) for each in (query, other))
    model, rng = build_model(problem), np.random.default_rng(0)
    if not np.allclose(bounds, other_bounds) or (model.simulated and np.any(x0 != other_x0)):
        return False
    decisions = np.clip(rng.standard_normal((model.horizon, bounds[0].shape[1])), *bounds)
    controls, own = decisions[:, : model.control_dim], decisions[:1, model.control_dim :]
    ramp = np.linspace(0, 1, model.horizon + 1)[:, None]
    states = other_x0 + ramp * rng.standard_normal((len(ramp), model.state_dim))
    moved = (Plans(states[None] + shift, controls[None], own) for shift in (0.0, x0 - other_x0))
    one, two = (
        np.asarray(_values(model, plan.posed(at))) for plan, at in zip(moved, (other, query), strict=True)
    )
    rounding = ROUNDING * np.nanmedian(np.abs(one)) + 1e-9
    return bool(np.allclose(one, two, ROUNDING, rounding, equal_nan=True))


@partial(compiled, static_argnums=(0,))
def _values(model: Model, plan: Plans) -> Array:
    states, controls = plan.seen[0], plan.controls[0]

    def of_a_step(x: Array, u: Array, t: Array) -> Array:
        functions: Any = filter(None, [model.running_cost, *(block.function for block in model.path)])
        motion = [] if model.simulated else [call(model.dynamics, x, u, t) - x[: model.state_dim]]
        earlier = jnp.concatenate([controls[0], plan.queries[0]])
        smoothness = [call(model.smoothness_cost, earlier, u)] if model.smoothness_cost else []
        return jnp.concatenate([u, *motion, *smoothness, *(call(each, x, u, t) for each in functions)])

    ends: Any = filter(None, [model.terminal_cost, *(block.function for block in model.terminal)])
    steps = jax.vmap(of_a_step)(states[:-1], controls, jnp.arange(model.horizon))
    return jnp.concatenate([steps.ravel(), *(call(each, states[-1]) for each in ends)])
