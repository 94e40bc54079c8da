"""exp, log, sin and their kin as arithmetic, which vectorises where a call to libm would not.

Each reduces its argument to a short interval and sums a Taylor series there, to rounding error.
"""

import math
from collections.abc import Callable, Iterable

from sbto_dist.lanes.graph import Graph, operands
from sbto_dist.lanes.kinds import TINY
from sbto_dist.lanes.scalar import Scalar

# Each constant is split into parts so short that their products with a whole number are exact.
LN2 = {"d": (0.693147180369123816490, 1.90821492927058770002e-10), "f": (0.693359375, -2.12194440e-4)}
HALF_PI = {
    "d": (1.57079632673412561417, 6.07710050630396597660e-11, 2.02226624879595063154e-21),
    "f": (1.5703125, 4.837512969970703125e-4, 7.54978995489188216e-8),
}
EXP_RANGE = {"d": 750.0, "f": 105.0}
"""Beyond these, exp has long since come to 0 or infinity."""
SENSITIVE = {"atan2": (0, 1), "div": (1,), "pow": (0,), "copysign": (1,)}
"""The operands in which -0 and 0 give different numbers."""
BLIND = frozenset(("plus_zero", "abs", "lt", "le", "eq", "exp", "log", "cos"))
"""Operations that give the same for -0 and 0."""


def expand(graph: Graph, outputs: list[int]) -> tuple[Graph, list[int]]:
    """A copy of what `outputs` need, with the elementary functions written out."""
    new = Graph()
    renamed: dict[int, int] = {}
    new.tables = graph.tables
    live = graph.live(outputs)
    needless = _needless_nodes(graph, live)
    for index in live:
        node = graph.nodes[index]
        arguments = [renamed[operand] for operand in operands(node)]
        if index in graph.values:
            renamed[index] = new.const(graph.values[index], node[1])
        elif index in needless:
            renamed[index] = arguments[0]
        elif node[0] in ("add", "mul", "neg"):
            # Without the needless nodes, more of these are equal.
            renamed[index] = new.apply(node[0], *arguments)
        elif node[0] in FORMULAS:
            renamed[index] = FORMULAS[node[0]](Scalar(new, arguments[0])).index
        else:
            renamed[index] = new.node(*node[:2], *arguments, *node[2 + len(arguments) :])
    return new, [renamed[output] for output in outputs]


def _needless_nodes(graph: Graph, live: list[int]) -> set[int]:
    """The additions of zero that cannot change a number. `live` is in the order of evaluation.

    x + 0 turns -0 into 0, and XLA starts every sum from 0. In a graph these are "plus_zero" nodes, a large
    share of a matrix recursion. They are kept only where the sign of a zero can reach a number.
    """
    watched: set[int] = set()
    for index in reversed(live):
        node = graph.nodes[index]
        sources = operands(node)
        watched.update(sources[place] for place in SENSITIVE.get(node[0], ()))
        is_square = node[0] == "mul" and sources[0] == sources[1]
        if index in watched and node[0] not in BLIND and not is_square:
            watched.update(sources)
    return {index for index in live if graph.nodes[index][0] == "plus_zero"} - watched


def _series(x: Scalar, coefficients: Iterable[float]) -> Scalar:
    *lower, highest = coefficients
    total = x.lift(highest)
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def _reduce(x: Scalar, parts: tuple[float, ...]) -> tuple[Scalar, Scalar]:
    # Adding 0 turns -0 into 0, which can be taken from x without changing the sign of a zero.
    whole = (x * (1 / sum(parts))).apply("rint") + 0.0
    for part in parts:
        x = x - whole * part
    return whole, x


def _exponential(x: Scalar) -> tuple[Scalar, Scalar]:
    """(n, q) with exp(x) = 2^n (1 + q)."""
    whole, rest = _reduce(x, LN2[x.kind])
    terms = 14 if x.kind == "d" else 8
    return whole, rest * _series(rest, (1 / math.factorial(k) for k in range(1, terms)))


def _within(x: Scalar, limit: float) -> Scalar:
    return (x < -limit).select(-limit, (x > limit).select(limit, x))


def _exp(x: Scalar) -> Scalar:
    # 2^n alone can be out of range when the result is not, so it comes in two factors.
    whole, excess = _exponential(_within(x, EXP_RANGE[x.kind]))
    half = (whole * 0.5).apply("floor")
    return (excess + 1) * half.apply("pow2") * (whole - half).apply("pow2")


def _expm1(x: Scalar) -> Scalar:
    whole, excess = _exponential(_within(x, EXP_RANGE[x.kind]))
    scale = whole.apply("pow2")
    value = (abs(x) > 80).select(_exp(x) - 1, scale * excess + (scale - 1))
    return value.apply("copysign", x)


def _tanh(x: Scalar) -> Scalar:
    # Beyond 40 it has rounded to 1 in both precisions.
    whole, excess = _exponential((abs(x) > 40).select(40, abs(x)) * -2)
    scale = whole.apply("pow2")
    below = scale * excess + (scale - 1)
    return (below / (below + 2)).apply("copysign", x)


def _log(x: Scalar) -> Scalar:
    mantissa, exponent = x.apply("mantissa"), x.apply("exponent")
    high = mantissa > math.sqrt(2)
    mantissa, exponent = high.select(mantissa * 0.5, mantissa), high.select(exponent + 1, exponent)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = ratio * _series(ratio * ratio, (2 / (2 * k + 1) for k in range(11 if x.kind == "d" else 5)))
    value = value + exponent * LN2[x.kind][1] + exponent * LN2[x.kind][0]
    value = (x < 0).select(math.nan, (x < TINY[x.kind]).select(-math.inf, value))
    return (x < math.inf).select(value, x)


def _log1p(x: Scalar) -> Scalar:
    # The quotient undoes the rounding of 1 + x.
    rounded = x + 1
    value = (x > 1e10).select(_log(rounded), _log(rounded) * (x / (rounded - 1)))
    return rounded.apply("eq", 1).select(x, value)


def _sine(x: Scalar, quarter_turns: int) -> Scalar:
    whole, rest = _reduce(x.apply("near_angle"), HALF_PI[x.kind])
    square, terms = rest * rest, 9 if x.kind == "d" else 5
    sine = rest * _series(square, ((-1) ** k / math.factorial(2 * k + 1) for k in range(terms)))
    cosine = _series(square, ((-1) ** k / math.factorial(2 * k) for k in range(terms)))
    whole = whole + quarter_turns if quarter_turns else whole
    quadrant = whole - (whole * 0.25).apply("floor") * 4
    value = abs(quadrant - 2).apply("eq", 1).select(cosine, sine)
    return (quadrant > 1.5).select(-value, value)


FORMULAS: dict[str, Callable[[Scalar], Scalar]] = {
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
}
