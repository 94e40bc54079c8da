"""One of many functions, chosen by the step, at about the price of one.

Functions that differ only in their constants, as those of twenty waypoints do, become one that looks them up.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from sbto_dist.lanes.fingerprint import fingerprint
from sbto_dist.lanes.kinds import Unsupported
from sbto_dist.problem.rewriting import bind, evaluate
from sbto_dist.problem.snapshot import equations
from sbto_dist.problem.validation import call

NONE = -1
"""The choice of a step that takes no function."""


class _Form(NamedTuple):
    key: object
    """Equal for functions that differ in their constants alone."""
    function: Callable[..., Array]
    """Of the constants, and then the arguments."""
    constants: list[Any]


def at_step(table: Any, step: Any) -> Array:
    return jnp.asarray(table)[jnp.clip(step, 0, len(table) - 1)]


def chosen(
    choices: Any,
    functions: Sequence[Any],
    step: Array,
    arguments: Sequence[Array],
    otherwise: Any = 0.0,
) -> Array:
    """`functions[choices[step]](*arguments)`, as a vector. The others may be NaN there, in their slopes too."""
    groups: dict[object, dict[int, _Form]] = {}
    for number, function in enumerate(functions):
        form = _form(function, arguments) if len(functions) > 1 else _Form(0, partial(_plain, function), [])
        groups.setdefault(form.key, {})[number] = form
    result = otherwise
    for group in groups.values():
        order = {number: place for place, number in enumerate(group)}
        places, forms = np.array([order.get(choice, NONE) for choice in choices]), list(group.values())
        place = at_step(places, step)
        constants = [
            _looked_up(column, place) for column in zip(*(form.constants for form in forms), strict=True)
        ]
        held = [jnp.where(place >= 0, each, jax.lax.stop_gradient(each)) for each in arguments]
        result = jnp.where(place >= 0, forms[0].function(constants, *held), result)
    return result


def _plain(function: Any, _: Any, *arguments: Array) -> Array:
    return call(function, *arguments)


def _looked_up(values: Sequence[Any], place: Array) -> Any:
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return at_step(jnp.stack(values), place)
    table = np.stack(values)
    return values[0] if (table == table[0]).all() else at_step(table, place)


def _form(function: Any, arguments: Sequence[Array]) -> _Form:
    shapes = [jax.ShapeDtypeStruct(jnp.shape(each), float) for each in arguments]
    closed = jax.make_jaxpr(partial(call, function))(*shapes)
    jaxpr = closed.jaxpr
    literals = {
        (number, place): np.asarray(each.val, each.aval.dtype)  # type: ignore[attr-defined]
        for number, equation in enumerate(jaxpr.eqns)
        for place, each in enumerate(equation.invars)
        if isinstance(each, Literal) and each.aval.dtype.kind == "f"  # type: ignore[attr-defined]
    }

    def with_constants(constants: list[Any], *arguments: Array) -> Array:
        given = dict(zip(literals, constants[len(closed.consts) :], strict=True))

        def rule(number: int, equation: Any, values: list[Any]) -> list[Any]:
            return bind(equation, [given.get((number, place), value) for place, value in enumerate(values)])

        return jnp.asarray(
            evaluate(closed.replace(consts=constants[: len(closed.consts)]), arguments, rule)[0]
        )

    constants, key = [*closed.consts, *literals.values()], object()
    # A derivative of its own may have constants that the trace does not show.
    if not any(each.primitive.name.startswith("custom_") for each in equations(jaxpr)):
        with suppress(Unsupported):
            key = fingerprint(jax.make_jaxpr(with_constants)(constants, *shapes))
    return _Form(key, with_constants, constants)
