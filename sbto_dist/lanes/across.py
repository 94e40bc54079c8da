"""A kernel for a batch of one, with its steps in the lanes. Its buffers are those of `emit`.

Each of its `stages` is a loop over all the steps, in the order in which they are taken. What a later stage or step
needs is kept in the scratch space: a block for each vector of steps, with a cell for each such node. One more block
comes first, whose last lane has the first carry.
"""

import copy
from collections import defaultdict
from functools import partial
from typing import Any

from sbto_dist.lanes.emit import (
    Emitted,
    Leaf,
    Piece,
    ScalarProgram,
    module,
    output_places,
    write_pieces,
)
from sbto_dist.lanes.graph import Node, operands
from sbto_dist.lanes.instructions import Writer
from sbto_dist.lanes.kinds import DTYPES, Unsupported
from sbto_dist.lanes.stages import stages_of

NOW, BEFORE = -1, -2
"""In place of a leaf's number: the cells of this step, and of the one before."""


class Recurrent(Unsupported):
    """A routine has all the lanes, so it cannot take one step at a time."""


def emit_across(program: ScalarProgram, width: int) -> Emitted:
    (number, carried), nodes = stages_of(program), program.graph.nodes
    for node in number:
        if nodes[node][0] == "call" and number[node] % 2:
            raise Recurrent("a routine is part of its recurrence")
        # A routine's results lie in scratch that the next call overwrites.
        if nodes[node][0] == "result":
            number[node] = number[nodes[node][2]]
    # Each entry of the carry has a cell of its own, as two may take one node but begin apart.
    cells: dict[Any, int] = {place: cell for cell, place in enumerate(carried)}
    kinds = [program.graph.kind(node) for node in carried.values()]
    stored = defaultdict(list)
    for place, node in carried.items():
        stored[number[node]].append((node, (NOW, cells[place])))
        cells.setdefault(node, cells[place])
    for user, own in number.items():
        for node in operands(nodes[user]):
            if number[node] != own and operands(nodes[node]) and node not in cells:
                cells[node] = len(kinds)
                kinds.append(program.graph.kind(node))
                stored[number[node]].append((node, (NOW, cells[node])))
    leaves = (*program.inputs, *program.outputs)
    for node, place in zip(program.results, output_places(program), strict=True):
        if leaves[place[0]].role == "x":
            stored[number[node]].append((node, place))

    def seen_from(stage: int, node: int) -> Node:
        if nodes[node][0] == "input" and nodes[node][2:] in carried:
            return "input", nodes[node][1], BEFORE, cells[nodes[node][2:]]
        foreign = number.get(node, stage) != stage and operands(nodes[node]) and node in cells
        return ("input", nodes[node][1], NOW, cells[node]) if foreign else nodes[node]

    wide, single, scratch, loops = Writer(width), Writer(1), 0, []
    piece = partial(_Across, width, kinds)

    def write(name: str, writer: Writer, graph_nodes: list[Node], stores: Any) -> list[str]:
        nonlocal scratch
        graph = copy.copy(program.graph)
        graph.nodes = graph_nodes
        pieces, count = write_pieces(piece, writer, program._replace(graph=graph), stores, f"{name}.")
        scratch = max(scratch, count)
        return pieces

    for stage in sorted(stored):
        seen = [seen_from(stage, node) for node in range(len(nodes))]
        writer = single if stage % 2 else wide
        loops += _loop(f"stage{stage}", write(f"stage{stage}", writer, seen, stored[stage]), writer.width)
    carries = [
        (i, j) for i, leaf in enumerate(program.inputs) if leaf.role == "carry" for j in range(leaf.size)
    ]
    given: list[Node] = [("input", kinds[cells[place]], *place) for place in carried]
    kept: list[Node] = [
        ("input", program.graph.kind(node), *((NOW, cells[place]) if place in carried else place))
        for place, node in zip(carries, program.results, strict=False)
    ]
    first = write("first", single, [*nodes, *given], [(len(nodes) + i, (NOW, i)) for i in range(len(given))])
    last = write(
        "last",
        single,
        [*nodes, *kept],
        zip(range(len(nodes), len(nodes) + len(kept)), output_places(program), strict=False),
    )
    wide.declarations["memset"] = "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)"
    block = 8 * width * len(kinds)
    lines = [
        f"%blocks = getelementptr i8, ptr %scratch, i64 {8 * width * scratch}",
        f"%spare = getelementptr ptr, ptr %table, i64 {len(leaves)}",
        "store ptr %blocks, ptr %spare",
        "%final = sub i64 %horizon, 1",
        # The lanes past the last step are computed too, and must not read what was never written.
        f"%full = udiv i64 %final, {width}\n%which = add i64 %full, 1\n%offset = mul i64 %which, {block}",
        "%tail = getelementptr i8, ptr %blocks, i64 %offset",
        f"call void @llvm.memset.p0.i64(ptr %tail, i8 0, i64 {block}, i1 false)",
        *_calls(first, "-1"),
        *loops,
        *_calls(last, "%final"),
    ]
    return Emitted(module([wide, single], program, lines), scratch, len(kinds) + 1)


