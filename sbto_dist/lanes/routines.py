"""Functions that walk a table which is data: another table compiles nothing.

A `Routine` is compiled once, by itself. A `Binding` joins it to a table, and a kernel calls that through a numbered
slot. So a kernel's code holds only the number, and `compiled` fills the slots for as long as it runs.
"""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sbto_dist.lanes import cache
from sbto_dist.lanes.arrays import Ids
from sbto_dist.lanes.callbacks import on_host
from sbto_dist.lanes.fingerprint import fingerprint
from sbto_dist.lanes.flatten import RULES, flatten
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kernel import SLOTS, cache_key, float64_lanes, linked, machine_code
from sbto_dist.lanes.loop import scan, uses_kernels
from sbto_dist.lanes.rule import Rule
from sbto_dist.lanes.walks import Straight, emit_routine, several, where_needed
from sbto_dist.notices import COMPILING, doing

_slots_taken = threading.RLock()
_slots_are_filled = ContextVar("slots_are_filled", default=False)
_stand_in: ContextVar["Tree | None"] = ContextVar("stand_in", default=None)
_in_slots: dict[int, tuple["Routine", "Tree"]] = {}
"""For code that calls back to Python."""
_linked: dict[str, Any] = {}
"""The libraries, which own the code."""


class Tree:
    """A table for `walk`, which equals any other of the same numbers."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = np.array(rows, float, order="C")
        self.rows.flags.writeable = False
        self._digest = hashlib.sha256(self.rows.data).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and self._digest == other._digest


class Routine:
    """`function(inputs, root) -> outputs`, of float64 vectors. `root` is the first row of a table of this width."""

    def __init__(self, function: Callable[[Array, Array], Array], inputs: int, width: int) -> None:
        with jax.enable_x64(True), jax.disable_jit(False), jax.core.eval_context():
            self._closed = jax.make_jaxpr(function)(np.zeros(inputs), np.zeros(width - 1))
        self.inputs, self.outputs = inputs, self._closed.out_avals[0].size  # type: ignore[attr-defined]

    @cached_property
    def address(self) -> int:
        name = cache_key("routine", fingerprint(self._closed))
        with _slots_taken:
            if name not in _linked:
                if not (code := cache.read(name)):
                    with doing(COMPILING):
                        code = machine_code(self.text())
                    cache.write(name, code)
                _linked[name] = linked(name, code)
        return _linked[name]["handler"]

    def text(self) -> str:
        """Its LLVM module."""
        return emit_routine(Straight.of(*flatten(self._closed)), self.inputs, float64_lanes())

    def run(self, tree: Tree, inputs: np.ndarray, wanted: Any = slice(None)) -> np.ndarray:
        """On NumPy's (..., inputs), with no JAX. It gives the outputs that are `wanted`."""
        width, flat = float64_lanes(), np.asarray(inputs, float).reshape(-1, self.inputs)
        count = len(flat)
        outputs = np.empty((-(-count // width), self.outputs, width))
        if count:
            padded = np.concatenate([flat, flat[[-1] * (-count % width)]]) if count % width else flat
            blocks = np.ascontiguousarray(padded.reshape(-1, width, self.inputs).swapaxes(1, 2))
            _HANDLER(self.address)(
                blocks.ctypes.data, outputs.ctypes.data, tree.rows.ctypes.data, len(blocks)
            )
        size = (outputs := outputs[:, wanted]).shape[1]
        return outputs.swapaxes(1, 2).reshape(-1, size)[:count].reshape(*inputs.shape[:-1], size)


_HANDLER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)


@dataclass(frozen=True)
class Binding:
    """Those that one compiled function uses must each have a slot of their own."""

    slot: int
    routine: Routine
    tree: Tree

    def __repr__(self) -> str:
        """All that the code of its callers depends on."""
        return f"slot {self.slot}, with {self.routine.outputs} outputs"

    def __call__(self, inputs: Any) -> Array:
        """It has no derivative."""
        return _call.bind(jax.lax.stop_gradient(jnp.asarray(inputs, float)), binding=self)


class WithSlopes:
    """A function of two vectors that is compiled once by itself, however many kernels call it and however often.

    It has first derivatives by the first vector, and no others.
    """

    def __init__(self, function: Callable[[Array, Array], Array], variables: int, constants: int = 0) -> None:
        def routine(inputs: Array, _: Array) -> Array:
            own, data = inputs[:variables], inputs[variables:-1]
            value = function(own, data)
            none = jnp.zeros((len(value), variables))
            return jnp.append(
                value, where_needed(inputs[-1] > 0, lambda _: jax.jacfwd(function)(own, data), none)
            )

        self._routine = Routine(routine, variables + constants + 1, 2)
        self._size = self._routine.outputs // (variables + 1)

    def __call__(self, slot: int, variables: Array, constants: Any = ()) -> Array:
        bound, size = Binding(slot, self._routine, _NO_TREE), self._size

        @jax.custom_jvp
        def called(own: Array, data: Array) -> Array:
            return bound(jnp.concatenate([own, data, np.zeros(1)]))[:size]

        def slopes(at: Any, ways: Any) -> tuple[Array, Array]:
            outputs = bound(jnp.concatenate([*at, np.ones(1)]))
            matrix, (own, _) = outputs[size:].reshape(size, -1), at
            return outputs[:size] + matrix @ (own - jax.lax.stop_gradient(own)), matrix @ ways[0]

        called.defjvp(slopes)
        return called(variables, jnp.asarray(constants, float))


_NO_TREE = Tree(np.ones((1, 2)))


def table_of(slot: int, numbers: np.ndarray) -> Callable[[], Array]:
    """A function that gives these numbers, though they are no part of its callers' code."""
    return partial(Binding(slot, _reader(len(numbers)), Tree(np.append(1, numbers)[None])), np.zeros(1))


@lru_cache
def _reader(count: int) -> Routine:
    return Routine(lambda _, root: root, 1, count + 1)


@contextmanager
def filled(bindings: Iterable[Binding]) -> Iterator[None]:
    """Kernels must have finished when the block ends. The slots are the process's, so threads take turns."""
    with _slots_taken:
        try:
            for binding in bindings:
                tree = _stand_in.get() or binding.tree
                _in_slots[binding.slot] = binding.routine, tree
                SLOTS[binding.slot] = binding.routine.address, tree.rows.ctypes.data
            yield
        finally:
            SLOTS[:] = 0
            _in_slots.clear()


@contextmanager
def instead(tree: Tree) -> Iterator[None]:
    """In this block, compiled functions walk this table, whatever they were traced with. It saves tracing them anew."""
    token = _stand_in.set(tree)
    try:
        yield
    finally:
        _stand_in.reset(token)


@contextmanager
def for_filled_slots() -> Iterator[None]:
    """What is lowered in this block will run within `filled`. All else calls back to Python, with its own table."""
    token = _slots_are_filled.set(True)
    try:
        yield
    finally:
        _slots_are_filled.reset(token)


def _run(binding: Binding, in_slot: bool, inputs: Any) -> np.ndarray:
    routine, tree = _in_slots[binding.slot] if in_slot else (binding.routine, binding.tree)
    return routine.run(tree, np.asarray(inputs))


def _lowered(inputs: Array, *, binding: Binding) -> Array:
    shape, in_slot = (*inputs.shape[:-1], binding.routine.outputs), _slots_are_filled.get()
    if not (in_slot and uses_kernels()):
        one = partial(on_host, partial(_run, binding, in_slot), shape[-1:])
        return jax.vmap(one)(inputs.reshape(-1, inputs.shape[-1])).reshape(shape)
    by_lane = inputs.reshape(-1, inputs.shape[-1]).T[None]
    return scan(partial(_step, binding), (), (), (), by_lane)[1][0].T.reshape(shape)


def _step(binding: Binding, _: Any, carry: Any, __: Any, inputs: Array) -> tuple[Any, Array]:
    return carry, binding(inputs)


def _flatten(graph: Graph, equation: Any, inputs: Ids) -> Ids:
    binding, rows = equation.params["binding"], inputs.reshape(-1, inputs.shape[-1]).tolist()
    # It writes all its outputs, however few of them are read, so the call says how many they are.
    count = binding.routine.outputs
    results = [several(graph, "call", binding.slot, [graph.const(count, "i64"), *row], count) for row in rows]
    return np.reshape(results, equation.outvars[0].aval.shape)


def _jvp(primals: Any, _: Any, *, binding: Binding) -> tuple[Array, Any]:
    outputs = binding(*primals)
    return outputs, ad.Zero(jax.typeof(outputs).to_tangent_aval())


_call = Primitive("routine")
_call.def_impl(lambda inputs, binding: jnp.asarray(_run(binding, False, inputs)))
_call.def_abstract_eval(
    lambda a, binding: a.update(shape=(*a.shape[:-1], binding.routine.outputs), weak_type=False)
)
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = lambda a, axes, binding: (binding(jnp.moveaxis(a[0], axes[0], 0)), 0)
mlir.register_lowering(_call, mlir.lower_fun(_lowered, multiple_results=False), cacheable=False)
RULES["routine"] = Rule(_flatten, "binding")
