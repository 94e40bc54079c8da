"""`scan`: a batched loop over time that JAX can jit and differentiate, run by a compiled kernel."""

import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs

from sbto_dist.lanes.across import Recurrent
from sbto_dist.lanes.emit import Leaf, ScalarProgram
from sbto_dist.lanes.fingerprint import fingerprint
from sbto_dist.lanes.flatten import flatten
from sbto_dist.lanes.kernel import Kernel, find_kernel
from sbto_dist.lanes.kinds import Unsupported

Scanned = tuple[Any, Any]
"""The carry, and the results of one step or of all."""
ScanBody = Callable[..., Scanned]
ROLES: Any = ("shared", "carry", "shared_x", "x")
OUTSIDE = "outside_the_kernels"
"""A step with a callback in a `jax.named_scope` of this name runs through XLA, and is not announced as slow."""

_xla_only, _kernels_only = jax.make_user_context(False), jax.make_user_context(False)


def through_xla() -> AbstractContextManager[Any]:
    """Inside this block no kernel runs. JAX keeps what it compiles here apart from the rest."""
    return _xla_only(True)


def without_fallback() -> AbstractContextManager[Any]:
    """Inside this block a step that the compiler declines raises `Unsupported`, and does not run through XLA."""
    return _kernels_only(True)


def on_a_gpu() -> bool:
    return jax.default_backend() != "cpu"


def uses_kernels() -> bool:
    return not on_a_gpu() and os.environ.get("SBTO_KERNELS") != "xla" and not _xla_only.value


def scan(
    step: ScanBody, shared: Any, carry: Any, shared_xs: Any, xs: Any, *, reverse: bool = False
) -> Scanned:
    """Run `step(shared, carry, shared_x, x) -> (carry, y)`, a function of one sample, over a batch and time.

    All are pytrees. The leaves of `carry` are (..., B), those of `shared_xs` (T, ...), and those of
    `xs` and of the stacked results (T, ..., B). Reverse-mode derivatives reach `carry` and `xs`, which
    must then be floats; the other two count as constants. A batch of one has its steps in the lanes.
    """
    if not uses_kernels():
        return xla_scan(step, shared, carry, shared_xs, xs, reverse=reverse)
    return _scan(_Bound.of(step), reverse, *jax.lax.stop_gradient((shared, shared_xs)), carry, xs)


def each(function: Callable[[Any, Any], Any], shared: Any, xs: Any) -> Any:
    """`function(shared, x)` over a batch, with no time. The leaves of `xs` and of the results are (..., B)."""
    step, rows = partial(_once, _Bound.of(function)), jax.tree.map(lambda leaf: leaf[None], xs)
    return jax.tree.map(lambda leaf: leaf[0], scan(step, shared, (), (), rows)[1])


def _once(function: Any, shared: Any, carry: Any, _: Any, x: Any) -> Scanned:
    return carry, function(shared, x)


def xla_scan(
    step: ScanBody, shared: Any, carry: Any, shared_xs: Any, xs: Any, *, reverse: bool = False
) -> Scanned:
    """`scan` through XLA, on any device. Derivatives recompute each step rather than store it."""
    batched = jax.checkpoint(jax.vmap(step, (None, -1, None, -1), -1), prevent_cse=False)
    rows = shared_xs, xs
    return jax.lax.scan(lambda carry, row: batched(shared, carry, *row), carry, rows, reverse=reverse)


