"""exp, log, sin and their kin as arithmetic, which vectorises where a call to libm would not.

Each reduces its argument to a short interval and sums a Taylor series there, to rounding error.
sin and cos lose accuracy beyond about 1e6 radians in float64 and 1e4 in float32.
"""

import math
from collections.abc import Callable, Iterable

from sbto_dist.lanes.graph import Graph, operands
from sbto_dist.lanes.scalar import Scalar

# Each constant is split into parts so short that their products with a whole number are exact.
LN2 = {"d": (0.693147180369123816490, 1.90821492927058770002e-10), "f": (0.693359375, -2.12194440e-4)}
HALF_PI = {
    "d": (1.57079632673412561417, 6.07710050630396597660e-11, 2.02226624879595063154e-21),
    "f": (1.5703125, 4.837512969970703125e-4, 7.54978995489188216e-8),
}
EXP_RANGE = {"d": (-708.0, 709.0), "f": (-87.0, 88.0)}
TINY = {"d": 2.2250738585072014e-308, "f": 1.17549435e-38}


def expand(graph: Graph, outputs: list[int]) -> tuple[Graph, list[int]]:
    """A copy of what `outputs` need, with the elementary functions written out."""
    new = Graph()
    renamed: dict[int, int] = {}
    new.tables = graph.tables
    for index in graph.live(outputs):
        node = graph.nodes[index]
        arguments = [renamed[operand] for operand in operands(node)]
        if index in graph.values:
            renamed[index] = new.const(graph.values[index], node[1])
        elif node[0] in FORMULAS:
            renamed[index] = FORMULAS[node[0]](Scalar(new, arguments[0])).index
        else:
            renamed[index] = new.node(*node[:2], *arguments, *node[2 + len(arguments) :])
    return new, [renamed[output] for output in outputs]


def _series(x: Scalar, coefficients: Iterable[float]) -> Scalar:
    total = x.lift(0)
    for coefficient in reversed(list(coefficients)):
        total = total * x + coefficient
    return total


def _reduce(x: Scalar, parts: tuple[float, ...]) -> tuple[Scalar, Scalar]:
    whole = (x * (1 / sum(parts))).apply("rint")
    for part in parts:
        x = x - whole * part
    return whole, x


def _exponential(x: Scalar) -> tuple[Scalar, Scalar]:
    """(s, q) with exp(x) = s + s q."""
    low, high = EXP_RANGE[x.kind]
    whole, rest = _reduce((x < low).select(low, (x > high).select(high, x)), LN2[x.kind])
    terms = 14 if x.kind == "d" else 8
    return whole.apply("pow2"), rest * _series(rest, (1 / math.factorial(k) for k in range(1, terms)))


def _exp(x: Scalar) -> Scalar:
    (scale, excess), (low, high) = _exponential(x), EXP_RANGE[x.kind]
    return (x < low).select(0, (x > high).select(math.inf, scale + scale * excess))


def _expm1(x: Scalar) -> Scalar:
    scale, excess = _exponential(x)
    return (x > EXP_RANGE[x.kind][1]).select(math.inf, scale * excess + (scale - 1))


def _tanh(x: Scalar) -> Scalar:
    scale, excess = _exponential(abs(x) * -2)
    below = scale * excess + (scale - 1)
    size = -below / (below + 2)
    return (x < 0).select(-size, size)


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
    whole, rest = _reduce(x, HALF_PI[x.kind])
    square, terms = rest * rest, 9 if x.kind == "d" else 5
    sine = rest * _series(square, ((-1) ** k / math.factorial(2 * k + 1) for k in range(terms)))
    cosine = _series(square, ((-1) ** k / math.factorial(2 * k) for k in range(terms)))
    whole = whole + quarter_turns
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
