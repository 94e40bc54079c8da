"""Arithmetic on graph nodes with Python's operators, for writing formulas."""

from typing import Any

from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import FLOATS


class Scalar:
    __slots__ = ("graph", "index")

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    @property
    def kind(self) -> str:
        return self.graph.kind(self.index)

    def lift(self, value: Any) -> "Scalar":
        return value if isinstance(value, Scalar) else Scalar(self.graph, self.graph.const(value, self.kind))

    def apply(self, operation: str, other: Any = None) -> "Scalar":
        second = None if other is None else self.lift(other).index
        return Scalar(self.graph, self.graph.apply(operation, self.index, second))

    def select(self, true: Any, false: Any) -> "Scalar":
        """`true` where this condition holds. At least one of the two is a `Scalar`."""
        lift = (true if isinstance(true, Scalar) else false).lift
        return Scalar(self.graph, self.graph.select(self.index, lift(true).index, lift(false).index))

    def precedes(self, other: "Scalar") -> "Scalar":
        """Less than, with NaN above every number: the order of a sort."""
        if self.kind not in FLOATS:
            return self < other
        return other.apply("le", self).apply("not").apply("and", self.apply("eq", self))

    def __add__(self, other: Any) -> "Scalar":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Scalar":
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> "Scalar":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Scalar":
        return self.apply("div", other)

    def __rsub__(self, other: float) -> "Scalar":
        return self.lift(other) - self

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.lift(other) / self

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __lt__(self, other: Any) -> "Scalar":
        return self.apply("lt", other)

    def __gt__(self, other: Any) -> "Scalar":
        return self.lift(other) < self
