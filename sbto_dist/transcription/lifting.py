"""A family as one problem, whose functions take the query at the end of x. So one compilation serves every query."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.collision.world import World
from sbto_dist.errors import InputError, ProblemError
from sbto_dist.lanes.compiling import compiled, in_batches, in_float64
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.problem import Problem, validation
from sbto_dist.problem.constraints import Throughout, constraint_names
from sbto_dist.problem.family import Family, Fields
from sbto_dist.problem.integrators import Integrator
from sbto_dist.problem.ode import Ode, ode_of, with_integrator
from sbto_dist.problem.problem import FUNCTIONS, NO_BOUND
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.transcription.freeze import at_every_state, freeze
from sbto_dist.transcription.model import control_bounds
from sbto_dist.transcription.plans import namespace

BATCH = 8
WORLDS_SEEN = 200
"""A query has room for the largest world of so many draws."""


class Instances(NamedTuple):
    """What queries set outside the functions. Each array has the queries first."""

    x0: Any
    low: Any
    """With `high`, the bounds of the controls and then of the problem's own parameters."""
    high: Any


@dataclass(frozen=True, eq=False)
class ParametricProblem(Problem):
    """The problem of one query, from which that of any other follows with no tracing."""

    family: Family = field(kw_only=True)
    fields: Fields = field(kw_only=True)
    numbers: Snapshot = field(kw_only=True)
    """From a query to its `Instances`, joined."""
    clock: Snapshot = field(kw_only=True)
    """From all the parameters to the duration."""
    ode: Ode | None = field(kw_only=True)
    query: np.ndarray = field(kw_only=True)
    chosen: np.ndarray = field(kw_only=True)
    """Its `own_bounds`. The `parameter_bounds` that users see go on with the query, between equal bounds."""

    @property
    def own_bounds(self) -> np.ndarray:
        return self.chosen

    def instances(self, queries: np.ndarray) -> Instances:
        """If the queries are all the same, the arrays have one row, which is not to be changed."""
        if len(queries) and (queries == queries[0]).all():
            return _instance(self.numbers, len(self.x0), queries[0].tobytes())
        return _split(in_batches(partial(_each, self.numbers), queries, BATCH), len(self.x0))

    def _durations(self, parameters: np.ndarray) -> np.ndarray:
        """If no queries follow the parameters, they are for its own."""
        if np.shape(parameters)[1] < self.parameter_dim:
            parameters = np.hstack([parameters, np.tile(self.query, (len(parameters), 1))])
        if (constant := _constant(self.clock)) is None:
            return in_batches(partial(_each, self.clock), np.asarray(parameters, float), BATCH).ravel()
        return np.full(len(parameters), constant)

    def checked(self, query: np.ndarray) -> Instances:
        """Raises `ProblemError` unless the query's bounds are of the kind that the kernels were compiled for."""
        found, m = self.instances(query[None]), self.control_dim
        low, high = found.low[0], found.high[0]
        if not np.isfinite(found.x0).all():
            raise ProblemError("for this query, x0 is not finite")
        if (wrong := self.misfits(found)).any():
            i = int(wrong.argmax())
            raise ProblemError(
                f"for this query, {f'control {i}' if i < m else 'the duration, or a parameter,'} has the bounds "
                f"{low[i]:g} to {high[i]:g}. They must be in order, and infinite or equal only as in other queries"
            )
        return found

    def misfits(self, instance: Instances) -> Any:
        """Which bounds of one query's are out of order, or are infinite or equal where the first query's are not."""
        own = np.hstack([control_bounds(self), self.own_bounds])
        xp = namespace(instance.low)
        low, high = both = xp.concatenate([instance.low, instance.high])
        wrong = ~(low <= high) | (xp.isfinite(both) != np.isfinite(own)).any(axis=0)
        return wrong | (((low == high) | (own[0] == own[1])) & (both != own).any(axis=0))

    def at(self, query: np.ndarray) -> "ParametricProblem":
        x0, *bounds = self.checked(query)
        (low, high), chosen = np.hsplit(np.vstack(bounds), [self.control_dim])
        return replace(self, x0=x0[0], control_bounds=(low, high), **_posed(chosen, query))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        try:
            return self.fields.vector(_called("draw", self.family.draw, rng))
        except InputError as error:
            raise ProblemError(f"the family's draw is wrong: {error}") from None

    @in_float64
    def plain(self, query: np.ndarray) -> Problem:
        """As `build` gives it, with its scene."""
        return _built(self.family, self.fields.query(query))


