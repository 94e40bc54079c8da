"""Rounding the kinks of a traced function: `abs`, `max`, `min` and the `sqrt` of a norm.

Newton's method stalls at a kink, and optima often lie on one. So |a| becomes sqrt(a^2 + width^2), which is
what a barrier would make of it, and the others follow from that. Each kink also has a dual variable, an
estimate of its slope, without which Newton's steps overshoot it (Chan, Golub and Mulet, 1999).
"""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from sbto_dist.problem.rewriting import bind, evaluate
from sbto_dist.problem.snapshot import KINKS, Snapshot, equations

JUMPS = ("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin")
SUMS = ("add", "reduce_sum", "dot_general", "mul", "square", "integer_pow")
FAR_APART = 1e30
NARROWEST = 1e-40
"""Even with no rounding, this keeps a norm's derivatives finite at zero."""


class Rounded(NamedTuple):
    value: Array
    sizes: Array
    """Of what goes into each kink."""
    slopes: Array
    """Each kink's. To first order in a step, these are the duals that the step leads to."""


class Kinked(NamedTuple):
    """A function with its calls written out, and the places where it is rounded."""

    jaxpr: ClosedJaxpr
    places: frozenset[int]
    kinks: int
    """Of the kinks in those places."""

    def __call__(self, widths: Array, duals: Array, *arguments: Any) -> Rounded:
        sizes, slopes = [jnp.zeros(0)], [jnp.zeros(0)]

        def kink(inner: Array, rounded: Callable[[Array], tuple[Array, Array]]) -> Array:
            """`rounded(width)` is the result, and the size of `inner` with that width."""
            first = sum(map(len, sizes))
            width, dual = (each[first : first + inner.size].reshape(inner.shape) for each in (widths, duals))
            value, size = rounded(width + NARROWEST)
            held, held_size = jax.lax.stop_gradient((inner, size))
            sizes.append(jnp.abs(inner).ravel())
            slopes.append((dual + (inner - dual * size) / held_size).ravel())
            # This term changes the second derivative alone.
            slope = held / held_size
            return value + (slope - dual) * slope / (2 * held_size) * (inner - held) ** 2

        def rule(index: int, equation: Any, values: list[Any]) -> Any:
            if index not in self.places:
                return bind(equation, values)
            return [_rounded(equation, [jnp.asarray(value, float) for value in values], kink)]

        typed = [
            jnp.asarray(value, like.dtype) for value, like in zip(arguments, self.jaxpr.in_avals, strict=True)
        ]  # type: ignore[attr-defined]
        value = jnp.ravel(jnp.asarray(evaluate(self.jaxpr, typed, rule)[0], float))
        return Rounded(value, jnp.concatenate(sizes), jnp.concatenate(slopes))


@lru_cache(maxsize=256)
def kinked(function: Snapshot) -> Kinked:
    """A kink is left alone if a branch depends on it or chooses it: rounding it would open a jump there. So
    is one that is only squared, which is smooth enough."""
    closed = function.jaxpr
    if not any(equation.primitive.name in KINKS for equation in equations(closed.jaxpr)):
        return Kinked(closed, frozenset(), 0)
    closed = jax.make_jaxpr(lambda *values: evaluate(closed, values, _inline))(*function.arguments)
    listed = closed.jaxpr.eqns
    varying = {id(variable) for variable in closed.jaxpr.invars if variable.aval.dtype.kind == "f"}  # type: ignore[attr-defined]
    for equation in listed:
        if varying & {*map(id, equation.invars)}:
            varying |= {*map(id, equation.outvars)}
    # Any other root is no norm, or has been kept off zero by a constant.
    sums = {id(e.outvars[0]) for e in listed if e.primitive.name in SUMS and varying >= {*map(id, e.invars)}}
    guarded, unsquared, places = set[int](), {*map(id, closed.jaxpr.outvars)}, set[int]()
    for index, equation in reversed(list(enumerate(listed))):
        name, result = equation.primitive.name, equation.outvars[0] if equation.outvars else None
        branches = name in JUMPS or (name == "select_n" and id(equation.invars[0]) in varying)
        if branches or guarded & {*map(id, equation.outvars)}:
            guarded |= {*map(id, equation.invars)}
        elif name in KINKS and id(result) in varying and result.aval.dtype == np.float64:  # type: ignore[union-attr]
            kink = id(equation.invars[0]) in sums if name == "sqrt" else id(result) in unsquared
            places |= {index} if kink else set()
        if name != "square" and not (name == "integer_pow" and equation.params["y"] >= 2):
            unsquared |= {*map(id, equation.invars)}
    return Kinked(closed, frozenset(places), sum(_count(listed[index]) for index in places))


def _count(equation: Any) -> int:
    size = equation.outvars[0].aval.size
    return equation.invars[0].aval.size - size if equation.primitive.name.startswith("reduce") else size


def _rounded(equation: Any, values: list[Array], kink: Callable[..., Array]) -> Array:
    name, sign = equation.primitive.name, -1 if equation.primitive.name.endswith("min") else 1
    if name == "abs":
        return kink(values[0], lambda width: (jnp.sqrt(values[0] ** 2 + width**2),) * 2)
    if name == "sqrt":
        return kink(jnp.sqrt(values[0] + NARROWEST**2), lambda width: (jnp.sqrt(values[0] + width**2),) * 2)

    def maximum(a: Array, b: Array) -> Array:
        """(a + b + |a - b|) / 2, in a form that loses no digits and allows an infinite side."""
        half = jnp.where(jnp.abs(a - b) < FAR_APART, (a - b) / 2, FAR_APART)

        def rounded(width: Array) -> tuple[Array, Array]:
            size = jnp.sqrt(half**2 + width**2)
            return jnp.where(a > b, a, b) + width**2 / (size + jnp.where(half > 0, half, -half)), size

        return kink(half, rounded)

    if name.startswith("reduce"):
        axes = equation.params["axes"]
        reduced_first = jnp.moveaxis(values[0], axes, range(len(axes)))
        values = list(reduced_first.reshape(-1, *equation.outvars[0].aval.shape))
    return sign * reduce(maximum, [sign * value for value in values])


def _inline(_: int, equation: Any, values: list[Any]) -> list[Any]:
    """A function with a derivative of its own is taken to be smooth, unless it is a plain `max`, as `relu` is."""
    name, parameters = equation.primitive.name, equation.params
    if name == "jit":
        return evaluate(parameters["jaxpr"], values, _inline)
    if name == "custom_jvp_call":
        inner = parameters["call_jaxpr"]
        if {each.primitive.name for each in equations(inner.jaxpr)} <= {"jit", "max"}:
            return evaluate(inner, values, _inline)
    return bind(equation, values)
