"""Checks of the numbers that users give."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from sbto_dist.errors import ProblemError

traced_family: ContextVar[dict[str, bool] | None] = ContextVar("traced_family", default=None)


@contextmanager
def tracing_a_query(known: dict[str, bool]) -> Iterator[None]:
    """In this block a problem's numbers may be traced, and go unchecked. A family's first query has checked them.

    `known` keeps the answers of `reads` from one trace of the family to the next.
    """
    token = traced_family.set(known)
    try:
        yield
    finally:
        traced_family.reset(token)


def query_is_traced() -> bool:
    return traced_family.get() is not None


def numbers(name: str, value: Any, *, infinite: bool = False) -> np.ndarray:
    """`value` as a float64 array of its own."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be an array of numbers: {error}") from None
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ProblemError(f"{name} must hold finite numbers only")
    return array


def vector(name: str, value: Any) -> np.ndarray:
    array = np.atleast_1d(numbers(name, value))
    if array.ndim != 1 or not array.size:
        raise ProblemError(f"{name} must be a vector, but has shape {array.shape}")
    return array


def per_entry(name: str, value: Any, count: int, *, infinite: bool = False) -> np.ndarray:
    array = numbers(name, value, infinite=infinite)
    if array.shape not in ((), (1,), (count,)):
        raise ProblemError(f"{name} must be a number or have shape ({count},), but has shape {array.shape}")
    return np.broadcast_to(array, (count,)).copy()


def whole(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or np.ndim(value) or np.asarray(value).dtype.kind not in "iu":
        raise ProblemError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise ProblemError(f"{name} must be from {least} to {most}, not {value}")
    return int(value)
