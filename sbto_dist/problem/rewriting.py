"""Running a trace an equation at a time, so that some can be replaced."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

Rewrite = Callable[[int, Any, list[Any]], list[Any]]
"""From an equation's number, the equation and its arguments, to its results."""


def evaluate(closed: Any, arguments: Sequence[Any], rule: Rewrite) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    given = [*getattr(closed, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for index, equation in enumerate(jaxpr.eqns):
        known.update(zip(equation.outvars, rule(index, equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def bind(equation: Any, values: list[Any]) -> list[Any]:
    """The equation as it is."""
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]
