"""A graph as an LLVM module: the loops over time and lanes, behind XLA's foreign function interface.

`handler` is for XLA, and `run` takes the same buffers as an array of addresses. They are, in order: the inputs,
(T, B), the outputs, a spare for each carry, and scratch space. Carries alternate between their output and their
spare, so a step never overwrites what it has yet to read.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from sbto_dist.lanes.graph import Graph, operands
from sbto_dist.lanes.instructions import SCALARS, Writer
from sbto_dist.lanes.kinds import kind_of

WHOLE, PIECE = 32_000, 4000
"""A step of up to `WHOLE` operations is one LLVM function, which runs fastest. Compile time grows faster
than a function's length, so a longer step is cut into pieces."""
MOST_HELD = 192
"""The values that one function of a lean program holds at once. As the widest vectors they take 12 KB."""
METADATA = {8: "i64 24", 16: "ptr null", 24: "i32 0", 28: "i32 3", 32: "i32 0", 40: "i64 0"}
"""What the handler answers when XLA asks for its version and traits, by offset."""


class Leaf(NamedTuple):
    role: Literal["shared", "carry", "shared_x", "x"]
    """An output's is "carry" or "x"."""
    size: int
    dtype: np.dtype

    @property
    def element(self) -> str:
        return "i8" if self.dtype.kind == "b" else SCALARS[kind_of(self.dtype)]


class ScalarProgram(NamedTuple):
    graph: Graph
    inputs: tuple[Leaf, ...]
    outputs: tuple[Leaf, ...]
    results: list[int]
    """The nodes of every output, end to end."""
    reverse: bool
    alone: bool = False
    """Whether it is for a batch of one, whose steps are in the lanes."""
    lean: bool = False
    """Whether its functions are cut so that what the registers cannot hold lies in scratch, and not on the stack."""


Place = tuple[int, int]
"""The number of a leaf, among the inputs and then the outputs, and that of an entry in it."""


class Emitted(NamedTuple):
    text: str
    """The module, whose entries are `handler` and `run`."""
    scratch: int
    """The float64 vectors of scratch that it needs."""
    for_steps: int = 0
    """And those for each vector of steps."""


def emit(program: ScalarProgram, width: int) -> Emitted:
    writer = Writer(width)
    pieces, count = write_pieces(
        Piece, writer, program, zip(program.results, output_places(program), strict=True)
    )
    return Emitted(module([writer], program, _loops(program, width, pieces)), count)


def output_places(program: ScalarProgram) -> list[Place]:
    return [(i, j) for i, leaf in enumerate(program.outputs, len(program.inputs)) for j in range(leaf.size)]


def write_pieces(
    kind: "Callable[..., Piece]",
    writer: Writer,
    program: ScalarProgram,
    stored: Iterable[tuple[int, Place]],
    prefix: str = "piece",
) -> tuple[list[str], int]:
    """The functions that store these nodes, and the vectors of scratch that they need."""
    graph, stores = program.graph, defaultdict(list)
    for node, place in stored:
        stores[node].append(place)
    # Inputs and constants are fetched again in each piece, rather than kept.
    order = [n for n in graph.live([*stores]) if operands(graph.nodes[n]) or n in stores]
    size = len(order) + 1 if len(order) <= WHOLE else PIECE
    pieces = [order[first : first + size] for first in range(0, len(order), size)]
    pieces = [part for piece in pieces for part in _lean(graph, piece)] if program.lean else pieces
    last_use = {o: i for i, piece in enumerate(pieces) for n in piece for o in operands(graph.nodes[n])}

    slots: dict[int, int] = {}
    free: list[int] = []
    # Each call of a routine has scratch of its own, for its outputs and then its inputs.
    calls, count = {}, 0
    for call in (node for node in order if graph.nodes[node][0] == "call"):
        _, results, *given = operands(graph.nodes[call])
        inputs = count + int(graph.values[results])
        calls[call], count = (count, inputs), inputs + len(given)
    for number, nodes in enumerate(pieces):
        piece = kind(writer, program, slots, calls, f"{prefix}{number}")
        for node in nodes:
            name = piece.compute(node)
            for place in stores.get(node, ()):
                piece.store(name, *place)
            if last_use.get(node, number) > number and operands(graph.nodes[node]):
                slots[node], count = (free.pop(), count) if free else (count, count + 1)
                piece.spill(node)
        writer.lines += ["ret void", "}"]
        free += [slots.pop(node) for node in list(slots) if last_use[node] == number]
    return [f"{prefix}{number}" for number in range(len(pieces))], count


def _lean(graph: Graph, order: list[int]) -> Iterator[list[int]]:
    """Runs of the nodes, each as long as it can be. A value is held from one use of it in a run to the next."""
    first, seen, held = 0, dict[int, int](), np.zeros(len(order), int)
    for place, node in enumerate(order):
        values = [each for each in (*operands(graph.nodes[node]), node) if each not in graph.values]
        for value in {*values} & seen.keys():
            held[seen[value] : place] += 1
        if held[first : place + 1].max() > MOST_HELD:
            yield order[first:place]
            first, seen = place, {}
        seen |= dict.fromkeys(values, place)
    yield order[first:]


