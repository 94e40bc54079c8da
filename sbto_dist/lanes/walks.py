"""`walk`: a loop over a tree of rows that passes over what no lane is near. It is for the function of a `Routine`.

A tree is a table whose rows are in preorder. A row's first number is the place of the next row that is not below it,
so a leaf's is its own place and one, and the root's is the length of the table.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree

from sbto_dist.lanes.arrays import Ids
from sbto_dist.lanes.elementary import expand
from sbto_dist.lanes.flatten import RULES, inputs, run
from sbto_dist.lanes.graph import Graph, operands
from sbto_dist.lanes.instructions import Writer, literal
from sbto_dist.lanes.rule import Rule

C = TypeVar("C")
Fetch = Callable[[int, int], str]
"""From an argument's number and an entry's, the name of that input."""

_walk = Primitive("walk")
_walk.def_abstract_eval(lambda carry, *_, **__: carry)
_shelve, _fetch = Primitive("shelve"), Primitive("fetch")
_shelve.def_abstract_eval(lambda rows: rows.update(shape=(), dtype=np.dtype(bool), weak_type=False))
_fetch.def_abstract_eval(lambda _, number, size: number.update(shape=(size,), weak_type=False))


class Hierarchy(NamedTuple):
    """The rows of a tree. Each holds the items `order[first:end]`."""

    order: np.ndarray
    first: np.ndarray
    end: np.ndarray

    @property
    def past(self) -> np.ndarray:
        return np.searchsorted(self.first, self.end)

    def reduced(self, function: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Over the items of each row."""
        ordered = values[np.append(self.order, 0)]
        return function.reduceat(ordered, np.column_stack([self.first, self.end]).ravel())[::2]