class _Bound(NamedTuple):
    """A step that equals any other of the same function and leading arguments, so it is traced once."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    @classmethod
    def of(cls, step: ScanBody) -> "_Bound":
        bound = cls(step.func, step.args) if isinstance(step, partial) and not step.keywords else cls(step)
        try:
            hash(bound)
        except TypeError:
            return cls(partial(step))
        return bound

    def __call__(self, *arguments: Any) -> Scanned:
        return self.function(*self.arguments, *arguments)


def _run(step: _Bound, reverse: bool, shared: Any, shared_xs: Any, carry: Any, xs: Any) -> Scanned:
    trees = jax.tree.map(jnp.asarray, (shared, carry, shared_xs, xs))
    groups = [jax.tree.leaves(tree) for tree in trees]
    horizon, batch = len((groups[2] + groups[3])[0]), (groups[1] + groups[3])[0].shape[-1]
    cuts = (slice(None), slice(-1), slice(1, None), slice(1, -1))
    shapes = tuple(
        (r, a.shape[cut], a.dtype) for r, cut, group in zip(ROLES, cuts, groups, strict=True) for a in group
    )
    compiled = _compile(step, reverse, batch == 1, jax.tree.structure(trees), shapes, jax.enable_x64.value)
    if isinstance(compiled, str) and _kernels_only.value:
        raise Unsupported(compiled)
    if isinstance(compiled, str) or not horizon or not batch:
        return xla_scan(step.__call__, *trees, reverse=reverse)

    kernel, (carry_shapes, y_shapes), _ = compiled
    padded = 1 if kernel.for_steps else -(-batch // kernel.width) * kernel.width
    for group in (groups[1], groups[3]) if padded > batch else ():
        group[:] = [jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, padded - batch)]) for a in group]
    carries = [jax.ShapeDtypeStruct((*s.shape, padded), s.dtype) for s in jax.tree.leaves(carry_shapes)]
    ys = [jax.ShapeDtypeStruct((horizon, *s.shape, padded), s.dtype) for s in jax.tree.leaves(y_shapes)]
    results = kernel.call([leaf for group in groups for leaf in group], carries, ys, horizon, padded)
    kept = [result[..., :batch] for result in results]
    return jax.tree.unflatten(jax.tree.structure((carry_shapes, y_shapes)), kept)


@lru_cache(maxsize=1024)
def _compile(
    step: _Bound, reverse: bool, alone: bool, tree: Any, shapes: Any, x64: bool
) -> tuple[Kernel, Any, Any] | str:
    """With the shapes of the results, and what builds its program, which lives as long as this is remembered.
    Or else why there is none."""
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, dtype) for _, shape, dtype in shapes])
    closed, results = jax.make_jaxpr(lambda *values: step(*values), return_shape=True)(*arguments)
    before, after = jax.tree.map(lambda s: (s.shape, s.dtype), (arguments[1], results[0]))
    if before != after:
        raise TypeError(f"the step takes the carry {before}, but returns {after}")
    inputs = tuple(Leaf(role, int(np.prod(shape)), dtype) for role, shape, dtype in shapes)
    outputs = tuple(
        Leaf(role, leaf.size, leaf.dtype)
        for role, part in zip(ROLES[1::2], results, strict=True)
        for leaf in jax.tree.leaves(part)
    )

    def build() -> ScalarProgram:
        graph, ids = flatten(closed)
        nodes = [node for array in ids for node in array.ravel().tolist()]
        return ScalarProgram(graph, inputs, outputs, nodes, reverse, alone)

    if _is_meant_for_xla(closed.jaxpr):
        return "it calls back to Python"
    try:
        return find_kernel((fingerprint(closed), inputs, outputs, reverse, alone), build), results, build
    except Recurrent:
        return _compile(step, reverse, False, tree, shapes, x64)
    except Unsupported as reason:
        _announce(str(reason))
        return str(reason)


def _is_meant_for_xla(jaxpr: Any) -> bool:
    scopes = [str(e.source_info.name_stack) for e in jaxpr.eqns if e.primitive.name.endswith("callback")]
    return any(OUTSIDE in scope for scope in scopes) or any(map(_is_meant_for_xla, subjaxprs(jaxpr)))


@cache
def _announce(reason: str) -> None:
    logging.getLogger("sbto_dist").warning("a function runs through XLA, which is slower, because %s", reason)


def _remember(step: _Bound, shared: Any, carry: Any, shared_x: Any, x: Any) -> Scanned:
    following, y = step(shared, carry, shared_x, x)
    return following, (y, carry)


def _transposed(step: _Bound, shared: Any, cotangent: Any, shared_x: Any, inputs: Any) -> Scanned:
    carry, x, y_cotangent = inputs
    return jax.vjp(lambda carry, x: step(shared, carry, shared_x, x), carry, x)[1]((cotangent, y_cotangent))


def _forward(
    step: _Bound, reverse: bool, shared: Any, shared_xs: Any, carry: Any, xs: Any
) -> tuple[Scanned, Any]:
    carry, (ys, carries) = _run(_Bound(_remember, (step,)), reverse, shared, shared_xs, carry, xs)
    return (carry, ys), (shared, shared_xs, carries, xs)


def _backward(step: _Bound, reverse: bool, saved: Any, cotangents: Any) -> tuple[Any, ...]:
    shared, shared_xs, carries, xs = saved
    transposed, rows = _Bound(_transposed, (step,)), (carries, xs, cotangents[1])
    return None, None, *_run(transposed, not reverse, shared, shared_xs, cotangents[0], rows)


_scan = jax.custom_vjp(_run, nondiff_argnums=(0, 1))
_scan.defvjp(_forward, _backward)
