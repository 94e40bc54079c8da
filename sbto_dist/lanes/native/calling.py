"""A native program in this process: compiled or read from the cache, linked with its kernels, and called on NumPy."""

import ctypes
import math
import pickle
import threading
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np

from sbto_dist.lanes import cache
from sbto_dist.lanes.kernel import cache_key, kernel_entry, linked, machine_code
from sbto_dist.lanes.native.translation import ALIGNMENT, translate

MOST_KEPT = 64e6
"""Bytes. A larger workspace is let go after its call."""
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
_libraries: dict[str, Any] = {}
_linking = threading.Lock()
_own = threading.local()
"""A thread's one workspace. Its pages are dear to touch for the first time."""


class Compiled(NamedTuple):
    code: bytes
    workspace: int
    kernels: list[str]
    arguments: list[np.dtype]
    results: list[tuple[tuple[int, ...], np.dtype]]


class Native:
    """It is called as JAX's executables are. The kernels must have been fetched."""

    def __init__(self, key: str, compiled: Compiled, in_tree: Any, out_tree: Any) -> None:
        self.key, self.compiled, self.in_tree, self.out_tree = key, compiled, in_tree, out_tree
        with _linking:
            if key not in _libraries:
                _libraries[key] = linked(
                    key, compiled.code, {name: kernel_entry(name) for name in compiled.kernels}
                )
        self._entry = _ENTRY(_libraries[key]["handler"])
        # The results share one block, as asking each for its address would take longer than a small program.
        sizes = (math.prod(shape) * dtype.itemsize for shape, dtype in compiled.results)
        self._ends = [*accumulate((size + -size % 8 for size in sizes), initial=0)]

    def __call__(self, *arguments: Any) -> Any:
        given = zip(jax.tree.leaves(arguments), self.compiled.arguments, strict=True)
        arrays = [np.asarray(leaf, dtype, order="C") for leaf, dtype in given]
        block = np.empty(self._ends[-1], np.uint8)
        places = zip(self.compiled.results, self._ends, strict=False)
        results = [np.ndarray(*form, block, start) for form, start in places]
        first = block.ctypes.data
        addresses = np.array(
            [
                *(array.__array_interface__["data"][0] for array in arrays),
                *(first + end for end in self._ends),
            ],
            np.uintp,
        )
        workspace, size = getattr(_own, "workspace", np.empty(0)), self.compiled.workspace + ALIGNMENT
        if len(workspace) < size:
            workspace = np.empty(size, np.uint8)
        if size <= MOST_KEPT:
            _own.workspace = workspace
        self._entry(-(-workspace.ctypes.data // ALIGNMENT) * ALIGNMENT, addresses.ctypes.data)
        return jax.tree.unflatten(self.out_tree, results)


def native_of(traced: Any) -> Native:
    """Of what `jax.jit(...).trace` gives. Raises `Unsupported`."""
    closed = traced.jaxpr
    module, forms = translate(closed, "handler"), [(each.shape, each.dtype) for each in closed.out_avals]
    dtypes, trees = [each.dtype for each in closed.in_avals], (traced.in_tree, traced.out_tree)
    key = cache_key("native", (module, dtypes, forms))
    if found := read_native(key, *trees):
        return found
    compiled = Compiled(machine_code(module.text), module.workspace, module.kernels, dtypes, forms)
    cache.write(key, pickle.dumps(tuple(compiled)))
    return Native(key, compiled, *trees)


def read_native(key: str, in_tree: Any, out_tree: Any) -> Native | None:
    stored = cache.read(key)
    return Native(key, Compiled(*pickle.loads(stored)), in_tree, out_tree) if stored else None