def hierarchy(centres: np.ndarray) -> Hierarchy:
    """Each group is halved along its longest side. A pair gets no row, as testing it would save nothing."""
    count = len(centres)
    order = np.arange(count)
    cuts = np.array([0, count])
    groups = [np.column_stack([np.arange(count), np.arange(count) + 1])]
    groups += [cuts[None]] * (count == 2)
    while (sizes := np.diff(cuts)).max() > 2:
        groups.append(np.column_stack([cuts[:-1], cuts[1:]])[sizes > 2])
        points, group = centres[order], np.repeat(np.arange(len(sizes)), sizes)
        axes = (np.maximum.reduceat(points, cuts[:-1]) - np.minimum.reduceat(points, cuts[:-1])).argmax(
            axis=1
        )
        order = order[np.lexsort((points[np.arange(count), axes[group]], group))]
        cuts = np.union1d(cuts, cuts[:-1] + sizes // 2)
    first, end = np.concatenate(groups).T
    preorder = np.lexsort((-end, first))
    return Hierarchy(order, first[preorder], end[preorder])


class Annexed(NamedTuple):
    """One of the trees that an `annex` holds, after the tree that the routine is bound to."""

    number: Any
    """It may be from a row of an outer walk."""
    width: int
    after: int
    """The width of that first tree."""


def annex(trees: Sequence[np.ndarray], width: int) -> np.ndarray:
    """Rows of this width, which hold the place of each tree and then the trees, whatever their own widths."""
    places = len(trees) + np.cumsum([0, *(tree.size for tree in trees[:-1])])
    flat = np.concatenate([places, *(tree.ravel() for tree in trees)])
    return np.pad(flat, (0, -len(flat) % width)).reshape(-1, width)


def walk(
    tree: np.ndarray | int | Annexed,
    near: Callable[[C, Array], Array],
    visit: Callable[[C, Array], C],
    carry: C,
) -> C:
    """`carry = visit(carry, row)` at each leaf, unless `near(carry, row)` is false for it or a row above it.

    The lanes walk together, so `visit` must change nothing where `near` is false. The rows that they get lack the
    first number. `tree` is a table; or the width of the one that the routine is bound to; or one in that one's annex.
    """
    flat, unravel = ravel_pytree(carry)
    table: Any = None
    number = 0.0
    if isinstance(tree, Annexed):
        table, width, number = tree._replace(number=None), tree.width, 1.0 * tree.number
    elif isinstance(tree, int):
        width = tree
    else:
        table, width = np.asarray(tree, float).tobytes(), tree.shape[1]
    row = jax.ShapeDtypeStruct((width - 1,), float)
    tested = jax.make_jaxpr(lambda flat, row: near(unravel(flat), row))(flat, row)
    visited = jax.make_jaxpr(lambda flat, row: ravel_pytree(visit(unravel(flat), row))[0])(flat, row)
    jaxprs = tuple(
        each.jaxpr.replace(constvars=[], invars=[*each.jaxpr.invars, *each.jaxpr.constvars])
        for each in (tested, visited)
    )
    return unravel(_walk.bind(flat, number, *tested.consts, *visited.consts, jaxprs=jaxprs, table=table))


def where_needed(needed: Array, change: Callable[[C], C], carry: C) -> C:
    """`change(carry)`, unless no lane needs it. In a lane that does not, it must change nothing."""
    return walk(np.array([[1.0, 0.0]]), lambda *_: needed, lambda carry, _: change(carry), carry)


def for_each(
    rows: np.ndarray, near: Callable[[C, Array], Array], visit: Callable[[C, Array], C], carry: C
) -> C:
    """`walk` through these rows in order. Its code is there once, however many they are."""
    if not (count := len(rows)):
        return carry
    leaves = np.column_stack([np.arange(count) + 2, np.zeros(count), rows])
    tree = np.vstack([np.append([count + 1, 1], rows[0]), leaves])
    return walk(
        tree, lambda own, row: (row[0] > 0) | near(own, row[1:]), lambda own, row: visit(own, row[1:]), carry
    )


def shelved(records: Sequence[C]) -> Callable[[Array], C]:
    """Records of one shape, put in memory. What it gives fetches one by a number from a walk's row."""
    flat, unravel = zip(*map(ravel_pytree, records), strict=True)
    shelf = _shelve.bind(jnp.stack(flat).astype(float))
    return lambda number: unravel[0](_fetch.bind(shelf, number, size=len(flat[0])))


class Straight(NamedTuple):
    """Code with no branch but for its walks."""

    graph: Graph
    results: list[int]
    walks: list["_Walk"]

    @classmethod
    def of(cls, graph: Graph, results: list[Ids]) -> "Straight":
        return cls(*expand(graph, [node for ids in results for node in ids.ravel().tolist()]), graph.walks)


class _Walk(NamedTuple):
    """The arguments of its code are the carry, the row, and what they both close over."""

    near: Straight
    visit: Straight
    table: bytes | Annexed | None
    width: int


def _flatten(graph: Graph, equation: Any, carry: Ids, number: Ids, *closed_over: Ids) -> Ids:
    jaxprs, outer, code = equation.params["jaxprs"], dict[int, int](), []
    split = len(jaxprs[0].invars) - 2
    for jaxpr, values in zip(jaxprs, (closed_over[:split], closed_over[split:]), strict=True):
        inner = Graph()
        inner.tables = graph.tables

        def carried_in(node: int, inner: Graph = inner) -> int:
            if node in graph.values:
                return inner.const(graph.values[node], graph.kind(node))
            return inner.node("input", graph.kind(node), 2, outer.setdefault(node, len(outer)))

        known = [np.vectorize(carried_in, otypes=[np.int64])(ids) for ids in values]
        own = inputs(inner, [variable.aval for variable in jaxpr.invars[:2]])
        code.append(Straight.of(inner, run(inner, jaxpr, [*own, *known])))
    graph.walks.append(_Walk(code[0], code[1], equation.params["table"], jaxprs[0].invars[1].aval.size + 1))
    return several(graph, "walk", len(graph.walks) - 1, [*carry.tolist(), *outer, int(number)], len(carry))


def several(graph: Graph, operation: str, number: int, arguments: list[int], count: int) -> Ids:
    """The nodes for the results of an operation that leaves them in memory."""
    done = graph.node(operation, "b", graph.const(number, "i64"), *arguments)
    return np.array([graph.node("result", "d", done, graph.const(i, "i64")) for i in range(count)], np.int64)


def _flatten_shelve(graph: Graph, _: Any, rows: Ids) -> Ids:
    return np.array(graph.node("shelve", "b", *rows.ravel().tolist()), np.int64)


def _flatten_fetch(graph: Graph, equation: Any, shelf: Ids, number: Ids) -> Ids:
    size = equation.params["size"]
    return several(graph, "fetch", size, [int(shelf), int(number)], size)


RULES["walk"] = Rule(_flatten, "jaxprs table")
RULES["shelve"], RULES["fetch"] = Rule(_flatten_shelve), Rule(_flatten_fetch, "size")


def emit_routine(code: Straight, inputs: int, width: int) -> str:
    """A module whose `handler(inputs, outputs, table, count)` runs the code on so many blocks of `width` samples.

    A block is one vector for each entry. The code's second argument is the table's root.
    """
    writer = _RoutineWriter(width)
    writer.lines.append("br label %block")
    writer.begin("block")
    writer.lines.append("%number = phi i64 [0, %entry], [%next, %onward]")
    starts = [writer.emit(f"mul i64 %number, {size}") for size in (inputs, len(code.results))]
    source, target = writer.cell("%inputs", starts[0]), writer.cell("%outputs", starts[1])
    names = writer.run(code, lambda part, i: writer.entry("%table", i) if part else writer.load(source, i))
    writer.store(names, target)
    lines = ["define void @handler(ptr %inputs, ptr %outputs, ptr %table, i64 %count) nounwind {", "entry:"]
    lines += [*writer.stack, *writer.lines, "br label %onward", "onward:", "%next = add i64 %number, 1"]
    lines += ["%more = icmp slt i64 %next, %count", "br i1 %more, label %block, label %end"]
    return "\n".join([*writer.declarations.values(), *lines, "end:", "ret void", "}"])


class _RoutineWriter(Writer):
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.stack: list[str] = []

    def run(self, code: Straight, fetch: Fetch) -> list[str]:
        graph, names = code.graph, dict[int, str]()
        for index in graph.live(code.results):
            node = graph.nodes[index]
            sources = operands(node)
            arguments = [names[source] for source in sources]
            if index in graph.values:
                names[index] = self.splat(graph.values[index], node[1])
            elif node[0] == "input":
                names[index] = fetch(*node[2:])
            elif node[0] == "walk":
                names[index] = self._walk(code.walks[int(graph.values[sources[0]])], arguments[1:])
            elif node[0] == "shelve":
                names[index] = self._room(len(arguments))
                self.store(arguments, names[index])
            elif node[0] == "fetch":
                start = self.emit(f"mul i64 {self._whole(arguments[2])}, {int(graph.values[sources[0]])}")
                names[index] = self.cell(arguments[1], start)
            elif node[0] == "result":
                names[index] = self.load(arguments[0], int(graph.values[sources[1]]))
            else:
                names[index] = self.operation(node, graph.kind(sources[0]), arguments, graph.tables)
        return [names[index] for index in code.results]

    def entry(self, row: str, place: int) -> str:
        address = self.emit(f"getelementptr double, ptr {row}, i64 {place + 1}")
        return self.broadcast(self.emit(f"load double, ptr {address}"), "double")

    def _place(self, address: str) -> str:
        return self.emit(f"fptosi double {self.emit(f'load double, ptr {address}')} to i64")

    def _whole(self, vector: str) -> str:
        """Of a number that all lanes share."""
        first = self.emit(f"extractelement {self.vector('d')} {vector}, i32 0")
        return self.emit(f"fptosi double {first} to i64")

    def _room(self, size: int) -> str:
        """The address of so many vectors."""
        self.stack.append(f"%room{len(self.stack)} = alloca {self.vector('d')}, i64 {size}")
        return f"%room{len(self.stack) - 1}"

    def _annexed(self, tree: Annexed, number: str) -> str:
        places = self.emit(f"getelementptr [{tree.after} x double], ptr %table, i64 {self._place('%table')}")
        place = self._place(self.emit(f"getelementptr double, ptr {places}, i64 {self._whole(number)}"))
        return self.emit(f"getelementptr double, ptr {places}, i64 {place}")

    def _walk(self, walk: _Walk, arguments: list[str]) -> str:
        """Gives the address of the carry."""
        size, name = len(walk.visit.results), f"walk{len(self.stack)}"
        carry, table = self._room(size), "%table"
        if isinstance(walk.table, Annexed):
            table = self._annexed(walk.table, arguments[-1])
        elif walk.table is not None:
            numbers = [f"double {literal(value, 'd')}" for value in np.frombuffer(walk.table).tolist()]
            table = f"@{name}.table"
            self.declarations[table] = (
                f"{table} = private constant [{len(numbers)} x double] [{', '.join(numbers)}]"
            )

        def fetch(part: int, i: int) -> str:
            return arguments[size + i] if part == 2 else self.entry(row, i) if part else self.load(carry, i)

        self.store(arguments[:size], carry)
        end = self._place(table)
        self.lines += [f"br label %{name}.enter", f"{name}.enter:", f"br label %{name}.row"]
        self.begin(f"{name}.row")
        place = self.emit(f"phi i64 [0, %{name}.enter], [%{name}.next, %{name}.on]")
        row = self.emit(f"getelementptr [{walk.width} x double], ptr {table}, i64 {place}")
        past, below = self._place(row), self.emit(f"add i64 {place}, 1")
        near = self.any_lane(self.run(walk.near, fetch)[0])
        self.lines.append(f"br i1 {near}, label %{name}.near, label %{name}.far")
        self.lines += [f"{name}.far:", f"br label %{name}.on", f"{name}.near:"]
        self.lines.append(
            f"br i1 {self.emit(f'icmp eq i64 {past}, {below}')}, label %{name}.leaf, label %{name}.on"
        )
        self.begin(f"{name}.leaf")
        self.store(self.run(walk.visit, fetch), carry)
        self.lines += [f"br label %{name}.far", f"{name}.on:"]
        self.lines.append(f"%{name}.next = phi i64 [{past}, %{name}.far], [{below}, %{name}.near]")
        more = self.emit(f"icmp slt i64 %{name}.next, {end}")
        self.lines.append(f"br i1 {more}, label %{name}.row, label %{name}.end")
        self.begin(f"{name}.end")
        return carry
