"""The constraints of phases, as those of one problem. Those that one piece of code makes for many phases share rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.problem import validation
from sbto_dist.problem.choosing import NONE, chosen
from sbto_dist.problem.clear import Clear, Figure
from sbto_dist.problem.composite import Composite, Part
from sbto_dist.problem.constraints import (
    BoundaryConstraint,
    Constraint,
    Equality,
    Inequality,
    PathConstraint,
    TerminalConstraint,
    TerminalEquality,
    TerminalInequality,
    constraint_names,
    listed_steps,
    require_constraints,
)
from sbto_dist.problem.embedding import Embedding
from sbto_dist.problem.ode import AtStepEnds
from sbto_dist.problem.problem import bounds

Choices = tuple[int, ...]
"""For each step and for the end, the number of a function."""
RATES = "control_rate_bounds"


class Signatures(NamedTuple):
    path: Any
    """Of the arguments of the user's functions: x, u and the time."""
    step: Any
    """Of those of the problem's own."""

    @classmethod
    def of(cls, embedding: Embedding) -> "Signatures":
        n, m, real = embedding.states, embedding.controls, partial(jax.ShapeDtypeStruct, dtype=np.float64)
        seen = n + embedding.parameters
        inner = seen + embedding.hidden + n * embedding.free_start
        return cls(
            (real((seen,)), real((m,)), real(())), (real((inner,)), real((m + 1,)), real((), dtype=np.int64))
        )


class _Use(NamedTuple):
    """Of one constraint."""

    constraint: Any
    name: str
    part: Part
    phase: int | None
    """None if it is of the whole motion."""


def choice_of(embedding: Embedding, uses: Sequence[tuple[Part, Any]]) -> tuple[Choices, tuple[Part, ...]]:
    """From parts with their steps. A function that several share is there once."""
    choices, parts = np.full(embedding.horizon + 1, NONE), dict[int, tuple[int, Part]]()
    for part, steps in uses:
        choices[steps] = parts.setdefault(id(part.function), (len(parts), part))[0]
    return tuple(choices.tolist()), tuple(part for _, part in parts.values())


def in_phases(
    embedding: Embedding, x0: Any, phases: Sequence[tuple[str, Any]], whole: Sequence[Any]
) -> tuple[list[Any], list[Constraint]]:
    """Those that are for `discretised`, and those that are of the steps as they are."""
    shapes, groups = Signatures.of(embedding), dict[Any, list[_Use]]()
    on_the_grid: list[Any] = []
    plain: list[Constraint] = []
    for phase, (of, constraints) in [*enumerate(phases), (None, ("", whole))]:
        require_constraints(constraints, f"constraints{of}", BoundaryConstraint | Clear)
        for name, each in zip(constraint_names(constraints), constraints, strict=True):
            if isinstance(each, Clear | BoundaryConstraint) and phase is not None:
                kind = type(each).__name__
                raise ProblemError(
                    f"a {kind} is of the whole motion: move the one{of} to from_phases's constraints"
                )
            if isinstance(each, Clear):
                # An arm reads only its angles, which come first.
                body = each.body if isinstance(each.body, Figure) else partial(_body, embedding, each.body)
                on_the_grid.append(replace(each, body=body))
                continue
            x = shapes.path[0]
            arguments = {PathConstraint: shapes.path, TerminalConstraint: (x,), BoundaryConstraint: (x, x)}
            own = next(value for kind, value in arguments.items() if isinstance(each, kind))
            use = _Use(each, name, Part(f"constraint '{name}{of}'", each.fn, own), phase)
            ends = phase in (None, len(phases) - 1) and not isinstance(each, PathConstraint)
            if ends:
                plain.append(_at_the_end(embedding, x0, use, name + of))
                continue
            key: Any = _kind(use)
            while (key in groups and groups[key][-1].phase == phase) or (key in groups and phase is None):
                key = key, "again"
            groups.setdefault(key, []).append(use)
    for uses in groups.values():
        if isinstance(uses[0].constraint, PathConstraint):
            on_the_grid += _along(embedding, uses)
        else:
            plain.append(_at_switches(embedding, uses))
    return on_the_grid, plain


def rate_limits(embedding: Embedding, given: Any) -> list[Constraint]:
    if given is None:
        return []
    sides = bounds(RATES, given, embedding.controls)
    limits = tuple(tuple(side.tolist() if isinstance(side, np.ndarray) else side) for side in sides)
    later = embedding.moves[1:].tolist()
    return [Inequality(Composite(_beyond_rates, (embedding, limits)), later, RATES)] if later else []


