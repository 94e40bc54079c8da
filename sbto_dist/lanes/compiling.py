"""How the solver calls JAX: compiled quickly and kept on disk, in float64, and in batches of one size."""

import gc
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache as memoize
from functools import lru_cache, partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from sbto_dist import lanes
from sbto_dist.lanes import cache, routines, shortcuts
from sbto_dist.lanes.kernel import cache_key
from sbto_dist.lanes.kinds import Unsupported
from sbto_dist.lanes.loop import on_a_gpu
from sbto_dist.lanes.native.calling import native_of, read_native
from sbto_dist.lanes.packing import Packed, packed, unpacked
from sbto_dist.lanes.runtimes import own_runtime
from sbto_dist.notices import COMPILING, doing

P = ParamSpec("P")
R = TypeVar("R")

LEAN: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
"""They save a third of the compile time, and cost next to nothing at run time."""
QUICK = LEAN | {"xla_backend_optimization_level": 1}
"""They halve the compile time. The run time is in kernels and matrix products, which they do not touch."""
ON_A_GPU: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0}
"""Our matrices are small, so compiling and timing many kernels for each product would take minutes and gain nothing."""
MOST_MAPS = 40_000
"""Linux ends a process that needs over 65,530 memory maps, and each problem's executables take some hundreds."""

_forgetters: list[Callable[[], None]] = []
"""Each empties a compiled function's cache of executables."""


def compiled(
    function: Callable[..., R],
    static_argnums: tuple[int, ...] = (),
    whole: bool = False,
    optimised: bool = False,
) -> Callable[..., R]:
    """The result takes NumPy arrays too, by position. It cannot be called inside another jitted function.

    Its machine code is kept on disk. JAX's own cache would need a change to its global settings.
    If it is to be compiled `whole`, it is one native call with NumPy results, wherever the kernels can do without XLA.
    One that runs for minutes in XLA's own code is worth being `optimised`. It then runs in its thread's own
    runtime if there is one, so its arguments must be NumPy's.
    """
    jitted = jax.jit(function, static_argnums=static_argnums)

    rebound: dict[str | None, Any] = {}
    """By name: executables that call routines, and serve again with other tables."""

    @lru_cache(maxsize=64)
    def executable(runtime: Any, static: tuple[Any, ...], structure: Any, types: Any, *context: bool) -> Any:
        _make_room()
        _announce_a_gpu()
        name = shortcuts.name_for(function, static, structure, repr(types), context, _settings())
        if not (bindings := shortcuts.bindings_in((static, structure))):
            return built(name, static, list(jax.tree.unflatten(structure, types)), runtime)
        if (found := rebound.get(name)) is None:
            with routines.for_filled_slots():
                found = built(name, static, list(jax.tree.unflatten(structure, types)))
            # A function among its results would bring the first table with it.
            if name and not shortcuts.bindings_in(found.out_tree):
                rebound[name] = found
        return partial(_with_slots, bindings, found)

    def built(name: str | None, static: tuple[Any, ...], arguments: list[Any], runtime: Any = None) -> Any:
        found, in_tree = shortcuts.read(name), jax.tree.structure((tuple(arguments), {}))
        if found and (loaded := _load(found.key, in_tree, found.out_tree, runtime)):
            return loaded
        with doing(COMPILING), _no_collections():
            return anew(name, static, arguments, runtime)

    def anew(name: str | None, static: tuple[Any, ...], arguments: list[Any], runtime: Any) -> Any:
        for place, value in zip(static_argnums, static, strict=True):
            arguments.insert(place, value)
        # A GPU would multiply float32 with ten bits of mantissa.
        with jax.default_matmul_precision("highest") if on_a_gpu() else nullcontext():
            traced = jitted.trace(*arguments)
        if whole and lanes.uses_kernels():
            with suppress(Unsupported):
                native = native_of(traced)
                shortcuts.write(name, native.key, native.compiled.kernels, native.out_tree)
                return native
        wanted = ON_A_GPU if on_a_gpu() else LEAN if optimised else QUICK
        return _load_or_compile(traced.lower(), name, _options(wanted), runtime)

    _forgetters.extend([executable.cache_clear, rebound.clear])

    @wraps(function)
    def call(*arguments: Any) -> R:
        dynamic = tuple(value for place, value in enumerate(arguments) if place not in static_argnums)
        leaves, structure = jax.tree.flatten(dynamic)
        static = tuple(arguments[place] for place in static_argnums)
        context = jax.enable_x64.value, lanes.uses_kernels()
        runtime = own_runtime() if optimised and not on_a_gpu() else None
        return executable(runtime, static, structure, tuple(map(_type, leaves)), *context)(*dynamic)

    return call


