"""A jaxpr as an LLVM module, whose arrays all have fixed places in one workspace.

A small array is nodes of one scalar graph, as in a kernel, and is computed only when memory must hold it. A large
one is `Strided`, and each primitive on it is a loop. A `while` and a `cond` really branch, and a kernel is a call.
"""

import copy
import hashlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from sbto_dist.lanes import arithmetic
from sbto_dist.lanes.arrays import Ids, constant
from sbto_dist.lanes.clock import CLOCK
from sbto_dist.lanes.flatten import needed, run_equation
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import DTYPES, Unsupported, kind_of
from sbto_dist.lanes.native.code import COLUMNS, WIDTH, Code
from sbto_dist.lanes.native.views import LOOKS, WORK, Strided

SMALL = 48
"""The most entries of an array that is kept as nodes."""
MOST_UNROLLED = 100_000
"""The entries of a large array for which a primitive that has no loop may still be written out."""
ALIGNMENT = 64
INLINED = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
UNCHANGED = ("stop_gradient", "copy", "name")

Value = Ids | Strided


class Module(NamedTuple):
    text: str
    """It defines `entry(work, given)`. `given` has the addresses of the arguments, and then of the results."""
    workspace: int
    """In bytes, from an address that is a multiple of `ALIGNMENT`."""
    kernels: list[str]
    """Those that it calls, by name."""


def translate(closed: ClosedJaxpr, entry: str, more_scratch: Callable[[str], int] = lambda _: 0) -> Module:
    """Each kernel gets so many bytes more than it was traced with. Raises `Unsupported` for what it cannot."""
    translator, count = _Translator(more_scratch), len(closed.in_avals)
    given = [
        Strided.packed(i, 0, *_form(aval)) for i, aval in enumerate([*closed.in_avals, *closed.out_avals])
    ]
    results = translator.in_memory(translator.run(closed, given[:count]), closed.out_avals, packed=False)
    for target, result in zip(given[count:], results, strict=True):
        translator.main.copy(target, result)
    parts = *translator.main.declarations.values(), *translator.functions, translator.main.function(entry, "")
    return Module("\n".join(parts), translator.used, sorted(translator.kernels))


def constant_data(name: str, array: np.ndarray) -> str:
    """The definition of a constant with these bytes."""
    data = np.ascontiguousarray(array).tobytes()
    escaped = "\\" * bool(data) + data.hex("\\")
    return f'{name} = private constant [{len(data)} x i8] c"{escaped}", align {ALIGNMENT}'


def _form(aval: Any) -> tuple[tuple[int, ...], str]:
    return aval.shape, kind_of(aval.dtype)


