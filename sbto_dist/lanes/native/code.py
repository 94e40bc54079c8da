"""One LLVM function of a native program, and the loops that it may have over large arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sbto_dist.lanes.elementary import expand
from sbto_dist.lanes.graph import Graph, operands
from sbto_dist.lanes.instructions import SCALARS, Writer
from sbto_dist.lanes.kinds import DTYPES
from sbto_dist.lanes.native.views import Strided

WIDTH = 8
"""Of the vectors in a loop over a large array. LLVM cuts them to what the CPU has."""
ROWS, COLUMNS = 4, 2
"""Of a matrix product's sums that stay in registers. The columns are vectors."""


class Code(Writer):
    """Its function takes `%work`, the workspace, and `%given`, the addresses of the caller's arrays."""

    def __init__(self, width: int, declarations: dict[str, str]) -> None:
        super().__init__(width)
        self.declarations = declarations
        self.begin("entry")

    def function(self, name: str, linkage: str = "internal") -> str:
        head = f"define {linkage} void @{name}(ptr %work, ptr %given) noinline nounwind {{"
        return "\n".join([head, *self.lines, "ret void", "}"])

    def address(self, view: Strided) -> str:
        home = view.home
        if isinstance(home, int):
            home = self.emit(f"load ptr, ptr {self.emit(f'getelementptr ptr, ptr %given, i64 {home}')}")
        return self.beyond(home, view.offset)

    def beyond(self, address: str, count: int | str, stride: int = 1) -> str:
        return self.emit(f"getelementptr i8, ptr {address}, i64 {self.emit(f'mul i64 {count}, {stride}')}")

    def read(self, address: str, kind: str, repeated: bool = False) -> str:
        """A vector, or if `repeated` one number in all its lanes."""
        element = "i8" if kind == "b" else SCALARS[kind]
        name = self.emit(f"load {element if repeated else self.vector(element)}, ptr {address}, align 1")
        name = self.broadcast(name, element) if repeated else name
        return self.emit(f"icmp ne {self.vector('i8')} {name}, zeroinitializer") if kind == "b" else name

    def write(self, name: str, address: str, kind: str) -> None:
        if kind == "b":
            name, kind = self.emit(f"zext {self.vector('b')} {name} to {self.vector('i8')}"), "i8"
        self.lines.append(f"store {self.vector(kind)} {name}, ptr {address}, align 1")

    def computed(self, graph: Graph, results: list[int], fetch: Callable[[str, int, int], str]) -> list[str]:
        """The names of these nodes. `fetch` has the kind and the two numbers of an input."""
        graph, results = expand(graph, results)
        names: dict[int, str] = {}
        for index in graph.live(results):
            node = graph.nodes[index]
            if index in graph.values:
                names[index] = self.splat(graph.values[index], node[1])
            elif node[0] == "input":
                names[index] = fetch(*node[1:])
            else:
                given = operands(node)
                names[index] = self.operation(
                    node, graph.kind(given[0]), [names[i] for i in given], graph.tables
                )
        return [names[index] for index in results]

    @contextmanager
    def repeat(self, count: int) -> Iterator[str]:
        """At least once. It gives the number of the turn."""
        name, before = f"loop{len(self.lines)}", self.block
        self.lines.append(f"br label %{name}")
        self.begin(name)
        turn = self.emit(f"phi i64 [0, %{before}], [%{name}.next, %{name}.on]")
        yield turn
        self.lines += [f"br label %{name}.on", f"{name}.on:", f"%{name}.next = add i64 {turn}, 1"]
        self.lines.append(
            f"br i1 {self.emit(f'icmp slt i64 %{name}.next, {count}')}, label %{name}, label %{name}.end"
        )
        self.begin(f"{name}.end")

    @contextmanager
    def chunks(self, count: int, size: int) -> Iterator[str]:
        """It gives the first entry of each. The last overlaps the one before, so none is past the end."""
        with self.repeat(-(-count // size)) as turn:
            yield self.least(self.emit(f"mul i64 {turn}, {size}"), count - size)

    def least(self, one: str, other: int | str) -> str:
        return self._call("i64", "llvm.smin.i64", "i64", [one, str(other)])

    def row(self, view: Strided, index: Strided) -> tuple[str, str]:
        """The address of the row at an index, which is clamped; and whether it was within the rows."""
        given = self.emit(f"load {SCALARS[index.kind]}, ptr {self.address(index)}, align 1")
        given = given if index.kind == "i64" else self.emit(f"sext {SCALARS[index.kind]} {given} to i64")
        place = self._call("i64", "llvm.smax.i64", "i64", [self.least(given, view.shape[0] - 1), "0"])
        return self.beyond(self.address(view), place, view.strides[0]), self.emit(
            f"icmp eq i64 {place}, {given}"
        )

    def move(self, target: str, source: str, count: int | str) -> None:
        """So many bytes, which do not overlap."""
        name = "llvm.memcpy.p0.p0.i64"
        self.declarations[name] = f"declare void @{name}(ptr, ptr, i64, i1)"
        self.lines.append(f"call void @{name}(ptr {target}, ptr {source}, i64 {count}, i1 false)")

    def copy(self, target: Strided, source: Strided) -> None:
        if not target.size or target == source:
            return
        axes = [
            each for each in zip(target.shape, target.strides, source.strides, strict=True) if each[0] > 1
        ]
        run = DTYPES[target.kind].itemsize
        while axes and axes[-1][1:] == (run, run):
            run *= axes.pop()[0]

        def along(axes: list[tuple[int, int, int]], to: str, start: str) -> None:
            if not axes:
                return self.move(to, start, run)
            with self.repeat(axes[0][0]) as turn:
                return along(
                    axes[1:], self.beyond(to, turn, axes[0][1]), self.beyond(start, turn, axes[0][2])
                )

        along(axes, self.address(target), self.address(source))

    def elementwise(self, graph: Graph, result: int, target: Strided, sources: list[Strided]) -> None:
        """The graph is of one entry. Each source is packed like the target, or is one number throughout."""
        with self.chunks(target.size, self.width) as first:

            def at(view: Strided) -> str:
                return self.beyond(self.address(view), first, DTYPES[view.kind].itemsize * any(view.strides))

            def fetch(kind: str, number: int, _: int) -> str:
                return self.read(at(sources[number]), kind, not any(sources[number].strides))

            self.write(self.computed(graph, [result], fetch)[0], at(target), target.kind)

    def product(self, target: Strided, left: Strided, right: Strided) -> None:
        """Of two matrices. The right one and the target are packed, and at least `COLUMNS` vectors wide."""
        (count, inner), kind, size = left.shape, target.kind, DTYPES[target.kind].itemsize
        rows, vector = min(ROWS, count), self.vector(kind)
        places = [(row, column * self.width * size) for row in range(rows) for column in range(COLUMNS)]
        with self.chunks(count, rows) as top, self.chunks(right.shape[1], COLUMNS * self.width) as side:
            own = self.beyond(self.address(left), top, left.strides[0])
            other = self.beyond(self.address(right), side, size)
            before, name = self.block, f"loop{len(self.lines)}"
            with self.repeat(inner) as turn:
                phis = (
                    f"phi {vector} [zeroinitializer, %{before}], [%{name}.sum{i}, %{name}.on]"
                    for i in range(len(places))
                )
                sums = [*map(self.emit, phis)]
                a, b = self.beyond(own, turn, left.strides[1]), self.beyond(other, turn, right.strides[0])
                for i, (row, column) in enumerate(places):
                    factors = (
                        self.read(self.beyond(a, row, left.strides[0]), kind, True),
                        self.read(self.beyond(b, column), kind),
                    )
                    term = self.emit(f"fmul contract {vector} {', '.join(factors)}")
                    self.lines.append(f"%{name}.sum{i} = fadd contract {vector} {sums[i]}, {term}")
            corner = self.beyond(self.beyond(self.address(target), top, target.strides[0]), side, size)
            for i, (row, column) in enumerate(places):
                self.write(f"%{name}.sum{i}", self.beyond(corner, row * target.strides[0] + column), kind)
