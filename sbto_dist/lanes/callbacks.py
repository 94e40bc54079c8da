"""Calling NumPy from compiled code, on any device and in full precision."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from sbto_dist.lanes.loop import OUTSIDE, on_a_gpu


def on_host(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arguments: Array) -> Array:
    """For one sample, of a function of a batch."""
    dtype, shapes = arguments[0].dtype, [argument.shape for argument in arguments]

    def batched(*given: Any) -> np.ndarray:
        arrays = [np.asarray(a).view(dtype).reshape(-1, *own) for a, own in zip(given, shapes, strict=True)]
        return np.ascontiguousarray(function(*(array.astype(float) for array in arrays)), dtype)

    def in_place(_: Any, out: Any, *given: Any) -> None:
        np.asarray(out)[...] = batched(*given).reshape(out.shape)

    def in_words(*given: Any) -> np.ndarray:
        return batched(*given).view(np.uint16).reshape(*given[0].shape[: -1 - len(shapes[0])], *words.shape)

    with jax.named_scope(OUTSIDE):
        if not on_a_gpu():
            # `pure_callback` copies large arguments on XLA's threads, and deadlocks if there is only one.
            result = jax.ShapeDtypeStruct(shape, dtype)
            return buffer_callback(in_place, result, vmap_method="broadcast_all")(*arguments)
        # Numbers cross as 16-bit words, since the callback's thread would narrow float64.
        words = jax.ShapeDtypeStruct((*shape, dtype.itemsize // 2), np.uint16)
        sent = [jax.lax.bitcast_convert_type(argument, np.uint16) for argument in arguments]
        found = jax.pure_callback(in_words, words, *sent, vmap_method="broadcast_all")
        return jax.lax.bitcast_convert_type(found, dtype)
