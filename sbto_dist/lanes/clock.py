"""The time, for code that has a deadline. Only native code can read it: through XLA it is always too early."""

import time

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

CLOCK = time.CLOCK_MONOTONIC


def now() -> float:
    return time.clock_gettime(CLOCK)


def traced_now() -> Array:
    return _clock.bind()


_clock = Primitive("clock")
_clock.def_impl(lambda: np.float64(now()))
_clock.def_abstract_eval(lambda: jax.core.ShapedArray((), np.float64))
mlir.register_lowering(_clock, mlir.lower_fun(lambda: np.float64(-np.inf), multiple_results=False))
