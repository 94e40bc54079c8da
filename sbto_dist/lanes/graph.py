"""A straight-line program over scalars, simplified as it is built.

A node is a tuple (operation, kind, *operands), named by its place in the list. The kinds are
"d" (float64, which also holds integers), "f" (float32) and "b" (boolean).
Products with a constant zero fold to zero, even where the other factor would have been NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

MOST_NODES = 600_000

Node = tuple[Any, ...]

EVALUATE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "trunc": np.trunc,
    "rint": np.rint,
    "max": np.maximum,
    "min": np.minimum,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan2": np.arctan2,
    "pow": np.power,
    "cbrt": np.cbrt,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
COMMUTATIVE = frozenset(("add", "mul", "max", "min", "eq", "and", "or"))
COMPARISONS = frozenset(("lt", "le", "eq"))
TYPES: dict[str, Any] = {"d": np.float64, "f": np.float32, "b": np.bool_}


class Unsupported(Exception):
    """The function cannot be flattened. The message says why."""


def kind_of(dtype: Any) -> str:
    if dtype == np.bool_:
        return "b"
    if dtype == np.float32:
        return "f"
    if dtype == np.float64 or (isinstance(dtype, np.dtype) and dtype.kind in "iu"):
        return "d"
    raise Unsupported(f"it has values of type {dtype}")


def operands(node: Node) -> tuple[int, ...]:
    if node[0] in ("const", "input"):
        return ()
    return node[2:3] if node[0] == "lookup" else node[2:]


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.values: dict[int, float] = {}
        """The nodes that are constants."""
        self.tables: list[tuple[float, ...]] = []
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
        value = float(TYPES[kind](value))
        index = self.node("const", kind, value.hex())
        self.values[index] = value
        return index

    def apply(self, operation: str, a: int, b: int | None = None) -> int:
        kind, x = self.nodes[a][1], self.values.get(a)
        result = "b" if operation in COMPARISONS else kind
        if b is None:
            if x is not None and operation in EVALUATE:
                return self.const(EVALUATE[operation](x), result)
            if operation in ("neg", "not") and self.nodes[a][0] == operation:
                return self.nodes[a][2]
            return self.node(operation, result, a)
        y = self.values.get(b)
        if x is not None and y is not None:
            return self.const(EVALUATE[operation](x, y), result)
        if operation in COMMUTATIVE and y is None and (x is not None or a > b):
            a, b, x, y = b, a, y, x
        match operation, x, y:
            case ("add" | "sub" | "or", _, 0) | ("mul" | "div" | "and" | "pow", _, 1) | ("div", 0, _):
                return a
            case ("mul" | "and", _, 0) | ("or", _, 1):
                return b
            case "mul", _, -1:
                return self.apply("neg", a)
            case "sub", 0, _:
                return self.apply("neg", b)
            case "mul", _, _ if self.nodes[a][0] == "neg" or self.nodes[b][0] == "neg":
                # With the sign outside, products that differ only in sign are shared.
                signed, other = (a, b) if self.nodes[a][0] == "neg" else (b, a)
                return self.apply("neg", self.apply("mul", self.nodes[signed][2], other))
        return self.node(operation, result, a, b)

    def select(self, condition: int, true: int, false: int) -> int:
        if condition in self.values:
            return true if self.values[condition] else false
        if true == false or (self.values.get(true) == 0 and self.values.get(false) == 0):
            return true
        return self.node("select", self.kind(true), condition, true, false)

    def cast(self, node: int, kind: str) -> int:
        source = self.kind(node)
        if source == kind:
            return node
        if node in self.values:
            return self.const(self.values[node], kind)
        if kind == "b":
            return self.apply("not", self.apply("eq", node, self.const(0, source)))
        if source == "b":
            return self.select(node, self.const(1, kind), self.const(0, kind))
        return self.node("cast", kind, node)

    def pick(self, options: list[int], index: int) -> int:
        """`options[index]`, for an index that is computed, and clamped to the list."""
        if index in self.values:
            return options[int(np.clip(np.nan_to_num(self.values[index]), 0, len(options) - 1))]
        kind = self.kind(options[0])
        if len(set(options)) > 1 and len(options) > 4 and all(option in self.values for option in options):
            table = tuple(self.values[option] for option in options)
            if table not in self.tables:
                self.tables.append(table)
            return self.cast(self.node("lookup", "d", index, self.tables.index(table)), kind)
        result = options[0]
        for place, option in enumerate(options[1:], 1):
            if option != options[place - 1]:
                result = self.select(self.apply("le", self.const(place, "d"), index), option, result)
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
