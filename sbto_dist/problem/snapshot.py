"""A user's function as it is now: traced afresh, with a copy of every value that it reads.

Compiled code is found by what a function computes, not by which object it is. So a changed global gives
new code, and a new lambda that does the same as an old one reuses the old code.
"""

import gc
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

from sbto_dist.lanes.fingerprint import fingerprint
from sbto_dist.lanes.graph import Unsupported

INDEXING = ("dynamic_", "gather", "scatter")
KINKS = ("abs", "max", "min", "sqrt", "reduce_max", "reduce_min")
"""The primitives that the solver may round, unless they are in a loop."""
EXACT = (*INDEXING, "slice", "squeeze", "reshape", "broadcast", "concat", "stack", "unstack", "neg", "jit")
"""The primitives that round nothing."""

_moment = jax.make_user_context(None)
"""JAX remembers the trace of each jitted function and loop body. Under a new value here, it does not."""
_moments = itertools.count()
MOST_REMEMBERED = 256
_latest: dict[object, tuple[object, "Snapshot"]] = {}
_really_narrow: set[object] = set()
"""The keys of traces whose 32-bit constants are the user's own."""


class Snapshot:
    """Calling it runs the trace. Snapshots are equal if their traces, and those of their derivatives, are."""

    source: object = None
    """What it was taken of, if that cannot change."""

    def __init__(self, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> None:
        self.arguments = arguments
        self.jaxpr = _trace(function, arguments)
        # Equal for equal snapshots, in any process if it is made of text.
        self.identity = _key(self.jaxpr)
        if self._uses("custom_jvp", "custom_vjp"):
            self.identity = (self.identity, self._derivative_key())
        # The tables that it walks are data, so they are no part of its identity.
        self.bindings = _bindings(self.jaxpr)
        self._hash = hash((self.identity, self.bindings))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.jaxpr.out_avals[0].shape  # type: ignore[attr-defined]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def indexes(self) -> bool:
        return self._uses(*INDEXING)

    @cached_property
    def precision(self) -> str:
        """That of its coarsest arithmetic."""
        computed = [e for e in equations(self.jaxpr.jaxpr) if not e.primitive.name.startswith(EXACT)]
        types = {getattr(result.aval, "dtype", None) for e in computed for result in e.outvars}
        return "float32" if np.dtype(np.float32) in types else "float64"

    @cached_property
    def has_rounded_constant(self) -> bool:
        narrow = (c for c in _constants(self.jaxpr) if getattr(c, "dtype", None) == np.float32)
        tables = (each.tree.rows for each in self.bindings if len(each.tree.rows) == 1)
        return any(map(was_rounded, (*narrow, *tables)))

    def reads(self, argument: int) -> bool:
        return depends_on(self.jaxpr, argument)

    def __call__(self, *values: Any) -> Array:
        typed = [jnp.asarray(value, like.dtype) for value, like in zip(values, self.arguments, strict=True)]
        return jaxpr_as_fun(self.jaxpr)(*typed)[0]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and (self.identity, self.bindings) == (
            other.identity,
            other.bindings,
        )

    def _uses(self, *prefixes: str) -> bool:
        return any(equation.primitive.name.startswith(prefixes) for equation in equations(self.jaxpr.jaxpr))

    def _derivative_key(self) -> object:
        """A custom derivative reads its globals only when it is first used."""
        real = tuple(i for i, like in enumerate(self.arguments) if like.dtype.kind == "f")
        try:
            return _key(jax.make_jaxpr(jax.grad(lambda *at: self(*at).sum(), real))(*self.arguments))
        except (ValueError, TypeError, NotImplementedError):
            return None


def take_snapshot(function: Callable[..., Any], code: object, *arguments: jax.ShapeDtypeStruct) -> Snapshot:
    """`Snapshot(function, *arguments)`, and sooner if a function with this `code` has not changed since the last.

    With `jit` off, JAX traces several times as fast and remembers nothing. That trace also unrolls loops and
    hides custom derivatives, so it serves only to recognise a function that has neither.
    """

    def quick_key() -> object:
        with _moment(next(_moments)), jax.disable_jit():
            closed = _traced_once(function, arguments)
        return _key(closed), _bindings(closed)

    if (code, arguments) in _latest:
        key, snapshot = _latest.pop((code, arguments))
        with suppress(TypeError):
            if quick_key() == key:
                _latest[code, arguments] = key, snapshot
                return snapshot
    snapshot = Snapshot(function, *arguments)
    if code is not None and not snapshot._uses("scan", "while", "cond", "custom_"):
        if len(_latest) >= MOST_REMEMBERED:
            del _latest[next(iter(_latest))]
        _latest[code, arguments] = quick_key(), snapshot
    return snapshot


def depends_on(closed: ClosedJaxpr, argument: int) -> bool:
    reached = {id(closed.jaxpr.invars[argument])}
    for equation in closed.jaxpr.eqns:
        if reached & {*map(id, equation.invars)}:
            reached |= {*map(id, equation.outvars)}
    return id(closed.jaxpr.outvars[0]) in reached


def was_rounded(values: Any) -> bool:
    """Whether any of these looks like a decimal number that has been through float32, as 0.10000000149 does."""
    with np.errstate(over="ignore"):
        wide = np.unique(np.asarray(values, np.float64))[:1000]
        narrow = wide.astype(np.float32)
    return bool(np.any((narrow == wide) & (narrow.astype(str).astype(float) != wide)))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of every call, branch and loop too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _trace(function: Callable[..., Any], arguments: tuple[jax.ShapeDtypeStruct, ...]) -> ClosedJaxpr:
    """Once a NumPy array has been traced in 32-bit mode, JAX hands out that rounded copy in its place, in
    either mode, for as long as any trace holds it. Only emptying JAX's caches releases it."""

    def once() -> ClosedJaxpr:
        with _moment(next(_moments)):
            closed = _traced_once(function, arguments)
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        return ClosedJaxpr(closed.jaxpr, copies)

    try:
        closed = once()
        if not _has_narrow_constant(closed) or _key(closed) in _really_narrow:
            return closed
        del closed
    except TypeError as error:
        if "32" not in str(error):
            raise
    jax.clear_caches()
    gc.collect()
    closed = once()
    # If a rounded copy has survived even that, this refuses the mixed types.
    jax.eval_shape(jaxpr_as_fun(closed), *arguments)
    _really_narrow.add(_key(closed))
    return closed


def _traced_once(function: Callable[..., Any], arguments: tuple[jax.ShapeDtypeStruct, ...]) -> ClosedJaxpr:
    errors: list[Exception] = []

    def caught(*values: Any) -> Any:
        # A trace that ends in an exception holds its constants for good.
        try:
            return function(*values)
        except TypeError as error:
            errors.append(error)

    closed = jax.make_jaxpr(caught)(*arguments)
    if errors:
        raise errors.pop()
    return closed


def _bindings(closed: ClosedJaxpr) -> frozenset[Any]:
    return frozenset(e.params["binding"] for e in equations(closed.jaxpr) if e.primitive.name == "routine")


def _constants(closed: ClosedJaxpr) -> list[Any]:
    constants = list(closed.consts)
    for equation in equations(closed.jaxpr):
        literals = [variable.val for variable in equation.invars if isinstance(variable, Literal)]
        constants += [value for value in literals if getattr(value, "dtype", None) == np.float32]
        for value in jax.tree.leaves(equation.params):
            constants += value.consts if isinstance(value, ClosedJaxpr) else []
    return constants


def _has_narrow_constant(closed: ClosedJaxpr) -> bool:
    return any(isinstance(c, np.ndarray) and c.dtype in (np.float32, np.int32) for c in _constants(closed))


def _key(closed: ClosedJaxpr) -> object:
    try:
        return fingerprint(closed)
    except Unsupported:
        # What cannot be hashed equals only itself.
        return closed