def _calls(pieces: list[str], turn: str) -> list[str]:
    return [
        f"call void @{name}(ptr %table, ptr %scratch, i64 {turn}, i64 0, i64 %horizon)" for name in pieces
    ]


def _loop(name: str, pieces: list[str], stride: int) -> list[str]:
    return [
        f"br label %{name}.before\n{name}.before:\nbr label %{name}\n{name}:",
        f"%{name}.turn = phi i64 [0, %{name}.before], [%{name}.next, %{name}]",
        *_calls(pieces, f"%{name}.turn"),
        f"%{name}.next = add i64 %{name}.turn, {stride}",
        f"%{name}.more = icmp slt i64 %{name}.next, %horizon",
        f"br i1 %{name}.more, label %{name}, label %{name}.end\n{name}.end:",
    ]


class _Across(Piece):
    """Its `%t` counts the steps that are taken before its first lane's, and its `%batch` is the horizon."""

    def __init__(self, width: int, kinds: list[str], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.block_width, self.kinds = width, kinds
        self.found: dict[Any, str] = {}

    def store(self, name: str, leaf: int, item: int) -> None:
        writer, own = self.writer, self._leaf(leaf, item)
        vector = writer.vector(own.element)
        if own.dtype.kind == "b":
            name = writer.emit(f"zext {writer.vector('b')} {name} to {vector}")
        if leaf == NOW:
            writer.lines.append(f"store {vector} {name}, ptr {self._cell(0, item)}, align 1")
            return
        # Lanes past the end have the last step's address, so its own lane is written last.
        for lane in reversed(range(writer.width)):
            value = writer.emit(f"extractelement {vector} {name}, i32 {lane}")
            writer.lines.append(f"store {own.element} {value}, ptr {self._entry(leaf, item, lane)}, align 1")

    def _load(self, number: int, item: int) -> str:
        writer, leaf, width = self.writer, self._leaf(number, item), self.writer.width
        vector = writer.vector(leaf.element)

        def cell(back: int) -> str:
            return writer.emit(f"load {vector}, ptr {self._cell(back, item)}, align 1")

        def entry(lane: int) -> str:
            return writer.emit(f"load {leaf.element}, ptr {self._entry(number, item, lane)}, align 1")

        if number == BEFORE and width > 1:
            lanes = ", ".join(f"i32 {width - 1 + lane}" for lane in range(width))
            name = writer.emit(
                f"shufflevector {vector} {cell(width)}, {vector} {cell(0)}, {writer.vector('i32')} <{lanes}>"
            )
        elif number < 0:
            name = cell(int(number == BEFORE))
        elif leaf.role.endswith("x"):
            name = "poison"
            for lane in range(width):
                name = writer.emit(f"insertelement {vector} {name}, {leaf.element} {entry(lane)}, i32 {lane}")
        else:
            name = writer.broadcast(entry(0), leaf.element)
        return writer.emit(f"icmp ne {vector} {name}, zeroinitializer") if leaf.dtype.kind == "b" else name

    def _leaf(self, number: int, item: int) -> Leaf:
        return Leaf("carry", 1, DTYPES[self.kinds[item]]) if number < 0 else self.leaves[number]

    def _buffer(self, number: int) -> str:
        emit = self.writer.emit
        return emit(f"load ptr, ptr {emit(f'getelementptr ptr, ptr %table, i64 {number}')}")

    def _cell(self, back: int, cell: int) -> str:
        """Of the step that is so far back from the first lane's."""
        emit, width, size = self.writer.emit, self.block_width, DTYPES[self.kinds[cell]].itemsize
        if (key := (NOW, back, size)) not in self.found:
            turn = emit(f"add i64 %t, {width - back}")
            block = emit(f"mul i64 {emit(f'udiv i64 {turn}, {width}')}, {8 * width * len(self.kinds)}")
            lane = emit(f"urem i64 {turn}, {width}")
            offset = emit(f"add i64 {block}, {emit(f'mul i64 {lane}, {size}')}")
            self.found[key] = emit(f"getelementptr i8, ptr {self._buffer(len(self.leaves))}, i64 {offset}")
        return emit(f"getelementptr i8, ptr {self.found[key]}, i64 {8 * width * cell}")

    def _entry(self, number: int, item: int, lane: int) -> str:
        emit, leaf = self.writer.emit, self.leaves[number]
        if (key := (number, lane)) not in self.found:
            offset = emit(f"mul i64 {self._time(lane)}, {leaf.size}") if leaf.role.endswith("x") else "0"
            self.found[key] = emit(f"getelementptr {leaf.element}, ptr {self._buffer(number)}, i64 {offset}")
        return emit(f"getelementptr {leaf.element}, ptr {self.found[key]}, i64 {item}")

    def _time(self, lane: int) -> str:
        emit, final = self.writer.emit, self.writer.emit("sub i64 %batch, 1")
        turn = emit(f"add i64 %t, {lane}")
        turn = emit(f"select i1 {emit(f'icmp slt i64 {turn}, {final}')}, i64 {turn}, i64 {final}")
        return emit(f"sub i64 {final}, {turn}") if self.reverse else turn