class Piece:
    """One function of the step."""

    def __init__(
        self,
        writer: Writer,
        program: ScalarProgram,
        slots: dict[int, int],
        calls: dict[int, tuple[int, int]],
        name: str,
    ) -> None:
        self.writer, self.graph, self.slots, self.calls = writer, program.graph, slots, calls
        self.leaves, self.reverse = program.inputs + program.outputs, program.reverse
        self.names: dict[int, str] = {}
        self.bases: dict[int, str] = {}
        writer.lines.append(
            f"define internal void @{name}(ptr noalias %table, ptr noalias %scratch, i64 %t, i64 %lane, "
            "i64 %batch) noinline nounwind {"
        )
        writer.begin("entry")

    def compute(self, index: int) -> str:
        if index not in self.names:
            self.names[index] = self._fetch(index)
        return self.names[index]

    def store(self, name: str, leaf: int, item: int) -> None:
        writer, dtype = self.writer, self.leaves[leaf].dtype
        vector = writer.vector(self.leaves[leaf].element)
        if dtype.kind == "b":
            name = writer.emit(f"zext {writer.vector('b')} {name} to {vector}")
        writer.lines.append(f"store {vector} {name}, ptr {self._address(leaf, item)}, align 1")

    def spill(self, index: int) -> None:
        writer, name, kind = self.writer, self.names[index], self.graph.kind(index)
        if kind == "b":
            name, kind = writer.emit(f"sext {writer.vector('b')} {name} to {writer.vector('i32')}"), "i32"
        writer.lines.append(f"store {writer.vector(kind)} {name}, ptr {self._slot(index)}, align 4")

    def _fetch(self, index: int) -> str:
        writer, graph, node = self.writer, self.graph, self.graph.nodes[index]
        if index in graph.values:
            return writer.splat(graph.values[index], node[1])
        if node[0] == "input":
            return self._load(*node[2:])
        if index in self.slots:
            vector = writer.vector("i32" if node[1] == "b" else node[1])
            name = writer.emit(f"load {vector}, ptr {self._slot(index)}, align 4")
            return writer.emit(f"icmp slt {vector} {name}, zeroinitializer") if node[1] == "b" else name
        sources = operands(node)
        if node[0] == "call":
            given = [*map(self.compute, sources[2:])]
            return self._call(int(graph.values[sources[0]]), given, *self.calls[index])
        if node[0] == "result":
            return writer.load("%scratch", self.calls[sources[0]][0] + int(graph.values[sources[1]]))
        return writer.operation(node, graph.kind(sources[0]), list(map(self.compute, sources)), graph.tables)

    def _call(self, slot: int, names: list[str], outputs: int, inputs: int) -> str:
        """Of the routine in a slot. An empty slot gives NaN."""
        writer, name = self.writer, f"call{len(self.writer.lines)}"
        writer.declarations["slots"] = "@slots = external global ptr"
        source, target = writer.cell("%scratch", inputs), writer.cell("%scratch", outputs)
        writer.store(names, source)
        places = [writer.emit(f"getelementptr ptr, ptr @slots, i64 {2 * slot + i}") for i in range(2)]
        routine, table = (writer.emit(f"load ptr, ptr {place}") for place in places)
        empty = writer.emit(f"icmp eq ptr {routine}, null")
        writer.lines += [f"br i1 {empty}, label %{name}.empty, label %{name}.run", f"{name}.empty:"]
        writer.store([writer.splat(np.nan, "d")] * (inputs - outputs), target)
        writer.lines += [f"br label %{name}.end", f"{name}.run:"]
        writer.lines += [
            f"call void {routine}(ptr {source}, ptr {target}, ptr {table}, i64 1)",
            f"br label %{name}.end",
        ]
        writer.begin(f"{name}.end")
        return writer.splat(True, "b")

    def _load(self, number: int, item: int) -> str:
        writer, leaf, address = self.writer, self.leaves[number], self._address(number, item)
        vector = writer.vector(leaf.element)
        if leaf.role.startswith("shared"):
            name = writer.broadcast(writer.emit(f"load {leaf.element}, ptr {address}"), leaf.element)
        else:
            name = writer.emit(f"load {vector}, ptr {address}, align 1")
        if leaf.dtype.kind == "b":
            return writer.emit(f"icmp ne {vector} {name}, zeroinitializer")
        return name

    def _slot(self, index: int) -> str:
        return self.writer.cell("%scratch", self.slots[index])

    def _address(self, number: int, item: int) -> str:
        emit, leaf = self.writer.emit, self.leaves[number]
        batched = not leaf.role.startswith("shared")
        if number not in self.bases:
            base = emit(f"load ptr, ptr {emit(f'getelementptr ptr, ptr %table, i64 {number}')}")
            offset = emit(f"mul i64 %t, {leaf.size * leaf.role.endswith('x')}")
            if batched:
                offset = emit(f"add i64 {emit(f'mul i64 {offset}, %batch')}, %lane")
            self.bases[number] = emit(f"getelementptr {leaf.element}, ptr {base}, i64 {offset}")
        offset = emit(f"mul i64 %batch, {item}") if batched else str(item)
        return emit(f"getelementptr {leaf.element}, ptr {self.bases[number]}, i64 {offset}")


