"""Phases joined into one problem, as `Embedding` lays it out. It is one ODE, whose clock counts the steps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import checks
from sbto_dist.errors import ProblemError
from sbto_dist.problem import validation
from sbto_dist.problem.choosing import NONE, at_step, chosen
from sbto_dist.problem.composite import Composite, Part
from sbto_dist.problem.constraints import restated
from sbto_dist.problem.embedding import Embedding
from sbto_dist.problem.ode import Function, discretised, durations
from sbto_dist.problem.phase_constraints import Choices, Signatures, choice_of, in_phases, rate_limits
from sbto_dist.problem.problem import MAX_HORIZON, Problem, bounds

SHARE_SPREAD = 0.5
"""The prior's, of the control that chooses a duration. It is that of a parameter's guesses."""


def joined(
    phases: Mapping[str, Any],
    *,
    x0: Any,
    control_dim: int,
    running_cost: Function | None = None,
    terminal_cost: Function | None = None,
    smoothness_cost: Function | None = None,
    constraints: Sequence[Any] = (),
    method: Any = None,
    substeps: int | None = None,
    x0_bounds: Any = None,
    control_rate_bounds: Any = None,
    **keywords: Any,
) -> Problem:
    """Each phase is under what an error adds to the name of one of its parts."""
    steps = tuple(checks.whole(f"steps{of}", phase.steps, 1, MAX_HORIZON) for of, phase in phases.items())
    shortest, longest, _ = zip(
        *(durations(p.duration, f"duration{of}") for of, p in phases.items()), strict=True
    )
    given = Problem(x0, sum(steps), control_dim, next(iter(phases.values())).dynamics, **keywords)
    n, m = len(given.x0), given.control_dim
    remembers = smoothness_cost is not None or control_rate_bounds is not None
    embedding = Embedding(
        n, m, given.parameter_dim, steps, shortest, longest, x0_bounds is not None, remembers
    )
    shapes, settings = Signatures.of(embedding), _settings(embedding, given, x0_bounds)

    def by_phase(name: str, arguments: Any, wanted: Any, places: Any) -> tuple[Choices, tuple[Part, ...]]:
        parts = {
            number: _checked(Part(f"{name}{of}", getattr(phase, name), arguments), wanted)
            for number, (of, phase) in enumerate(phases.items())
            if name == "dynamics" or getattr(phase, name) is not None
        }
        return choice_of(embedding, [(part, places(number)) for number, part in parts.items()])

    if [*phases.values()][-1].jump is not None:
        raise ProblemError(
            f"the jump{[*phases][-1]} has no phase to lead to. To close a cycle, put it in a BoundaryEquality"
        )
    rates, dynamics = by_phase("dynamics", shapes.path, (n,), embedding.moves_of)
    jumps, jump_parts = by_phase("jump", shapes.path[:1], (n,), lambda number: [embedding.end_of(number)])
    costs, integrands = by_phase("running_cost", shapes.path, (), embedding.moves_of)
    others: dict[str, Any] = {
        "running_cost": (running_cost, shapes.path),
        "smoothness_cost": (smoothness_cost, shapes.path[1:2] * 2),
    }
    others = {name: pair for name, pair in others.items() if pair[0] is not None}
    integrands += tuple(_checked(Part(name, *pair), ()) for name, pair in others.items())
    final = Part("terminal_cost", terminal_cost, shapes.path[::2])  # type: ignore[arg-type]
    own = [(of, restated(phase.constraints)) for of, phase in phases.items()]
    on_the_grid, plain = in_phases(embedding, given.x0, own, restated(constraints))
    problem = discretised(
        Composite(_rate, (embedding, rates), dynamics),
        steps=embedding.horizon,
        duration=embedding.horizon,
        running_cost=Composite(_integrand, (embedding, costs, (*others,)), integrands)
        if integrands
        else None,
        terminal_cost=None if terminal_cost is None else Composite(_final, embedding, (_checked(final, ()),)),
        constraints=on_the_grid,
        method=method,
        substeps=substeps,
        **keywords | settings,
    )
    step = Part("dynamics", problem.dynamics, shapes.step)
    return replace(
        problem,
        dynamics=Composite(_switching, (embedding, jumps), (step, *jump_parts)),
        constraints=[*problem.constraints, *plain, *rate_limits(embedding, control_rate_bounds)],
        embedding=embedding,
    )


def _checked(part: Part, wanted: tuple[int, ...]) -> Part:
    if not checks.query_is_traced():
        shape = validation.shape_in_float64(part.name, part.function, *part.arguments)
        if shape != wanted and (wanted or shape != (1,)):
            what = f"shape {wanted}, as x0 has" if wanted else "a scalar"
            raise ProblemError(f"{part.name} must return {what}, but returns shape {shape}")
    return part


def _settings(embedding: Embedding, given: Problem, x0_bounds: Any) -> dict[str, Any]:
    """Those of the problem's keywords that are not the user's own."""
    xp, hidden, m = jnp if checks.query_is_traced() else np, embedding.hidden, embedding.controls

    def longer(sides: Any, low: Any, high: Any) -> tuple[Any, Any]:
        return xp.append(sides[0], low), xp.append(sides[1], high)

    x0, parameters = given.x0, given.parameter_bounds
    if x0_bounds is not None:
        sides = bounds("x0_bounds", x0_bounds, embedding.states)
        x0, parameters = xp.clip(x0, *sides), longer(parameters or np.zeros((2, 0)), *sides)
    settings = {
        "x0": xp.append(x0, np.zeros(hidden)),
        "control_dim": m + 1,
        "control_bounds": longer(given.control_bounds or np.outer([-1, 1], np.full(m, np.inf)), 0.0, 1.0),
        "parameter_bounds": parameters,
        "state_bounds": given.state_bounds
        and longer(given.state_bounds, *np.outer([-1, 1], np.full(hidden, np.inf))),
    }
    if given.prior_std is not None:
        settings["prior_std"] = xp.append(xp.broadcast_to(xp.asarray(given.prior_std), m), SHARE_SPREAD)
    if given.initial_controls is not None:
        controls = xp.asarray(given.initial_controls)[
            np.searchsorted(embedding.moves, np.arange(embedding.horizon))
        ]
        settings["initial_controls"] = xp.pad(controls, ((0, 0), (0, 1)), constant_values=0.5)
    return settings


def _rate(settings: tuple[Embedding, Choices], *parts_and_arguments: Any) -> Array:
    (embedding, choices), (*functions, x, u, clock) = settings, parts_and_arguments
    n, step = embedding.states, jnp.floor(clock).astype(int)
    length = embedding.step_length(step, x[n + 1])
    rate = chosen(choices, functions, step, (embedding.seen(x), u[:-1], x[n]))
    return jnp.concatenate([length * rate, length[None], np.zeros(embedding.hidden - 1)])


def _integrand(settings: tuple[Embedding, Choices, tuple[str, ...]], *parts_and_arguments: Any) -> Array:
    """The phases' own costs come first, and then those that are named."""
    (embedding, choices, names), (*functions, x, u, clock) = settings, parts_and_arguments
    n, step, count = embedding.states, jnp.floor(clock).astype(int), len(functions) - len(names)
    arguments, steps = (embedding.seen(x), u[:-1], x[n]), np.arange(embedding.horizon)
    length = embedding.step_length(step, x[n + 1])
    cost = length * chosen(choices, functions[:count], step, arguments)
    for name, function in zip(names, functions[count:], strict=True):
        if name == "running_cost":
            cost += length * chosen(
                np.where(np.isin(steps, embedding.moves), 0, NONE), [function], step, arguments
            )
        else:
            later = np.where(np.isin(steps, embedding.moves[1:]), 0, NONE)
            cost += chosen(later, [function], step, (x[n + 2 :][: embedding.controls], u[:-1]))
    return cost


def _final(embedding: Embedding, cost: Function, x: Array, _: Array) -> Any:
    return cost(embedding.seen(x), x[embedding.states])


def _switching(settings: tuple[Embedding, Choices], integrated: Function, *parts_and_arguments: Any) -> Array:
    (embedding, choices), (*jumps, x, u, t) = settings, parts_and_arguments
    n, steps, x = embedding.states, np.arange(embedding.horizon), jnp.asarray(x)
    moved = integrated(x, u, t)
    if embedding.remembers:
        moved = jnp.concatenate([moved[: n + 2], u[:-1], embedding.step_length(t, x[n + 1])[None]])
    state = chosen(choices, jumps, t, (embedding.seen(x),), x[:n])
    if embedding.free_start:
        state = jnp.where(t == 0, embedding.first(x), state)
    switched = jnp.concatenate([state, x[n, None], u[-1:], x[n + 2 : n + embedding.hidden]])
    return jax.lax.select(at_step(np.isin(steps, embedding.switches), t), switched, moved)
