"""A straight-line program over scalars, simplified as it is built.

A node is a tuple (operation, kind, *operands), named by its place in the list. The kinds are
"d" (float64), "f" (float32), "b" (boolean), and "i8" to "u64" for the integers.

Simplifying changes no value, with one exception. A structural zero stands for an entry that a sparse
array lacks. It has no sign, and its products and quotients are structural zeros even against NaN.
"""

import math
from typing import Any

from sbto_dist.lanes import kinds
from sbto_dist.lanes.kinds import DTYPES, EVALUATE, FLOATS, INDEX, INTEGERS, Unsupported

MOST_NODES = 600_000

Node = tuple[Any, ...]

COMMUTATIVE = frozenset(("add", "mul", "max", "min", "eq", "and", "or"))
COMPARISONS = frozenset(("lt", "le", "eq"))


def operands(node: Node) -> tuple[int, ...]:
    if node[0] in ("const", "input"):
        return ()
    return node[2:3] if node[0] == "lookup" else node[2:]


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.values: dict[int, float] = {}
        """The nodes that are constants."""
        self.structural: set[int] = set()
        """The constants that are structural zeros."""
        self.tables: list[tuple[float, ...]] = []
        self.walks: list[Any] = []
        """The code of each "walk" node, by the number that is its first operand."""
        self._table_numbers: dict[tuple[int, ...], int] = {}
        self._known: dict[Node, int] = {}

    def kind(self, node: int) -> str:
        return self.nodes[node][1]

    def node(self, *node: Any) -> int:
        """The node as it is, shared with an equal one."""
        index = self._known.get(node)
        if index is None:
            index = self._known[node] = len(self.nodes)
            self.nodes.append(node)
            if index > MOST_NODES:
                raise Unsupported(f"it has more than {MOST_NODES} scalar operations")
        return index

    def const(self, value: Any, kind: str) -> int:
        value = kinds.represent(value, kind)
        index = self.node("const", kind, repr(value))
        self.values[index] = value
        return index

    def zero(self, kind: str) -> int:
        """The structural zero."""
        if kind not in FLOATS:
            return self.const(0, kind)
        index = self.node("const", kind, "structural")
        self.values[index] = 0.0
        self.structural.add(index)
        return index

    def sparse(self, node: int) -> int:
        """The node, or the structural zero in place of any constant zero."""
        return self.zero(self.kind(node)) if self.values.get(node) == 0 else node

    def apply(self, operation: str, a: int, b: int | None = None) -> int:
        kind, x = self.nodes[a][1], self.values.get(a)
        result = "b" if operation in COMPARISONS else kind
        if b is None:
            if x is not None and operation in EVALUATE:
                return self._folded(kinds.evaluate(operation, kind, x), result, a in self.structural)
            if operation in ("neg", "not") and self.nodes[a][0] == operation:
                return self.nodes[a][2]
            if operation == "plus_zero" == self.nodes[a][0]:
                return a
            return self.node(operation, result, a)
        if self.nodes[b][1] != kind:
            raise self._mixed(a, b)
        y = self.values.get(b)
        if x is not None and y is not None:
            structural = a in self.structural or b in self.structural
            return self._folded(kinds.evaluate(operation, kind, x, y), result, structural)
        if operation in COMMUTATIVE and y is None and (x is not None or a > b):
            a, b, x, y = b, a, y, x
        loose = kind not in FLOATS or a in self.structural or b in self.structural
        match operation, x, y:
            case ("or", _, 0) | ("mul" | "div" | "and" | "pow", _, 1):
                return a
            case "add" | "sub", _, 0 if loose or _is_negative(self.values[b]) == (operation == "add"):
                return a
            case "add" | "sub", _, 0:
                return self.apply("plus_zero", a)
            case "div", 0, _ if loose:
                return a
            case ("mul" | "and", _, 0) | ("or", _, 1) if loose:
                return b
            case "mul", _, -1:
                return self.apply("neg", a)
            case "sub", 0, _ if loose:
                return self.apply("neg", b)
            case "mul", _, _ if self.nodes[a][0] == "neg" or self.nodes[b][0] == "neg":
                # With the sign outside, products that differ only in sign are shared.
                signed, other = (a, b) if self.nodes[a][0] == "neg" else (b, a)
                return self.apply("neg", self.apply("mul", self.nodes[signed][2], other))
        return self.node(operation, result, a, b)

    def select(self, condition: int, true: int, false: int) -> int:
        if self.nodes[true][1] != self.nodes[false][1]:
            raise self._mixed(true, false)
        if condition in self.values:
            return true if self.values[condition] else false
        if true == false or (true in self.structural and self.values.get(false) == 0):
            return true
        if false in self.structural and self.values.get(true) == 0:
            return false
        return self.node("select", self.kind(true), condition, true, false)

    def cast(self, node: int, kind: str) -> int:
        source = self.kind(node)
        if source == kind:
            return node
        if node in self.values:
            # An identity matrix, which seeds every Jacobian, is a cast of booleans.
            structural = source == "b" or node in self.structural
            return self._folded(kinds.convert(self.values[node], source, kind), kind, structural)
        if kind == "b":
            return self.apply("not", self.apply("eq", node, self.const(0, source)))
        if source == "b":
            return self.select(node, self.const(1, kind), self.const(0, kind))
        return self.node("to_integer" if source in FLOATS and kind in INTEGERS else "cast", kind, node)

    def index(self, node: int) -> int:
        """An integer of any kind as an index, which is of the kind `INDEX`."""
        if self.kind(node) == "u64":
            node = self.apply("min", node, self.const(2**63 - 1, "u64"))
        return self.cast(node, INDEX)

    def pick(self, options: list[int], index: int) -> int:
        """`options[index]`, for an index that is computed, and clamped to the list."""
        index = self.index(index)
        if index in self.values:
            return options[min(max(int(self.values[index]), 0), len(options) - 1)]
        kind, distinct = self.kind(options[0]), set(options)
        if len(options) > 4 and len(distinct) > 1 and distinct <= self.values.keys():
            if all(self.values[option] == 0 for option in distinct) and distinct & self.structural:
                return self.zero(kind)
            number = self._table_numbers.setdefault(tuple(options), len(self.tables))
            if number == len(self.tables):
                self.tables.append(tuple(self.values[option] for option in options))
            return self.cast(self.node("lookup", "i32" if kind == "b" else kind, index, number), kind)
        result = options[0]
        for place, option in enumerate(options[1:], 1):
            if option != options[place - 1]:
                result = self.select(self.apply("le", self.const(place, INDEX), index), option, result)
        return result

    def live(self, outputs: list[int]) -> list[int]:
        """The nodes that `outputs` need, depth first, so that each comes shortly before its use."""
        order, seen = [], set()
        stack = [(output, False) for output in sorted(set(outputs), reverse=True)]
        while stack:
            index, ready = stack.pop()
            if ready:
                order.append(index)
            elif index not in seen:
                seen.add(index)
                stack.append((index, True))
                stack.extend((operand, False) for operand in reversed(operands(self.nodes[index])))
        return order

    def _folded(self, value: Any, kind: str, structural: bool) -> int:
        return self.zero(kind) if structural and value == 0 else self.const(value, kind)

    def _mixed(self, a: int, b: int) -> Unsupported:
        """JAX can hand a trace in one precision the constants that it kept from a trace in another."""
        return Unsupported(f"it mixes {DTYPES[self.kind(a)]} and {DTYPES[self.kind(b)]} in one operation")


def _is_negative(value: float) -> bool:
    return math.copysign(1, value) < 0
