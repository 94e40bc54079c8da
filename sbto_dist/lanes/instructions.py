"""LLVM IR for single graph operations, on vectors with one sample a lane."""

import struct

from sbto_dist.lanes.graph import Node

SCALARS = {"d": "double", "f": "float", "b": "i1"}
BINARY = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
    "rem": "frem",
}
COMPARE = {"lt": ("fcmp olt", "icmp ult"), "le": ("fcmp ole", "icmp ule"), "eq": ("fcmp oeq", "icmp eq")}
"""For floats and for booleans."""
INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "trunc": "trunc", "rint": "rint"}
LIBM = ("atan2", "pow", "cbrt", "erf")
BITS = {"d": (64, 52, 1023), "f": (32, 23, 127)}
"""A float's size, its mantissa's, and its exponent's bias."""


def literal(value: float, kind: str) -> str:
    if kind == "b":
        return "true" if value else "false"
    return f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"


class Writer:
    """Collects the lines of function bodies, and the declarations that they need."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}

    def vector(self, kind: str) -> str:
        return f"<{self.width} x {SCALARS.get(kind, kind)}>"

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def splat(self, value: float, kind: str) -> str:
        return f"splat ({SCALARS[kind]} {literal(value, kind)})"

    def broadcast(self, scalar: str, element: str) -> str:
        vector = self.vector(element)
        first = self.emit(f"insertelement {vector} poison, {element} {scalar}, i32 0")
        return self.emit(
            f"shufflevector {vector} {first}, {vector} poison, {self.vector('i32')} zeroinitializer"
        )

    def operation(self, node: Node, kind: str, names: list[str], tables: list[tuple[float, ...]]) -> str:
        """Compute `node` from its operands' `names`. `kind` is that of its first operand."""
        name, result, vector = node[0], self.vector(node[1]), self.vector(kind)
        listed = ", ".join(names)
        if name in ("and", "or") or (kind == "b" and name in ("max", "min", "add", "mul")):
            return self.emit(f"{'or' if name in ('or', 'max', 'add') else 'and'} {vector} {listed}")
        if name in BINARY:
            return self.emit(f"{BINARY[name]} {vector} {listed}")
        if name in COMPARE:
            return self.emit(f"{COMPARE[name][kind == 'b']} {vector} {listed}")
        if name in INTRINSICS:
            function = f"{vector} @llvm.{INTRINSICS[name]}.v{self.width}f{BITS[kind][0]}"
            self.declarations[f"declare {function}({vector})"] = None
            return self.emit(f"call {function}({vector} {listed})")
        if name in LIBM:
            return self._libm(name, kind, names)
        match name:
            case "neg":
                return self.emit(f"fneg {vector} {listed}")
            case "not":
                return self.emit(f"xor {vector} {listed}, splat (i1 true)")
            case "select":
                return self.emit(f"select {vector} {names[0]}, {result} {names[1]}, {result} {names[2]}")
            case "cast":
                return self.emit(f"{'fpext' if kind == 'f' else 'fptrunc'} {vector} {listed} to {result}")
            case "max" | "min":
                return self._extreme(name, vector, *names)
            case "lookup":
                return self._lookup(names[0], node[3], tables[node[3]])
        return self._bits(name, kind, names[0])

    def _select(self, condition: str, vector: str, true: str, false: str) -> str:
        return self.emit(
            f"select {self.vector('b')} {self.emit(condition)}, {vector} {true}, {vector} {false}"
        )

    def _extreme(self, name: str, vector: str, a: str, b: str) -> str:
        """As in JAX, NaN on either side gives NaN."""
        value = self._select(f"fcmp {'olt' if name == 'max' else 'ogt'} {vector} {a}, {b}", vector, b, a)
        return self._select(f"fcmp uno {vector} {b}, {b}", vector, b, value)

    def _libm(self, name: str, kind: str, names: list[str]) -> str:
        element, vector = SCALARS[kind], self.vector(kind)
        function = f"{element} @{name}{'f' * (kind == 'f')}"
        self.declarations[f"declare {function}({', '.join([element] * len(names))})"] = None
        result = "poison"
        for lane in range(self.width):
            values = [
                f"{element} " + self.emit(f"extractelement {vector} {each}, i32 {lane}") for each in names
            ]
            value = self.emit(f"call {function}({', '.join(values)})")
            result = self.emit(f"insertelement {vector} {result}, {element} {value}, i32 {lane}")
        return result

    def _lookup(self, index: str, number: int, table: tuple[float, ...]) -> str:
        doubles, pointers, integers, mask = map(self.vector, ("d", "ptr", "i32", "b"))
        values = ", ".join(f"double {literal(value, 'd')}" for value in table)
        self.declarations[f"@table{number} = private constant [{len(table)} x double] [{values}]"] = None
        # These comparisons send NaN to 0, so no index reads outside the table.
        for test, limit in (("ogt", self.splat(0.0, "d")), ("olt", self.splat(len(table) - 1.0, "d"))):
            index = self._select(f"fcmp {test} {doubles} {index}, {limit}", doubles, index, limit)
        index = self.emit(f"fptosi {doubles} {index} to {integers}")
        places = self.emit(f"getelementptr double, ptr @table{number}, {integers} {index}")
        function = f"{doubles} @llvm.masked.gather.v{self.width}f64.v{self.width}p0"
        self.declarations[f"declare {function}({pointers}, i32, {mask}, {doubles})"] = None
        return self.emit(
            f"call {function}({pointers} {places}, i32 8, {mask} splat (i1 true), {doubles} poison)"
        )

    def _bits(self, name: str, kind: str, value: str) -> str:
        """2 to a whole power, and the exponent and mantissa (from 1 to 2) of a positive number."""
        size, fraction, bias = BITS[kind]
        floats, integers = self.vector(kind), self.vector(f"i{size}")

        def integer(operation: str, operand: str, number: int) -> str:
            return self.emit(f"{operation} {integers} {operand}, splat (i{size} {number})")

        # Adding 2 ** fraction leaves a small whole number in the low bits, with no conversion.
        shift = self.splat(2.0**fraction + bias, kind)
        if name == "pow2":
            value = self.emit(f"fadd {floats} {value}, {shift}")
        bits = self.emit(f"bitcast {floats} {value} to {integers}")
        if name == "pow2":
            bits = integer("shl", bits, fraction)
        elif name == "mantissa":
            bits = integer("or", integer("and", bits, (1 << fraction) - 1), bias << fraction)
        else:
            bits = integer("or", integer("lshr", bits, fraction), (bias + fraction) << fraction)
        value = self.emit(f"bitcast {integers} {bits} to {floats}")
        return self.emit(f"fsub {floats} {value}, {shift}") if name == "exponent" else value