def hot(function: Callable[..., R], static: int = 0) -> Callable[..., R]:
    """`compiled`, for a function that is called every few milliseconds. Its first `static` arguments are so. The rest
    are trees of NumPy's arrays, and so is its result."""

    @wraps(function)
    def repacked(*arguments: Any) -> Packed:
        return packed(jnp, function(*arguments[:static], *unpacked(arguments[static])))

    inner = compiled(repacked, tuple(range(static)), optimised=True)

    @wraps(function)
    def call(*arguments: Any) -> R:
        pack = inner(*arguments[:static], packed(np, arguments[static:]))
        return unpacked(replace(pack, rows={kind: np.asarray(row) for kind, row in pack.rows.items()}))

    return call


def _with_slots(bindings: set[routines.Binding], executable: Any, *arguments: Any) -> Any:
    as_compiled, _ = jax.tree.unflatten(executable.in_tree, jax.tree.leaves(arguments))
    with routines.filled(bindings):
        return jax.block_until_ready(executable(*as_compiled))


@contextmanager
def _no_collections() -> Iterator[None]:
    """Compiling makes millions of small objects that all stay in use, and Python would scan them over and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _make_room() -> None:
    """Let go of every executable, before the process runs out of maps. Those still needed come back from disk."""
    if memory_maps() > MOST_MAPS:
        for forget in _forgetters:
            forget()
        jax.clear_caches()
        gc.collect()


def memory_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, np.ndarray | np.generic):
        return _struct(leaf.shape, leaf.dtype, False)
    abstract: Any = leaf.aval if isinstance(leaf, jax.Array) else jax.typeof(leaf)
    return _struct(abstract.shape, abstract.dtype, abstract.weak_type)


@lru_cache(maxsize=4096)
def _struct(shape: tuple[int, ...], dtype: np.dtype, weak: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak)


def _load_or_compile(lowered: Any, shortcut: str | None, options: dict[str, Any], runtime: Any) -> Any:
    text = lowered.as_text()
    if "callback" in text:
        # It holds the address of a Python function.
        return lowered.compile(options)
    key = cache_key("xla", (text, str(lowered.in_avals), options, _settings()))
    if not (executable := _load(key, lowered.in_tree, lowered.out_tree, runtime)):
        executable, stored = lowered.compile(options), None
        with suppress(Exception):
            stored = serialize(executable)[0]
        if stored:
            cache.write(key, stored)
            executable = (runtime and _load(key, lowered.in_tree, lowered.out_tree, runtime)) or executable
    shortcuts.write(shortcut, key, sorted({*re.findall(r"custom_call @([\w.]+)", text)}), lowered.out_tree)
    return executable


def _load(key: str, in_tree: Any, out_tree: Any, runtime: Any) -> Any:
    if key.startswith("native"):
        return read_native(key, in_tree, out_tree)
    if stored := cache.read(key):
        with suppress(Exception):
            return deserialize_and_load(stored, in_tree, out_tree, runtime, (runtime or jax).devices()[:1])
    return None


def _options(wanted: dict[str, Any]) -> dict[str, Any]:
    """XLA_FLAGS has the last word."""
    return {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}


@memoize
def _announce_a_gpu() -> None:
    if on_a_gpu():
        logging.getLogger("sbto_dist").warning(
            "JAX runs on a GPU, where most problems take many times as long; JAX_PLATFORMS=cpu keeps it on the CPU"
        )


def _settings() -> str:
    device, variables = jax.devices()[0], [os.environ.get(name) for name in ("XLA_FLAGS", "PJRT_NPROC")]
    return repr((QUICK, variables, jaxlib.__version__, device.device_kind, device.client.platform_version))


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run with JAX's 64-bit types on, and leave the caller's setting alone."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def concatenate(batches: Sequence[R]) -> R:
    """Join pytrees along the first axis of every leaf, in NumPy."""
    if len(batches) == 1:
        return jax.tree.map(np.array, batches[0])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def in_batches(function: Callable[[Any], Any], samples: Any, size: int = 32) -> Any:
    """Apply a compiled function to a pytree of samples in batches of one size, so that any count reuses it."""
    leaves, structure = jax.tree.flatten(samples)
    if (count := len(leaves[0])) == size:
        return jax.tree.map(np.array, function(samples))
    batches, leaves = np.arange(count + -count % size).reshape(-1, size) % count, [*map(np.asarray, leaves)]
    parts = [function(jax.tree.unflatten(structure, [leaf[rows] for leaf in leaves])) for rows in batches]
    return jax.tree.map(lambda *leaves: np.concatenate([*map(np.asarray, leaves)])[:count], *parts)