class _Translator:
    def __init__(self, more_scratch: Callable[[str], int]) -> None:
        self._more_scratch = more_scratch
        self.main, self.functions, self.kernels, self.used = Code(1, {}), list[str](), set[str](), 0
        self._graph, self._homes = Graph(), list[str | int]()
        self._stored: dict[int, tuple[int, int]] = {}
        """The nodes that memory holds by now, each with the number of its home and its offset."""
        self._expendable: set[int] = set()
        """The parts of loops' carries that are read once, and so may be changed in place."""

    def run(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {
            v: self._constant(c, v.aval)
            for v, c in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        }

        def read(variable: Any) -> Value:
            if isinstance(variable, Literal):
                return self._constant(variable.val, variable.aval)
            return known[variable]

        for equation in needed(jaxpr):
            known.update(
                zip(equation.outvars, self._apply(equation, [*map(read, equation.invars)]), strict=True)
            )
        return [*map(read, jaxpr.outvars)]

    def in_memory(self, values: Sequence[Value], avals: Sequence[Any], packed: bool = True) -> list[Strided]:
        views, wanted = [], list[tuple[int, Strided]]()
        for value, aval in zip(values, avals, strict=True):
            if isinstance(value, Strided) and (value.is_packed or not packed):
                views.append(value.reshaped(value.shape) if packed else value)
                continue
            views.append(view := self._new(*_form(aval)))
            if isinstance(value, Strided):
                self.main.copy(view, value)
            else:
                places = zip(value.ravel().tolist(), view.offsets.ravel().tolist(), strict=True)
                wanted += [(node, view._replace(offset=offset)) for node, offset in places]
        if wanted:
            self._store(wanted)
        return views

    def _apply(self, equation: Any, values: list[Value]) -> Sequence[Value]:
        name, parameters = equation.primitive.name, equation.params
        if name in INLINED:
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], values)
        if name in UNCHANGED:
            return values
        own: dict[str, Any] = {
            "while": self._while,
            "cond": self._cond,
            "ffi_call": self._kernel,
            "clock": self._clock,
        }
        if name in own:
            return own[name](equation, values)
        largest = max((each.aval.size for each in (*equation.invars, *equation.outvars)), default=0)
        if largest > SMALL and (looped := self._looped(equation, values)) is not None:
            return looped
        if largest > MOST_UNROLLED:
            raise Unsupported(f"it uses '{name}' on a large array")
        with np.errstate(all="ignore"):
            return run_equation(self._graph, equation, [*map(self._nodes, values)])

    def _looped(self, equation: Any, values: list[Value]) -> list[Strided] | None:
        name, parameters = equation.primitive.name, equation.params
        avals = [each.aval for each in equation.invars]
        shape, kind = _form(equation.outvars[0].aval)
        if name in LOOKS:
            return LOOKS[name](*self.in_memory(values, avals, packed=False), **parameters)
        if name == "reshape" and parameters["dimensions"] is None:
            return [self.in_memory(values, avals)[0].reshaped(shape)]
        if name in ("concatenate", "stack"):
            target, first = self._new(shape, kind), 0
            axis = parameters["axis" if name == "stack" else "dimension"]
            for view in self.in_memory(values, avals, packed=False):
                count = 1 if name == "stack" else view.shape[axis]
                self.main.copy(
                    target.row(axis, first) if name == "stack" else target.cut(axis, first, count), view
                )
                first += count
            return [target]
        if name in arithmetic.RULES:
            return [self._elementwise(equation, values)]
        if name == "dot_general" and _is_plain_product(equation):
            target, code = self._new(shape, kind), self._code(WIDTH)
            code.product(target, *self.in_memory(values, avals))
            self._call(code)
            return [target]
        if name in ("gather", "scatter") and _is_by_rows(equation):
            return [self._rows(equation, *self.in_memory(values, avals))]
        return None

    def _elementwise(self, equation: Any, values: list[Value]) -> Strided:
        target, graph, sources = self._new(*_form(equation.outvars[0].aval)), Graph(), list[Strided]()
        # A module names its tables by their numbers.
        graph.tables = self._graph.tables

        def node(value: Value, aval: Any) -> Ids:
            if not isinstance(value, Strided) and value.size == 1 and value.item() in self._graph.values:
                return constant(graph, self._graph.values[value.item()], kind_of(aval.dtype))
            (view,) = self.in_memory([value], [aval], packed=False)
            strides = tuple(
                stride * (size > 1) for size, stride in zip(view.shape, view.strides, strict=True)
            )
            view = view._replace(shape=target.shape, strides=strides or (0,) * len(target.shape))
            sources.append(
                self.in_memory([view], [aval.update(shape=target.shape)])[0] if any(strides) else view
            )
            return np.array(graph.node("input", view.kind, len(sources) - 1, 0))

        nodes = [node(value, each.aval) for value, each in zip(values, equation.invars, strict=True)]
        (result,), code = run_equation(graph, equation, nodes), self._code(WIDTH)
        code.elementwise(graph, int(result), target, sources)
        self._call(code)
        return target

    def _rows(
        self, equation: Any, array: Strided, indices: Strided, updates: Strided | None = None
    ) -> Strided:
        """A gather of whole rows, or a scatter of them that drops those outside."""
        in_place, code = updates and id(equation.invars[0]) in self._expendable, self.main
        target = array if in_place else self._new(*_form(equation.outvars[0].aval))
        if updates:
            code.copy(target, array)
        for number in range(indices.shape[0]):
            row, within = code.row(target if updates else array, indices.row(0, number))
            if updates:
                count = code.emit(f"select i1 {within}, i64 {array.strides[0]}, i64 0")
                code.move(row, code.address(updates.row(0, number)), count)
            else:
                code.move(code.address(target.row(0, number)), row, array.strides[0])
        return target

    def _while(self, equation: Any, values: list[Value]) -> list[Strided]:
        p, code, name = equation.params, self.main, f"while{len(self.main.lines)}"
        split, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        avals = p["body_jaxpr"].out_avals
        if p["cond_jaxpr"].out_avals[0].shape:
            raise Unsupported("it has a loop for each entry of an array")
        # What the loop only reads is computed once, before it.
        self.in_memory(values[:fixed], [each.aval for each in equation.invars[:fixed]], packed=False)
        first, begins = self.in_memory(values[fixed:], avals, packed=False), self.used
        carry, ends, stored = [self._new(*_form(aval)) for aval in avals], self.used, dict(self._stored)
        for target, value in zip(carry, first, strict=True):
            code.copy(target, value)
        code.lines.append(f"br label %{name}")
        code.begin(name)
        (going,) = self.in_memory(
            self.run(p["cond_jaxpr"], [*values[:split], *carry]), p["cond_jaxpr"].out_avals
        )
        code.lines.append(
            f"br i1 {code.any_lane(code.read(code.address(going), 'b'))}, label %{name}.on, label %{name}.end"
        )
        code.begin(f"{name}.on")
        body = p["body_jaxpr"].jaxpr
        uses = Counter(id(each) for each in chain(body.outvars, *(equation.invars for equation in body.eqns)))
        self._expendable |= {id(each) for each in body.invars[p["body_nconsts"] :] if uses[id(each)] == 1}
        following = self.in_memory(
            self.run(p["body_jaxpr"], [*values[split:fixed], *carry]), avals, packed=False
        )
        for place, view in enumerate(following):
            # Another part of the carry may be overwritten before this is read.
            if view != carry[place] and view.home == WORK and begins <= view.offset < ends:
                following[place] = self._new(view.shape, view.kind)
                code.copy(following[place], view)
        for target, view in zip(carry, following, strict=True):
            code.copy(target, view)
        code.lines.append(f"br label %{name}")
        code.begin(f"{name}.end")
        self._stored = stored
        return carry

    def _cond(self, equation: Any, values: list[Value]) -> list[Strided]:
        code, name, avals = self.main, f"cond{len(self.main.lines)}", [each.aval for each in equation.outvars]
        (index,) = self.in_memory(values[:1], [equation.invars[0].aval])
        results = [self._new(*_form(a)) for a in avals]
        branches, stored = equation.params["branches"], self._stored
        cases = " ".join(f"i32 {number}, label %{name}.{number}" for number in range(1, len(branches)))
        code.lines.append(
            f"switch i32 {code.emit(f'load i32, ptr {code.address(index)}')}, label %{name}.0 [{cases}]"
        )
        for number, branch in enumerate(branches):
            code.begin(f"{name}.{number}")
            self._stored = dict(stored)
            for target, view in zip(
                results, self.in_memory(self.run(branch, values[1:]), avals, False), strict=True
            ):
                code.copy(target, view)
            code.lines.append(f"br label %{name}.end")
        code.begin(f"{name}.end")
        self._stored = stored
        return results

    def _kernel(self, equation: Any, values: list[Value]) -> list[Strided]:
        if not (name := equation.params["target_name"]).startswith("lanes_"):
            raise Unsupported(f"it calls {name}")
        results, code = [self._new(*_form(each.aval)) for each in equation.outvars], self.main
        # Its scratch is the last of those.
        self.used += self._more_scratch(name)
        buffers = *self.in_memory(values, [each.aval for each in equation.invars]), *results
        table = self._new((len(buffers),), "i64")
        for place, view in enumerate(buffers):
            code.lines.append(f"store ptr {code.address(view)}, ptr {code.address(table.row(0, place))}")
        code.declarations[name] = f"declare void @{name}(ptr)"
        code.lines.append(f"call void @{name}(ptr {code.address(table)})")
        self.kernels.add(name)
        return results

    def _clock(self, *_: Any) -> list[Ids]:
        code, time, graph = self.main, self._new((2,), "i64"), self._graph
        code.declarations["clock_gettime"] = "declare i32 @clock_gettime(i32, ptr)"
        code.emit(f"call i32 @clock_gettime(i32 {CLOCK}, ptr {code.address(time)})")
        seconds, nanoseconds = (graph.cast(node, "d") for node in self._nodes(time).tolist())
        return [
            np.array(graph.apply("add", seconds, graph.apply("mul", nanoseconds, graph.const(1e-9, "d"))))
        ]

    def _new(self, shape: tuple[int, ...], kind: str) -> Strided:
        size = math.prod(shape) * DTYPES[kind].itemsize
        offset = self.used + -self.used % (ALIGNMENT if size >= ALIGNMENT else 8)
        self.used = offset + size
        return Strided.packed(WORK, offset, shape, kind)

    def _constant(self, value: Any, aval: Any) -> Value:
        shape, kind = _form(aval)
        if aval.size <= SMALL:
            return constant(self._graph, value, kind)
        array = np.ascontiguousarray(value, aval.dtype)
        name = f"@constant{hashlib.sha256(array.tobytes()).hexdigest()[:16]}"
        self.main.declarations[name] = constant_data(name, array)
        return Strided.packed(name, 0, shape, kind)

    def _home(self, view: Strided) -> int:
        if view.home not in self._homes:
            self._homes.append(view.home)
        return self._homes.index(view.home)

    def _nodes(self, value: Value) -> Ids:
        if not isinstance(value, Strided):
            return value
        home, offsets = self._home(value), value.offsets.ravel().tolist()
        return np.array(
            [self._graph.node("input", value.kind, home, at) for at in offsets], np.int64
        ).reshape(value.shape)

    def _store(self, wanted: list[tuple[int, Strided]]) -> None:
        graph, code = copy.copy(self._graph), self._code(1)
        graph.nodes = list(graph.nodes)
        for node, place in self._stored.items():
            graph.nodes[node] = ("input", graph.kind(node), *place)

        def fetch(kind: str, home: int, offset: int) -> str:
            return code.read(code.address(Strided(self._homes[home], offset, (), (), kind)), kind)

        for name, (node, view) in zip(
            code.computed(graph, [node for node, _ in wanted], fetch), wanted, strict=True
        ):
            code.write(name, code.address(view), view.kind)
            if graph.nodes[node][0] not in ("const", "input"):
                self._stored[node] = self._home(view), view.offset
        self._call(code)

    def _code(self, width: int) -> Code:
        return Code(width, self.main.declarations)

    def _call(self, code: Code) -> None:
        name = f"part{len(self.functions)}"
        self.functions.append(code.function(name))
        self.main.lines.append(f"call void @{name}(ptr %work, ptr %given)")


def _is_plain_product(equation: Any) -> bool:
    left, right, result = (each.aval for each in (*equation.invars, *equation.outvars))
    plain = equation.params["dimension_numbers"] == (((1,), (0,)), ((), ())) and left.ndim == right.ndim == 2
    alike = left.dtype == right.dtype == result.dtype and left.dtype.kind == "f"
    return plain and alike and left.size > 0 and right.shape[1] >= COLUMNS * WIDTH


def _is_by_rows(equation: Any) -> bool:
    array, indices = (each.aval for each in equation.invars[:2])
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    rows = tuple(numbers)[:3] == (tuple(range(1, array.ndim)), (0,), (0,)) and indices.shape[1:] == (1,)
    drops = mode == jax.lax.GatherScatterMode.FILL_OR_DROP
    if equation.primitive.name == "gather":
        return rows and not drops and equation.params["slice_sizes"][1:] == array.shape[1:]
    whole = equation.invars[2].aval.shape[1:] == array.shape[1:]
    return rows and drops and whole and equation.params["update_jaxpr"] is None