@in_float64
def lift(family: Family, integrator: Integrator | None = None) -> ParametricProblem:
    """`integrator` is for a family that leaves it to us."""
    example = _called("draw", family.draw, np.random.default_rng(0))
    fields = Fields.of(example)
    for seed in range(WORLDS_SEEN * bool(fields.worlds)):
        fields = fields.with_room_for(_called("draw", family.draw, np.random.default_rng(seed)))
    query = fields.vector(example)
    plain = _built(family, fields.query(query))
    if isinstance(plain.running_cost, MeanOverSubsteps):
        raise ProblemError("a family cannot take cost_every_substep")
    n, count = len(plain.x0), len(query)

    known: dict[str, bool] = {}

    def traced(x: Array) -> Problem:
        with checks.tracing_a_query(known):
            problem = family.build(**fields.query(x[-count:]))
            return with_integrator(problem, integrator) if integrator else problem

    def picked(pick: Callable[[Problem], Any], x: Array, *rest: Array) -> Any:
        """The first argument is followed by the query."""
        return pick(traced(x))(x[:-count], *rest)

    # Unlike a plain function, a partial one is traced only once.
    lifted = partial(partial, picked)

    def numbers(query: Array) -> Array:
        problem = traced(query)
        parameters = problem.parameter_bounds or (np.zeros(0),) * 2
        bounds: Any = zip(control_bounds(problem), parameters, strict=True)
        return jnp.concatenate([problem.x0, *(part for side in bounds for part in side)])

    def clock(parameters: Any) -> Any:
        duration = traced(parameters).duration
        duration = duration(parameters[:-count]) if callable(duration) else duration
        return jnp.asarray(plain.horizon if duration is None else duration, float)

    def changed(query: Array) -> Array:
        dynamics: Any = traced(query).dynamics
        return jnp.concatenate([array.ravel() for array in dynamics.changed.values()])

    def beyond(x: Array, *_: Array) -> Array:
        bounds: Any = traced(x).state_bounds
        low, high = bounds
        return jnp.concatenate([low - x[:n], x[:n] - high])[np.isfinite(plain.state_bounds).ravel()]  # type: ignore[arg-type]

    def snapshot(function: Callable[..., Array], size: int) -> Snapshot:
        vector = jax.ShapeDtypeStruct((size,), float)
        return validation.snapshot("the family's build", partial(function), vector)

    instance, duration = snapshot(numbers, count), snapshot(clock, plain.parameter_dim + count)
    functions: dict[str, Any] = {
        name: getattr(plain, name) and lifted(lambda problem, name=name: getattr(problem, name))  # type: ignore[misc]
        for name in FUNCTIONS
    }
    if isinstance(plain.dynamics, MujocoDynamics):
        functions["dynamics"] = plain.dynamics
        if names := tuple(plain.dynamics.changed):
            from sbto_dist.physics.changes import Changes

            functions["dynamics"] = plain.dynamics.varying(Changes(names, snapshot(changed, count)))
    constraints = [
        replace(plain.constraints[i], fn=lifted(lambda problem, i=i: problem.constraints[i].fn), name=name)  # type: ignore[misc]
        for i, name in enumerate(constraint_names(plain.constraints))
    ]
    for i, constraint in enumerate(constraints):
        if isinstance(constraint, Throughout):
            constraints[i] = replace(
                constraint, probe=lifted(lambda problem, i=i: problem.constraints[i].probe)
            )  # type: ignore[misc]
    if plain.state_bounds is not None and np.isfinite(plain.state_bounds).any():
        constraints += at_every_state(beyond)
    relaxed = {name: lifted(lambda problem, name=name: problem.relaxed[name]) for name in plain.relaxed or ()}  # type: ignore[misc,index]
    if ode := ode_of(plain):
        derivative = lifted(lambda problem: ode_of(problem).derivative)  # type: ignore[union-attr]
        shapes = (n + plain.parameter_dim + count,), (plain.control_dim,), ()
        arguments = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
        traced_rate = validation.snapshot("dynamics", derivative, *arguments)
        ode = ode._replace(derivative=traced_rate, integrator=integrator or ode.integrator)
    problem = ParametricProblem(
        plain.x0,
        plain.horizon,
        plain.control_dim,
        **functions,
        constraints=constraints,
        control_bounds=control_bounds(plain),
        # A guess of one query's would mislead the search in the others, unless it is the same in all.
        initial_controls=plain.initial_controls if _same_guess(family, fields, plain) else None,
        prior_std=plain.prior_std,
        prior_correlation=plain.prior_correlation,
        relaxed=relaxed or None,
        **_posed(plain.own_bounds, query),
        duration=partial(_duration, duration),
        embedding=plain.embedding,
        space=plain.space and plain.space._replace(stops=None, onto=None),
        family=family,
        fields=fields,
        numbers=instance,
        clock=duration,
        ode=ode,
    )
    return freeze(problem)


