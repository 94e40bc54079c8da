"""A function's offsets as data, so that another goal or limit compiles nothing.

An offset is a number that is added to, or subtracted from, what varies. Factors stay in the code, where their zeros
and ones cost nothing.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from sbto_dist.lanes.routines import table_of
from sbto_dist.problem.rewriting import bind, evaluate
from sbto_dist.problem.snapshot import Snapshot

MOST_OFFSETS = 256
"""A function with more keeps them all in its code."""


@lru_cache(maxsize=256)
def with_offsets_as_data(function: Snapshot, slot: int) -> Snapshot:
    offsets: list[np.ndarray] = []

    def noted(offset: np.ndarray) -> np.ndarray:
        offsets.append(offset.ravel())
        return offset

    jax.eval_shape(lambda *values: _rewritten(function, noted, values), *function.arguments)
    if not 0 < sum(map(len, offsets)) <= MOST_OFFSETS:
        return function
    table = table_of(slot, np.concatenate(offsets))

    def reading(*values: Array) -> Array:
        parts = iter(jax.lax.split(table(), [*map(len, offsets)]))
        return _rewritten(function, lambda offset: next(parts).reshape(offset.shape), values)

    return Snapshot(reading, *function.arguments)


def _rewritten(function: Snapshot, replaced: Callable[[np.ndarray], Any], arguments: Any) -> Array:
    def rule(_: int, equation: Any, values: list[Any]) -> list[Any]:
        varying = [isinstance(value, jax.core.Tracer) for value in values]
        if not any(varying):
            with jax.ensure_compile_time_eval():
                return [*map(_in_numpy, bind(equation, values))]
        if equation.primitive.name in ("add", "sub") and equation.outvars[0].aval.dtype == np.float64:
            pairs = zip(values, varying, strict=True)
            values = [value if varies else replaced(np.asarray(value, float)) for value, varies in pairs]
        return bind(equation, values)

    return evaluate(function.jaxpr, arguments, rule)[0]


def _in_numpy(value: Any) -> Any:
    return value if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended) else np.asarray(value)