def module(writers: list[Writer], program: ScalarProgram, loops: list[str]) -> str:
    """The `loops` begin in the block `run`, with `%horizon`, `%batch`, `%scratch`, and each buffer in `%table`."""
    declarations = {name: text for writer in writers for name, text in writer.declarations.items()}
    functions = [line for writer in writers for line in writer.lines]
    return "\n".join([*declarations.values(), *functions, *_entries(program), *loops, "ret void", "}"])


def _entries(program: ScalarProgram) -> list[str]:
    """The offsets are those of XLA_FFI_CallFrame, XLA_FFI_Buffer and XLA_FFI_Metadata in version 0.3."""
    inputs, outputs = len(program.inputs), len(program.outputs)
    carries, lines = sum(leaf.role == "carry" for leaf in program.inputs), []

    def field(name: str, base: str, offset: int, kind: str = "ptr") -> None:
        lines.append(f"%{name}.at = getelementptr i8, ptr %{base}, i64 {offset}")
        lines.append(f"%{name} = load {kind}, ptr %{name}.at")

    def write(base: str, offset: int, value: str) -> None:
        lines.extend(_written(f"w{len(lines)}", base, offset, value))

    sides = ("in", 72, inputs + 1), ("out", 112, outputs + carries + 1)
    buffers = [f"{name}{i}" for name, _, count in sides for i in range(count)]
    lines += ["define ptr @handler(ptr %frame) nounwind {", f"%buffers = alloca [{len(buffers)} x ptr]"]
    field("extension", "frame", 8)
    lines += ["%plain = icmp eq ptr %extension, null", "br i1 %plain, label %run, label %asking", "asking:"]
    field("type", "extension", 8, "i32")
    lines += ["%asked = icmp eq i32 %type, 1", "br i1 %asked, label %describe, label %run", "describe:"]
    field("metadata", "extension", 24)
    for offset, value in METADATA.items():
        write("metadata", offset, value)
    lines += ["ret ptr null", "run:"]
    for name, offset, count in sides:
        field(name, "frame", offset)
        for i in range(count):
            field(f"{name}.buffer{i}", name, 8 * i)
            field(f"{name}{i}", f"{name}.buffer{i}", 24)
    for place, name in enumerate(buffers):
        write("buffers", 8 * place, f"ptr %{name}")
    lines += ["call void @run(ptr %buffers)", "ret ptr null", "}"]

    lines += [
        "define void @run(ptr %buffers) nounwind {",
        "run:",
        f"%table = alloca [{inputs + outputs + 1} x ptr]",
    ]
    for place, name in enumerate(buffers):
        field(name, "buffers", 8 * place)
    for place, name in enumerate([f"in{i}" for i in range(inputs)] + [f"out{i}" for i in range(outputs)]):
        write("table", 8 * place, f"ptr %{name}")
    field("steps", f"in{inputs}", 0, "i32")
    field("lanes", f"in{inputs}", 4, "i32")
    lines += ["%horizon = sext i32 %steps to i64", "%batch = sext i32 %lanes to i64"]
    return [*lines, f"%scratch = getelementptr i8, ptr %out{outputs + carries}, i64 0"]


def _written(name: str, base: str, offset: int, value: str) -> list[str]:
    return [f"%{name} = getelementptr i8, ptr %{base}, i64 {offset}", f"store {value}, ptr %{name}"]


def _loops(program: ScalarProgram, width: int, pieces: list[str]) -> list[str]:
    inputs, outputs = len(program.inputs), len(program.outputs)
    carries = [i for i, leaf in enumerate(program.inputs) if leaf.role == "carry"]
    lines = ["br label %step", "step:"]
    lines += ["%count = phi i64 [0, %run], [%done, %stepped]", "%done = add i64 %count, 1"]
    lines += ["%left = sub i64 %horizon, %done", "%odd = trunc i64 %left to i1"]
    for i in range(len(carries)):
        lines.append(f"%target{i} = select i1 %odd, ptr %out{outputs + i}, ptr %out{i}")
        lines += _written(f"to{i}", "table", 8 * (inputs + i), f"ptr %target{i}")
    lines += ["br label %block", "block:", "%lane = phi i64 [0, %step], [%next, %block]"]
    time = "%left" if program.reverse else "%count"
    lines += [
        f"call void @{name}(ptr %table, ptr %scratch, i64 {time}, i64 %lane, i64 %batch)" for name in pieces
    ]
    lines += [f"%next = add i64 %lane, {width}", "%more = icmp slt i64 %next, %batch"]
    lines += ["br i1 %more, label %block, label %stepped", "stepped:"]
    for i, place in enumerate(carries):
        lines += _written(f"from{i}", "table", 8 * place, f"ptr %target{i}")
    lines += ["%again = icmp sgt i64 %left, 0", "br i1 %again, label %step, label %end"]
    return [*lines, "end:"]
