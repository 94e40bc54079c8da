"""Every way in which a kernel may differ from JAX. docs/kernels.md lists the same. All else is bit for bit."""

from typing import NamedTuple

import numpy as np
from jax.extend.core import Literal

from tests.lanes.fuzz.reference import inner_equations, is_elementwise, reference, spread

ULPS = {
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log1p", "logistic", "rsqrt", "cbrt", "erf"), 8),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh", "atanh"), 8),
    **dict.fromkeys(("sinh", "cosh", "integer_pow", "pow"), 16),
}
"""Relative errors, in units of the machine epsilon. They cover XLA's own error too."""
SUMS = ("reduce_sum", "cumsum", "dot_general", "scatter-add", "scatter-sub")
PRODUCTS = ("reduce_prod", "cumprod", "scatter-mul")
FACTORISATIONS = ("cholesky", "lu", "triangular_solve")
ROUNDING = frozenset((*ULPS, *SUMS, *PRODUCTS, *FACTORISATIONS, "mul", "div", "square"))


class Operand(NamedTuple):
    values: np.ndarray
    """With the lanes first."""
    zero: np.ndarray
    """Where it is a constant zero."""
    structural: np.ndarray


class Allowance(NamedTuple):
    """Each field broadcasts against the result."""

    error: np.ndarray | float = 0.0
    excused: np.ndarray | bool = False
    signless: np.ndarray | bool = False
    """Where a zero may have either sign."""


def is_compared_whole(equation):
    """A call, loop or branch in which rounding errors may add up is compared by its parts alone.

    So are `jnp.where` and JAX's other small jitted functions, to save compiling them.
    """
    if equation.primitive.name == "jit" and not equation.params["name"].startswith(
        ("shuffle", "_searchsorted")
    ):
        return False
    return not any(
        inner.primitive.name in ROUNDING and inner.outvars[0].aval.dtype.kind == "f"
        for inner in inner_equations(equation)
    )


def allowance(equation, operands, results):
    name, expected = equation.primitive.name, results[0]
    if name in FACTORISATIONS:
        return _factorisation(name, operands, expected)
    if is_elementwise(equation):
        return _elementwise(equation, operands, expected) if expected.dtype.kind == "f" else Allowance()
    floats = [operand for operand in operands if operand.values.dtype.kind == "f"]
    signless = any(operand.structural.any() for operand in floats)
    if floats and name.endswith(("max", "min")):
        signless = signless | _is_subnormal(_by_lane(floats)).any(axis=1)
    if floats and name in SUMS:
        # XLA starts a matrix product from 0 for some shapes, and from the first term for others.
        signless = signless or name == "dot_general"
        allowed = _sum(equation, operands, floats, expected)
        return allowed._replace(signless=allowed.signless | signless)
    if floats and name in PRODUCTS:
        return _product(floats, expected)._replace(signless=signless)
    if name == "pad":
        return Allowance(signless=signless or operands[1].zero.any())
    # Within a call or a loop, XLA drops x + 0 or keeps it as it sees fit.
    return Allowance(signless=signless | any("add" in e.primitive.name for e in inner_equations(equation)))


def _elementwise(equation, operands, expected):
    name, eps = equation.primitive.name, np.finfo(expected.dtype).eps
    values, zero, structural = (
        [spread(array, expected.shape) for array in field] for field in zip(*operands, strict=True)
    )
    error, excused, signless = ULPS.get(name, 0) * eps * np.abs(expected), False, np.any(structural, axis=0)
    if name == "mul":
        if not any(isinstance(variable, Literal) for variable in equation.invars):
            signless = np.any(zero, axis=0)
        excused = signless & np.isnan(expected)
    elif name == "div":
        excused = structural[0] & np.isnan(expected)
    elif name in ("pow", "cbrt", "atan2", "rem"):
        # libm does not expect a CPU that treats subnormal numbers as zero.
        excused = np.any([_is_subnormal(x) for x in values], axis=0)
    elif name in ("max", "min", "clamp"):
        signless = signless | np.any([_is_subnormal(x) for x in values], axis=0)
    elif name in ("sin", "cos", "tan"):
        # The reduced angle has an absolute error.
        slope = 1 + expected.astype(float) ** 2 if name == "tan" else 1
        error = error + np.where(np.abs(values[0]) > 1, 2 * eps * slope, 0)
    # The next three are errors of XLA's. test_kernels.py holds the kernels' functions to NumPy's.
    elif name in ("sinh", "cosh"):
        error = error + np.abs(eps * values[0] * expected)
    elif name in ("log1p", "atanh"):
        error = np.where((np.abs(values[0]) > 0.25) & (np.abs(values[0]) < 0.42), 32 * error, error)
    elif name == "asin":
        error = error + 2 * np.finfo(expected.dtype).tiny
    return Allowance(error, excused, signless)


