"""Finding a compiled function on disk without tracing it, which for the local solver takes seconds.

A shortcut is filed under all that the trace follows from: this package's source, the function's name, its static
arguments and the types of the rest. It names the machine code, and the kernels that this calls.
"""

import dataclasses
import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache as memoize
from pathlib import Path
from typing import Any, NamedTuple

from jax.tree_util import PyTreeDef

from sbto_dist.lanes import cache
from sbto_dist.lanes.kernel import cache_key, fetch_kernel
from sbto_dist.lanes.routines import Binding

_taken = ContextVar("shortcuts_taken", default=False)


class Shortcut(NamedTuple):
    key: str
    """Of the machine code."""
    kernels: list[str]
    out_tree: Any


@contextmanager
def taken() -> Iterator[None]:
    """Shortcuts are always filed, but are taken only in this block. They skip what tracing announces."""
    token = _taken.set(True)
    try:
        yield
    finally:
        _taken.reset(token)


def name_for(function: Callable[..., Any], *description: Any) -> str | None:
    """None if some part has no description that holds in another process."""
    if "<" in function.__qualname__ or not function.__module__.startswith("sbto_dist."):
        return None
    try:
        stable = _stable(description)
    except TypeError:
        return None
    return cache_key("shortcut", (function.__module__, function.__qualname__, _source(), stable))


def read(name: str | None) -> Shortcut | None:
    """Its kernels are loaded too."""
    if name and _taken.get() and (stored := cache.read(name)):
        with suppress(Exception):
            if all(map(fetch_kernel, (found := Shortcut(*pickle.loads(stored))).kernels)):
                return found
    return None


def write(name: str | None, key: str, kernels: list[str], out_tree: Any) -> None:
    """A function that calls a library as well as kernels gets none, since only lowering sets LAPACK up."""
    if name and all(kernel.startswith("lanes_") for kernel in kernels) and not cache.read(name):
        with suppress(Exception):
            cache.write(name, pickle.dumps((key, kernels, out_tree)))


def bindings_in(value: Any) -> set[Binding]:
    """Those of the functions in a description, which the name that it gives leaves out."""
    if isinstance(value, PyTreeDef):
        value = value.node_data(), value.children()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, tuple | list):
        return set().union(*map(bindings_in, value))
    return set() if isinstance(value, type) else set(getattr(value, "bindings", ()))


def _stable(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float | type):
        return value
    if isinstance(value, tuple | list):
        return [*map(_stable, value)]
    if isinstance(value, PyTreeDef):
        return _stable((value.node_data(), value.children()))
    if dataclasses.is_dataclass(value):
        return _stable((type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]))
    if hasattr(value, "identity"):
        return _stable(value.identity)
    raise TypeError(value)


@memoize
def _source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
