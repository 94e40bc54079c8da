"""Rules for JAX's elementwise primitives and reductions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from sbto_dist.lanes.arrays import Ids, Rule, apply, constant, each, fold
from sbto_dist.lanes.graph import Graph, Unsupported, kind_of
from sbto_dist.lanes.scalar import Scalar

MOST_SORTED = 64


def _sign(x: Scalar) -> Scalar:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _cosine_of(x: Scalar) -> Scalar:
    return ((1 - x) * (x + 1)).apply("sqrt")


FORMULAS: dict[str, Callable[..., Scalar]] = {
    "add_any": lambda x, y: x + y,
    "gt": lambda x, y: y < x,
    "ge": lambda x, y: y.apply("le", x),
    "ne": lambda x, y: x.apply("eq", y).apply("not"),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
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
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * 0.5,
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    "erf": lambda x: x.apply("erf"),
}
DIRECT = (
    *("add", "sub", "mul", "rem", "neg", "abs", "sqrt", "cbrt", "floor", "max", "min", "lt", "le", "eq"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "atan2"),
)
REDUCTIONS = {"sum": ("add", 0), "prod": ("mul", 1), "max": ("max", -math.inf), "min": ("min", math.inf)}


def result_kind(equation: Any) -> str:
    return kind_of(equation.outvars[0].aval.dtype)


def _is_integer(variable: Any) -> bool:
    return variable.aval.dtype.kind in "iu"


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


def _divide(graph: Graph, equation: Any, top: Ids, bottom: Ids) -> Ids:
    quotient = apply(graph, "div", top, bottom)
    return apply(graph, "trunc", quotient) if _is_integer(equation.outvars[0]) else quotient


def _integer_power(exponent: int, x: Scalar) -> Scalar:
    if exponent < 0:
        return 1 / _integer_power(-exponent, x)
    if exponent == 0:
        return x.lift(1)
    half = _integer_power(exponent // 2, x)
    return half * half * x if exponent % 2 else half * half


def _power(graph: Graph, equation: Any, bases: Ids, exponents: Ids) -> Ids:
    def power(base: int, exponent: int) -> int:
        value = graph.values.get(exponent)
        if value is not None and abs(value) <= 16 and value == int(value):
            return _integer_power(int(value), Scalar(graph, base)).index
        return graph.apply("pow", base, graph.cast(exponent, graph.kind(base)))

    return each(power, bases, exponents)


def _round(graph: Graph, equation: Any, ids: Ids) -> Ids:
    if equation.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return apply(graph, "rint", ids)
    return _formula(lambda x: _sign(x) * (abs(x) + 0.5).apply("floor"), graph, equation, ids)


def _convert(graph: Graph, equation: Any, ids: Ids) -> Ids:
    if _is_integer(equation.outvars[0]) and equation.invars[0].aval.dtype.kind == "f":
        ids = apply(graph, "trunc", ids)
    kind = result_kind(equation)
    return each(lambda node: graph.cast(node, kind), ids)


def choose(graph: Graph, equation: Any, which: Ids, *cases: Ids) -> Ids:
    def one(index: int, *options: int) -> int:
        if graph.kind(index) == "b":
            return graph.select(index, options[-1], options[0])
        return graph.pick(list(options), index)

    return each(one, which, *cases)


def _reduce(operation: str, empty: float, graph: Graph, equation: Any, ids: Ids) -> Ids:
    return fold(
        graph, operation, ids, tuple(equation.params["axes"]), constant(graph, empty, result_kind(equation))
    )


def _accumulate(operation: str, graph: Graph, equation: Any, ids: Ids) -> Ids:
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    rows = np.moveaxis(ids, axis, 0)[::order].copy()
    for i in range(1, len(rows)):
        rows[i] = apply(graph, operation, rows[i - 1], rows[i])
    return np.moveaxis(rows[::order], 0, axis)


def _position(largest: bool, graph: Graph, equation: Any, ids: Ids) -> Ids:
    rows = np.moveaxis(ids, equation.params["axes"][0], 0)
    best, place = rows[0], constant(graph, np.zeros(rows.shape[1:]), "d")
    for i, row in enumerate(rows[1:], 1):
        better = apply(graph, "lt", *((best, row) if largest else (row, best)))
        best, place = (
            each(graph.select, better, row, best),
            each(graph.select, better, constant(graph, i, "d"), place),
        )
    return place


def _sort(graph: Graph, equation: Any, *arrays: Ids) -> list[Ids]:
    """Bubble sort by the first operand, which is stable and has no branches."""
    axis = equation.params["dimension"]
    if equation.params["num_keys"] > 1 or arrays[0].shape[axis] > MOST_SORTED:
        raise Unsupported("it sorts a long array, or by several keys")
    rows = np.stack([np.moveaxis(ids, axis, 0) for ids in arrays], axis=1)
    for end in reversed(range(len(rows))):
        for i in range(end):
            swap = apply(graph, "lt", rows[i + 1, 0], rows[i, 0])
            rows[[i, i + 1]] = each(graph.select, swap, rows[[i + 1, i]], rows[[i, i + 1]])
    return [np.moveaxis(rows[:, i], 0, axis) for i in range(len(arrays))]


RULES: dict[str, Rule] = {
    **{name: partial(_direct, name) for name in DIRECT},
    **{name: partial(_formula, formula) for name, formula in FORMULAS.items()},
    **{name: partial(_logical, name) for name in ("and", "or", "not", "xor")},
    **{f"reduce_{name}": partial(_reduce, *how) for name, how in REDUCTIONS.items()},
    **{f"cum{name}": partial(_accumulate, how[0]) for name, how in REDUCTIONS.items()},
    "reduce_and": partial(_reduce, "and", 1),
    "reduce_or": partial(_reduce, "or", 0),
    "argmax": partial(_position, True),
    "argmin": partial(_position, False),
    "div": _divide,
    "integer_pow": lambda graph, eq, ids: _formula(partial(_integer_power, eq.params["y"]), graph, eq, ids),
    "pow": _power,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": choose,
    "sort": _sort,
}