def _sum(equation, operands, floats, expected):
    """The terms may be added in any order."""
    info, lanes = np.finfo(expected.dtype), len(expected)

    def total(measure):
        sizes = [measure(x).astype(x.dtype) if x.dtype.kind == "f" else x for x, _, _ in operands]
        if equation.primitive.name == "scatter-sub":
            sizes[2] = -sizes[2]
        return reference(equation, sizes, lanes)[0]

    size = total(lambda x: np.abs(np.where(np.isfinite(x), x, 0)))
    underflows = (size < info.tiny / info.eps) & (total(lambda x: x != 0) > 0)
    excused = np.isinf(size)
    if equation.primitive.name == "dot_general":
        left, right = floats
        for sparse, other, order in ((left, right, 1), (right, left, -1)):
            if sparse.zero.any():
                marks = [np.broadcast_to(sparse.zero, sparse.values.shape), ~np.isfinite(other.values)]
                excused |= (
                    reference(equation, [m.astype(expected.dtype) for m in marks[::order]], lanes)[0] > 0
                )
    return Allowance(4 * info.eps * size + 4 * info.tiny, excused, underflows)


def _product(floats, expected):
    """The factors may be multiplied in any order, and some orders leave the range."""
    info, factors = np.finfo(expected.dtype), _by_lane(floats)
    powers = np.nan_to_num(np.log2(np.abs(factors)), posinf=0, neginf=0)
    extreme = (powers.clip(0).sum(axis=1) >= info.maxexp) | (powers.clip(None, 0).sum(axis=1) <= info.minexp)
    sparse = any(operand.structural.any() for operand in floats) & np.isnan(expected)
    return Allowance(8 * info.eps * np.abs(expected), spread(extreme, expected.shape) | sparse)


def _factorisation(name, operands, expected):
    """Errors are relative to the largest entry. How infinities and NaN spread varies from one LAPACK to the next."""
    info, entries = np.finfo(expected.dtype), _by_lane(operands)
    excused = ~(np.abs(entries) < np.sqrt(info.max)).all(axis=1)
    rows = np.abs(expected).reshape(len(expected), -1)
    if name == "triangular_solve":
        excused |= ~np.isfinite(rows).all(axis=1)
    error = 256 * info.eps * np.nan_to_num(rows).max(axis=1) + 256 * info.tiny
    return Allowance(error, excused, signless=True)


def _is_subnormal(x):
    return (x != 0) & (np.abs(x) < np.finfo(x.dtype).tiny) if x.dtype.kind == "f" else np.zeros(x.shape, bool)


def _by_lane(operands):
    return np.concatenate([operand.values.reshape(len(operand.values), -1) for operand in operands], axis=1)


def disagreements(got, expected, allowed):
    """A mask of the result's shape."""
    error, excused, signless = (spread(np.asarray(field), got.shape) for field in allowed)
    if got.dtype.kind != "f":
        return (got != expected) & ~excused
    info = np.finfo(got.dtype)
    # The CPU treats a subnormal number as zero, but copies it as it is.
    got, expected = (np.where(np.abs(x) < info.tiny, x * 0, x).astype(float) for x in (got, expected))
    same = (got == expected) & (signless | (np.signbit(got) == np.signbit(expected)))
    # What rounds to infinity or to zero in one may stop just short in the other.
    ends = np.abs(np.clip(got, -info.max, info.max) - np.clip(expected, -info.max, info.max))
    close = (error > 0) & (got != expected) & (ends <= np.minimum(error, info.max * 1e-4) + info.tiny)
    return ~(same | close | (np.isnan(got) & np.isnan(expected)) | excused)
