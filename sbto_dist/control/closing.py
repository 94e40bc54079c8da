"""A loop as it is at one moment: checked, with its functions traced, and ready to draw episodes."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.control.loop import Loop
from sbto_dist.control.motion import InEngine, Mapped, Simulated
from sbto_dist.control.plant import Plant
from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import in_float64
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.problem import Problem, validation
from sbto_dist.problem.family import Family
from sbto_dist.problem.integrators import Integrator
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.settings import suggest
from sbto_dist.transcription.continuous import with_integrator
from sbto_dist.transcription.freeze import freeze
from sbto_dist.transcription.lifting import ParametricProblem, instances_of, lift
from sbto_dist.transcription.model import build_model, control_bounds
from sbto_dist.transcription.plans import query_in

CHANGES = 2
"""The times that the `changing` values are drawn anew within a horizon, on average."""

_drawing = threading.Lock()
"""A user's `draw` may keep something, such as an `MjData`, that two threads cannot share."""


class Cases(NamedTuple):
    """What is drawn for some episodes. Each array has those first."""

    x0: Any
    parameters: Any
    """They end with the query."""
    low: Any
    """With `high`, the bounds of the controls."""
    high: Any
    delay: Any


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    loop: Loop
    problem: Problem
    """Frozen. A family is lifted."""
    observe: Snapshot
    failed: Snapshot | None
    disturb: Snapshot | None
    noise: np.ndarray
    changing: np.ndarray
    """Whether each parameter is."""

    @cached_property
    def dynamics(self) -> Any:
        """Those of training. A loop's kernel holds one substep, so hard constraints are no bar to a stand-in."""
        dynamics, constrained = self.problem.dynamics, bool(self.problem.constraints)
        if not (isinstance(dynamics, MujocoDynamics) and dynamics.native):
            return dynamics
        if dynamics.why_alone and constrained:
            from sbto_dist.physics.mujoco_problem import with_stand_in

            dynamics = with_stand_in(dynamics, constrained=False)
        return dynamics.stand_in or dynamics

    @cached_property
    @in_float64
    def plant(self) -> Plant:
        model, dynamics, endless = build_model(self.problem), self.dynamics, self.loop.endless
        motion, cost = Mapped(dynamics), model.running_cost
        if isinstance(dynamics, MujocoDynamics):
            motion = (InEngine if dynamics.native else Simulated)(
                dynamics.step, dynamics.count, dynamics.rough
            )
        ranges = np.subtract(*control_bounds(self.problem)[::-1])
        ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
        functions: dict[str, Any] = {
            "running_cost": cost.cost if isinstance(cost, MeanOverSubsteps) else cost,
            "terminal_cost": None if endless else model.terminal_cost,
            "smoothness_cost": model.smoothness_cost,
        }
        return Plant(
            *(motion, model.horizon, endless, model.query_dim, self.observe, self.failed, self.disturb),
            **functions,
            costs_substeps=model.costs_substeps,
            smoothing=tuple((self.loop.smoothing / ranges**2).tolist()),
            path=model.path,
            terminal=() if endless else model.terminal,
        )

    @property
    def why_slow(self) -> str:
        reason = getattr(self.dynamics, "why_alone", "")
        return (
            reason
            and f"this model trains in MuJoCo itself, some tens of times slower than in a kernel: {reason}"
        )

    def integrated(self, integrator: Integrator | None) -> "ClosedLoop":
        problem = with_integrator(self.problem, integrator)
        return self if problem is self.problem else replace(self, problem=problem)

    def draw(
        self, rng: np.random.Generator, count: int, enough: Callable[[int], bool] = lambda _: False
    ) -> Cases:
        """Fewer, if so many queries are `enough`."""
        problem = self.problem
        queries = np.zeros((count, 0))
        if isinstance(problem, ParametricProblem):
            with _drawing:
                queries = np.array(
                    [problem.draw(rng) for _ in takewhile(lambda n: not enough(n), range(count))]
                )
        return self.cases(queries, rng)

    def cases(self, queries: np.ndarray, rng: np.random.Generator) -> Cases:
        """For these queries, each with a delay that is drawn."""
        problem, m, (least, most) = self.problem, self.problem.control_dim, self.loop.delay
        found = instances_of(problem, queries)
        x0, low, high = (np.broadcast_to(part, (len(queries), part.shape[1])) for part in found)
        delays = rng.integers(least, most + 1, len(queries))
        return Cases(
            x0.copy(), np.hstack([low[:, m:], queries]), low[:, :m].copy(), high[:, :m].copy(), delays
        )

    def change_chance(self, steps: int) -> float:
        """That an episode's `changing` values are drawn anew within so many steps."""
        return -np.expm1(-CHANGES * steps / self.problem.horizon) * self.changing.any()


