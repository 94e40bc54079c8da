"""Rules for JAX's elementwise primitives."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from sbto_dist.lanes.arrays import Ids, apply, each, multiply
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import FLOATS, Unsupported
from sbto_dist.lanes.rule import Rule, result_kind, unset
from sbto_dist.lanes.scalar import Scalar


def _sign(x: Scalar) -> Scalar:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _cosine_of(x: Scalar) -> Scalar:
    return ((1 - x) * (x + 1)).apply("sqrt")


def _sinh(x: Scalar) -> Scalar:
    """From half of x, like `_cosh`, since exp(x) overflows before either of them."""
    half = x * 0.5
    value = (half.apply("expm1") - (-half).apply("expm1")) * 0.5 * (half.apply("exp") + (-half).apply("exp"))
    return (abs(x) < 1e-10).select(x, value)


def _cosh(x: Scalar) -> Scalar:
    root = (abs(x) * 0.5).apply("exp")
    return root * 0.5 * root + 0.5 / (root * root)


def _in_total_order(comparison: str, x: Scalar, y: Scalar) -> Scalar:
    """A comparison in which -0 is below 0, and NaN is above everything."""
    if x.kind not in FLOATS:
        return x.apply(comparison, y)
    if comparison == "le":
        return _in_total_order("lt", y, x).apply("not")
    signs = x.apply("eq", y).apply("and", x.lift(1).apply("copysign", x) < y.lift(1).apply("copysign", y))
    return x.precedes(y).apply("or", signs)


FORMULAS: dict[str, Callable[..., Scalar]] = {
    "add_any": lambda x, y: x + y,
    "gt": lambda x, y: y < x,
    "ge": lambda x, y: y.apply("le", x),
    "ne": lambda x, y: x.apply("eq", y).apply("not"),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "cbrt": lambda x: abs(x).apply("pow", 1 / 3).apply("copysign", x),
    "ceil": lambda x: -(-x).apply("floor"),
    "sign": _sign,
    "is_finite": lambda x: abs(x) < math.inf,
    "clamp": lambda low, x, high: x.apply("max", low).apply("min", high),
    "logistic": lambda x: 1 / ((-x).apply("exp") + 1),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "atan": lambda x: x.apply("atan2", 1),
    "asin": lambda x: x.apply("atan2", _cosine_of(x)),
    "acos": lambda x: _cosine_of(x).apply("atan2", x),
    "sinh": _sinh,
    "cosh": _cosh,
    "lt_to": partial(_in_total_order, "lt"),
    "le_to": partial(_in_total_order, "le"),
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    "erf": lambda x: x.apply("erf"),
}
DIRECT = (
    *("add", "sub", "rem", "neg", "abs", "sqrt", "floor", "max", "min", "lt", "le", "eq"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "atan2"),
)
WITH_ACCURACY = (
    *("sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tan", "tanh"),
)


def _formula(formula: Callable[..., Scalar], graph: Graph, equation: Any, *arrays: Ids) -> Ids:
    return each(lambda *ids: formula(*(Scalar(graph, i) for i in ids)).index, *arrays)


def _direct(operation: str, graph: Graph, equation: Any, *arrays: Ids) -> Ids:
    return apply(graph, operation, *arrays)


def _logical(operation: str, graph: Graph, equation: Any, *arrays: Ids) -> Ids:
    if result_kind(equation) != "b":
        raise Unsupported(f"it uses bitwise '{operation}' on integers")
    if operation == "xor":
        return apply(graph, "not", apply(graph, "eq", *arrays))
    return apply(graph, operation, *arrays)


def _multiply(graph: Graph, equation: Any, left: Ids, right: Ids) -> Ids:
    """A factor that is written as a plain number is no entry of a sparse array, even if it is zero."""
    if any(isinstance(variable, Literal) and not np.ndim(variable.val) for variable in equation.invars):
        return apply(graph, "mul", left, right)
    return multiply(graph, left, right)


def _divide(graph: Graph, equation: Any, top: Ids, bottom: Ids) -> Ids:
    return apply(graph, "div" if result_kind(equation) in FLOATS else "quotient", top, bottom)


def _integer_power(exponent: int, x: Scalar) -> Scalar:
    if exponent < 0:
        return 1 / _integer_power(-exponent, x)
    if exponent == 0:
        return x.lift(1)
    if exponent == 1:
        return x
    half = _integer_power(exponent // 2, x)
    return half * half * x if exponent % 2 else half * half


def _power(graph: Graph, equation: Any, bases: Ids, exponents: Ids) -> Ids:
    def power(base: int, exponent: int) -> int:
        value = graph.values.get(exponent)
        if value is not None and abs(value) <= 16 and value == int(value):
            # The reciprocal comes first, since a positive power can underflow where its inverse is in range.
            x = Scalar(graph, base)
            return _integer_power(abs(int(value)), 1 / x if value < 0 else x).index
        return graph.apply("pow", base, graph.cast(exponent, graph.kind(base)))

    return each(power, bases, exponents)


def _round_away(x: Scalar) -> Scalar:
    # Adding a half first would itself round.
    whole = x.apply("trunc")
    return (abs(x - whole) < 0.5).select(whole, whole + _sign(x))


def _round(graph: Graph, equation: Any, ids: Ids) -> Ids:
    if equation.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return apply(graph, "rint", ids)
    return _formula(_round_away, graph, equation, ids)


def _convert(graph: Graph, equation: Any, ids: Ids) -> Ids:
    kind = result_kind(equation)
    return each(lambda node: graph.cast(node, kind), ids)


def choose(graph: Graph, equation: Any, which: Ids, *cases: Ids) -> Ids:
    def one(index: int, *options: int) -> int:
        if graph.kind(index) == "b":
            return graph.select(index, options[-1], options[0])
        return graph.pick(list(options), index)

    return each(one, which, *cases)


def _whole_power(graph: Graph, equation: Any, ids: Ids) -> Ids:
    return _formula(partial(_integer_power, equation.params["y"]), graph, equation, ids)


_FUNCTIONS = {
    **{name: partial(_direct, name) for name in DIRECT},
    **{name: partial(_formula, formula) for name, formula in FORMULAS.items()},
    **{name: partial(_logical, name) for name in ("and", "or", "not", "xor")},
}
RULES: dict[str, Rule] = {
    **{name: Rule(function) for name, function in _FUNCTIONS.items()},
    **{name: Rule(_FUNCTIONS[name], accuracy=unset) for name in WITH_ACCURACY},
    "mul": Rule(_multiply, out_dtype=unset),
    "div": Rule(_divide),
    "integer_pow": Rule(_whole_power, "y"),
    "pow": Rule(_power),
    "round": Rule(_round, "rounding_method"),
    "convert_element_type": Rule(_convert, "new_dtype weak_type sharding"),
    "select_n": Rule(choose),
}
