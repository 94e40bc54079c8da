"""How the solver calls JAX: compiled quickly on a CPU, in float64, and in batches of one size."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""They halve the compile time. The run time is in kernels and matrix products, which they do not touch."""


def compiled(function: Callable[..., R], **options: Any) -> Callable[..., R]:
    """The result takes NumPy arrays too. It cannot be called inside another jitted function."""

    @cache
    def jitted() -> Any:
        # Asking for the backend starts it, so that waits until the first call.
        return jax.jit(
            function, compiler_options=QUICK if jax.default_backend() == "cpu" else None, **options
        )

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> R:
        return jitted()(*args, **kwargs)

    return call


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run with JAX's 64-bit types on, and leave the caller's setting alone."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def concatenate(batches: Sequence[R]) -> R:
    """Join pytrees along the first axis of every leaf, in NumPy."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def in_batches(function: Callable[[Any], Any], samples: Any, size: int = 32) -> Any:
    """Apply a compiled function to a pytree of samples in batches of one size, so that any count reuses it."""
    count = len(jax.tree.leaves(samples)[0])
    batches = np.resize(np.arange(count), (-(-count // size), size))
    parts = [
        function(jax.tree.map(lambda leaf, rows=rows: np.asarray(leaf)[rows], samples)) for rows in batches
    ]
    return jax.tree.map(lambda leaf: leaf[:count], concatenate(parts))