def _kind(use: _Use) -> tuple[Any, ...]:
    """Equal for constraints that may share rows."""
    function, each = use.part.function, use.constraint
    code = getattr(getattr(function, "func", function), "__code__", id(function))
    shape = validation.shape_in_float64(use.part.name, function, *use.part.arguments)
    if len(shape) > 1 or shape == (0,):
        raise ProblemError(f"{use.part.name} must return a scalar or a vector, but returns shape {shape}")
    return code, shape, type(each), getattr(each, "between", 0), getattr(each, "at", None) is None


def _name(uses: Sequence[_Use]) -> str:
    first, last = uses[0], uses[-1]
    name = first.name if first.name == last.name else f"{first.name} to {last.name}"
    if first.phase is None:
        return name
    if len(uses) == 1:
        return f"{name} of phase {first.phase}"
    unbroken = len(uses) > 2 and last.phase == first.phase + len(uses) - 1
    phases = f"{first.phase} to {last.phase}" if unbroken else ", ".join(str(use.phase) for use in uses)
    return f"{name} of phases {phases}"


def _along(embedding: Embedding, uses: Sequence[_Use]) -> Iterator[Constraint]:
    """As in `from_ode`, an inequality that lists no steps holds at the end of each phase too."""
    first, name, steps, lasts = uses[0].constraint, _name(uses), list[int](), list[int]()
    places = []
    for use in uses:
        own = embedding.moves if use.phase is None else embedding.moves_of(use.phase)
        listed = listed_steps(use.part.name, use.constraint.at, len(own))
        steps += (own if listed is None else own[list(listed)]).tolist()
        phases = range(len(embedding.steps)) if use.phase is None else [use.phase]
        ends = [embedding.end_of(phase) for phase in phases if first.strict and listed is None]
        lasts += [end - 1 for end in ends]
        places.append((use.part, [*own, *(embedding.end_of(phase) for phase in phases)]))
    choices, parts = choice_of(embedding, places)
    rows = Composite(_path_rows, (embedding, choices), parts)
    yield replace(first, fn=rows, at=steps, name=name)
    if lasts:
        yield AtStepEnds(rows, lasts, f"{name}, at the end")


def _at_switches(embedding: Embedding, uses: Sequence[_Use]) -> Constraint:
    ends = [embedding.end_of(use.phase or 0) for use in uses]
    choices, parts = choice_of(embedding, [(use.part, end) for use, end in zip(uses, ends, strict=True)])
    kind = Inequality if uses[0].constraint.strict else Equality
    return kind(Composite(_switch_rows, (embedding, choices), parts), ends, _name(uses))


def _at_the_end(embedding: Embedding, x0: Any, use: _Use, name: str) -> Constraint:
    kind = TerminalInequality if use.constraint.strict else TerminalEquality
    if isinstance(use.constraint, TerminalConstraint):
        return kind(Composite(_end_rows, embedding, (use.part,)), name)
    start = tuple(x0.tolist() if isinstance(x0, np.ndarray) else x0)
    return kind(Composite(_boundary_rows, (embedding, start), (use.part,)), name)


def _body(embedding: Embedding, body: Any, x: Array) -> Any:
    return body(embedding.seen(x))


def _path_rows(settings: tuple[Embedding, Choices], *parts_and_arguments: Any) -> Array:
    (embedding, choices), (*functions, x, u, clock) = settings, parts_and_arguments
    return chosen(
        choices, functions, jnp.floor(clock).astype(int), (embedding.seen(x), u[:-1], x[embedding.states])
    )


def _switch_rows(settings: tuple[Embedding, Choices], *parts_and_arguments: Any) -> Array:
    (embedding, choices), (*functions, x, _, t) = settings, parts_and_arguments
    return chosen(choices, functions, t, (embedding.seen(x),))


def _end_rows(embedding: Embedding, rows: Any, x: Array) -> Any:
    return rows(embedding.seen(x))


def _boundary_rows(settings: tuple[Embedding, tuple[Any, ...]], rows: Any, x: Array) -> Any:
    (embedding, x0), last = settings, settings[0].seen(x)
    first = embedding.first(x) if embedding.free_start else jnp.array(x0)
    return rows(jnp.concatenate([first, last[embedding.states :]]), last)


def _beyond_rates(settings: tuple[Embedding, Any], x: Array, u: Array, _: Array) -> Array:
    """A side with no bound has a row that is always met, since a family's rows must not depend on its query."""
    (embedding, limits), rows = settings, []
    *last, length = x[embedding.states + 2 :][: embedding.controls + 1]
    for sign, side in zip((-1, 1), map(jnp.array, limits), strict=True):
        finite = jnp.isfinite(side)
        rows.append(
            jnp.where(finite, sign * (u[:-1] - jnp.array(last) - jnp.where(finite, side, 0.0) * length), -1.0)
        )
    return jnp.concatenate(rows)