def instances_of(problem: Problem, queries: np.ndarray) -> Instances:
    """A single problem has one, whose query is empty."""
    if isinstance(problem, ParametricProblem):
        return problem.instances(queries)
    return Instances(problem.x0[None], *np.hstack([control_bounds(problem), problem.own_bounds])[:, None])


def _posed(chosen: np.ndarray, query: np.ndarray) -> dict[str, Any]:
    return {"query": query, "chosen": chosen, "parameter_bounds": tuple(np.hstack([chosen, [query, query]]))}


def _same_guess(family: Family, fields: Fields, plain: Problem) -> bool:
    if plain.initial_controls is None:
        return False
    other = fields.vector(_called("draw", family.draw, np.random.default_rng(1)))
    return np.array_equal(plain.initial_controls, _built(family, fields.query(other)).initial_controls)


def _built(family: Family, query: dict[str, np.ndarray]) -> Problem:
    values = {
        name: value if isinstance(value, World) else jax.device_put(value) for name, value in query.items()
    }
    problem = _called("build", partial(family.build, **values))
    if not isinstance(problem, Problem):
        raise ProblemError(f"a Family's build must return a Problem, not {type(problem).__name__}")
    return problem


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError:
        raise
    except Exception as error:
        raise ProblemError(f"the family's {name} failed with {type(error).__name__}: {error}") from error


def _duration(clock: Snapshot, parameters: np.ndarray) -> float:
    constant = _constant(clock)
    return _once(clock, parameters) if constant is None else constant


def _once(clock: Snapshot, parameters: np.ndarray) -> float:
    return in_batches(partial(_each, clock), parameters[None], BATCH).item()


@lru_cache(maxsize=8)
def _constant(clock: Snapshot) -> float | None:
    """The duration, unless it depends on the parameters."""
    return None if clock.reads(0) else _once(clock, np.ones(clock.arguments[0].size))


@lru_cache(maxsize=8)
def _instance(numbers: Snapshot, state_dim: int, query: bytes) -> Instances:
    """Answering a query asks for it several times."""
    return _split(np.asarray(_one(numbers, np.frombuffer(query)))[None], state_dim)


@in_float64
@partial(compiled, static_argnums=(0,), whole=True)
def _one(function: Snapshot, row: Array) -> Array:
    return function(row)


def _split(joined: np.ndarray, state_dim: int) -> Instances:
    low, high = np.hsplit(joined[:, state_dim:], 2)
    low, high = np.where(low <= -NO_BOUND, -np.inf, low), np.where(high >= NO_BOUND, np.inf, high)
    return Instances(joined[:, :state_dim], low, high)


@in_float64
@partial(compiled, static_argnums=(0,))
def _each(function: Snapshot, rows: Array) -> Array:
    return jax.vmap(function)(rows)