@in_float64
def close(loop: Loop) -> ClosedLoop:
    problem = lift(loop.subject) if isinstance(loop.subject, Family) else freeze(loop.subject)
    _require_fixed_steps(problem)
    n, p = len(problem.x0), problem.parameter_dim
    x, whole = (jax.ShapeDtypeStruct((size,), float) for size in (n, n + p))
    observe = validation.snapshot("observe", partial(_observe, loop, problem), whole)
    if len(observe.shape) != 1 or not observe.size:
        raise ProblemError(f"observe must return a vector, but returns shape {observe.shape}")
    failed = loop.failed and validation.snapshot("failed", partial(_failed, loop), x)
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    disturb = loop.disturb and validation.snapshot("disturb", partial(_disturb, loop), x, key)
    if disturb and disturb.shape != (n,):
        raise ProblemError(f"disturb must return a state of shape {(n,)}, but returns {disturb.shape}")
    noise = checks.per_entry("noise", loop.noise, observe.size)
    return ClosedLoop(loop, problem, observe, failed, disturb, noise, _changing(loop, problem))


def _require_fixed_steps(problem: Problem) -> None:
    if problem.embedding:
        raise ProblemError(
            "a Loop takes no phases, boundary constraints or control_rate_bounds. Its `smoothing` prices the change "
            "of a control"
        )
    if np.any(np.less(*problem.own_bounds)):
        raise ProblemError(
            "a controller runs at a fixed step and chooses only controls, so a Loop's problem can have no free "
            "duration or parameter. Give each one value, such as that of a plan from sbto.solve"
        )


def _changing(loop: Loop, problem: Problem) -> np.ndarray:
    shapes = dict(problem.fields.shapes) if isinstance(problem, ParametricProblem) else {}
    for name in loop.changing:
        if name not in shapes:
            advice = suggest(name, shapes) if shapes else "; only a Family has a query"
            raise ProblemError(f"changing names {name!r}, which is no value of the query{advice}")
    own = [np.full(int(np.prod(shape)), name in loop.changing) for name, shape in shapes.items()]
    return np.concatenate([np.zeros(problem.own_bounds.shape[1], bool), *own])


class _NamedValues(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        advice = suggest(str(name), self) if self else "; only a Family has a query"
        raise ProblemError(f"observe reads query[{name!r}], which is no value of the query{advice}")


def _observe(loop: Loop, problem: Problem, x: Array) -> Any:
    state = x[: len(problem.x0)]
    query = (
        problem.fields.query(query_in(x, problem.query_dim)) if isinstance(problem, ParametricProblem) else {}
    )
    seen = loop.observe(state, _NamedValues(query)) if loop.observe else state
    if isinstance(seen, dict):
        raise ProblemError("observe must return a vector, not a dict; join its parts with jnp.concatenate")
    return None if seen is None else jnp.asarray(seen, float)


def _failed(loop: Loop, x: Array) -> Array:
    assert loop.failed is not None
    if (verdict := loop.failed(x)) is None or jnp.asarray(verdict).dtype != bool or jnp.size(verdict) != 1:
        raise ProblemError(
            "failed must return one truth value, such as x[2] < 0.1; join several with | or jnp.any"
        )
    return jnp.asarray(verdict, float).reshape(())


def _disturb(loop: Loop, x: Array, key: Array) -> Any:
    assert loop.disturb is not None
    return loop.disturb(x, jax.random.wrap_key_data(key, impl="threefry2x32"))
