"""The types of a graph's numbers, and arithmetic on its constants as XLA does it on a CPU."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

INTEGERS = {f"{sign}{8 * size}": np.dtype(f"{sign}{size}") for sign in "iu" for size in (1, 2, 4, 8)}
DTYPES: dict[str, np.dtype] = {"d": np.dtype("f8"), "f": np.dtype("f4"), "b": np.dtype("?"), **INTEGERS}
KINDS = {dtype: kind for kind, dtype in DTYPES.items()}
LIMITS: dict[str, tuple[float, float]] = {
    **{kind: (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)) for kind, dtype in INTEGERS.items()},
    **{"d": (-math.inf, math.inf), "f": (-math.inf, math.inf), "b": (0, 1)},
}
TINY = {kind: float(np.finfo(DTYPES[kind]).tiny) for kind in "df"}
"""The least normal float. XLA has the CPU treat smaller ones as zero, in kernels too."""
FLOATS = frozenset(TINY)
INDEX = "i64"


class Unsupported(Exception):
    """The function cannot be flattened. The message says why."""


def kind_of(dtype: Any) -> str:
    if dtype not in KINDS:
        raise Unsupported(f"it has values of type {dtype}")
    return KINDS[dtype]


def represent(value: Any, kind: str) -> float:
    """The Python number that stands for `value` in this kind. Integers wrap around."""
    if kind in INTEGERS:
        low, high = map(int, LIMITS[kind])
        return (int(value) - low) % (high - low + 1) + low
    return float(DTYPES[kind].type(value)) if value == value or kind == "b" else math.nan


def convert(value: float, source: str, kind: str) -> float:
    """A float saturates on its way to an integer, and NaN becomes zero."""
    if source not in FLOATS:
        return value if kind in INTEGERS else DTYPES[source].type(value).astype(DTYPES[kind])
    value = _flush(value, source)
    if kind in INTEGERS:
        return min(max(value, LIMITS[kind][0]), LIMITS[kind][1]) if value == value else 0
    return value


def evaluate(operation: str, kind: str, *values: float) -> Any:
    if kind in FLOATS:
        values = tuple(_flush(value, kind) for value in values)
    return (_ON_INTEGERS if kind in INTEGERS else EVALUATE)[operation](*values)


def _flush(value: float, kind: str) -> float:
    return value * 0.0 if abs(value) < TINY[kind] else value


def _quotient(top: int, bottom: int) -> int:
    return abs(top) // abs(bottom) * (1 if (top < 0) == (bottom < 0) else -1) if bottom else -1


def _maximum(a: float, b: float) -> float:
    """NumPy's does not put -0 below 0."""
    return a + b if a == b == 0 else np.maximum(a, b)


_EXACT = ("abs", "sqrt", "floor", "trunc", "rint", "copysign")
_ELEMENTARY = ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh")
_SAME_IN_PYTHON = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq")}
EVALUATE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _EXACT + _ELEMENTARY},
    **{name: getattr(np, f"logical_{name}") for name in ("and", "or", "not")},
    **_SAME_IN_PYTHON,
    "div": np.divide,
    "rem": np.fmod,
    "max": _maximum,
    "min": lambda a, b: -_maximum(-a, -b),
    "atan2": np.arctan2,
    "pow": np.float_power,  # np.power takes a square root for 0.5, which differs at -0 and -inf.
    "erf": math.erf,
    "plus_zero": lambda x: x + 0.0,
}
_ON_INTEGERS: dict[str, Callable[..., Any]] = {
    **_SAME_IN_PYTHON,
    "abs": abs,
    "max": max,
    "min": min,
    "quotient": _quotient,
    "rem": lambda top, bottom: top - bottom * _quotient(top, bottom),
}
