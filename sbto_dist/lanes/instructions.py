"""LLVM IR for single graph operations, on vectors with one sample a lane."""

import struct

from sbto_dist.lanes.graph import Node
from sbto_dist.lanes.kinds import DTYPES, FLOATS, INTEGERS, LIMITS

SCALARS = {"d": "double", "f": "float", "b": "i1", **{kind: f"i{kind[1:]}" for kind in INTEGERS}}
BINARY = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
COMPARE = {"lt": ("fcmp olt", "icmp ult"), "le": ("fcmp ole", "icmp ule"), "eq": ("fcmp oeq", "icmp eq")}
"""For floats and for booleans."""
INTRINSICS = {
    **{name: name for name in ("sqrt", "floor", "trunc", "rint", "copysign")},
    **{"abs": "fabs", "max": "maximum", "min": "minimum"},
}
LIBM = {"atan2": "atan2", "pow": "pow", "erf": "erf", "rem": "fmod"}
BITS = {"d": (64, 52, 1023), "f": (32, 23, 127)}
"""A float's size, its mantissa's, and its exponent's bias."""
NEAR = {"d": 1e6, "f": 8192.0}
"""The largest angle that `elementary` reduces exactly."""
RARELY = '!{!"branch_weights", i32 1, i32 100000}'


def literal(value: float, kind: str) -> str:
    if kind == "b":
        return "true" if value else "false"
    if kind in INTEGERS:
        return str(int(value))
    return f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"


def _typed(kind: str, names: list[str]) -> str:
    return ", ".join(f"{kind} {name}" for name in names)


def _sign(kind: str) -> str:
    """LLVM's letter for the signedness of an integer."""
    return "u" if kind.startswith("u") else "s"


class Writer:
    """Collects the lines of function bodies, and the declarations that they need."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.block = ""

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def vector(self, kind: str) -> str:
        return f"<{self.width} x {SCALARS.get(kind, kind)}>"

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def splat(self, value: float, kind: str) -> str:
        return f"splat ({SCALARS[kind]} {literal(value, kind)})"

    def broadcast(self, scalar: str, element: str) -> str:
        vector, places = self.vector(element), self.vector("i32")
        first = self.emit(f"insertelement {vector} poison, {element} {scalar}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {places} zeroinitializer")

    def cell(self, base: str, place: int | str) -> str:
        """The address of one among float64 vectors."""
        return self.emit(f"getelementptr {self.vector('d')}, ptr {base}, i64 {place}")

    def load(self, base: str, place: int) -> str:
        return self.emit(f"load {self.vector('d')}, ptr {self.cell(base, place)}, align 4")

    def store(self, names: list[str], base: str) -> None:
        for place, name in enumerate(names):
            self.lines.append(f"store {self.vector('d')} {name}, ptr {self.cell(base, place)}, align 4")

    def any_lane(self, mask: str) -> str:
        return self._call("i1", f"llvm.vector.reduce.or.v{self.width}i1", self.vector("b"), [mask])

    def operation(self, node: Node, kind: str, names: list[str], tables: list[tuple[float, ...]]) -> str:
        """Compute `node` from its operands' `names`. `kind` is that of its first operand."""
        name, result, vector = node[0], self.vector(node[1]), self.vector(kind)
        listed = ", ".join(names)
        if name in ("cast", "to_integer"):
            return self._cast(names[0], kind, node[1])
        if name == "lookup":
            return self._lookup(names[0], node[1], node[3], tables[node[3]])
        if kind in INTEGERS:
            return self._integer(name, kind, *names)
        if name in ("and", "or") or (kind == "b" and name in ("max", "min", "add", "mul")):
            return self.emit(f"{'or' if name in ('or', 'max', 'add') else 'and'} {vector} {listed}")
        if name in BINARY:
            return self.emit(f"{BINARY[name]} {vector} {listed}")
        if name in COMPARE:
            return self.emit(f"{COMPARE[name][kind == 'b']} {vector} {listed}")
        if name in INTRINSICS:
            return self._call(vector, f"llvm.{INTRINSICS[name]}.{self._suffix(kind)}", vector, names)
        if name in LIBM:
            return self._libm(LIBM[name], kind, names)
        match name:
            case "plus_zero":
                # Not fused with a product, which would keep its sign if it underflowed.
                return self.emit(f"fadd {vector} {listed}, zeroinitializer")
            case "neg":
                return self.emit(f"fneg {vector} {listed}")
            case "not":
                return self.emit(f"xor {vector} {listed}, splat (i1 true)")
            case "select":
                return self.emit(f"select {vector} {names[0]}, {result} {names[1]}, {result} {names[2]}")
            case "near_angle":
                return self._near_angle(kind, names[0])
        return self._bits(name, kind, names[0])

    def _suffix(self, kind: str) -> str:
        return f"v{self.width}{'f' if kind in FLOATS else 'i'}{8 * DTYPES[kind].itemsize}"

    def _call(self, result: str, name: str, argument: str, names: list[str]) -> str:
        """Call a function whose arguments are all of one type."""
        self.declarations[name] = f"declare {result} @{name}({', '.join([argument] * len(names))})"
        return self.emit(f"call {result} @{name}({_typed(argument, names)})")

    def _cast(self, value: str, source: str, kind: str) -> str:
        before, after = self.vector(source), self.vector(kind)
        growth = DTYPES[kind].itemsize - DTYPES[source].itemsize
        if source in FLOATS and kind in INTEGERS:
            name = f"llvm.fpto{_sign(kind)}i.sat.{self._suffix(kind)}.{self._suffix(source)}"
            return self._call(after, name, before, [value])
        if source in FLOATS:
            conversion = "fpext" if growth > 0 else "fptrunc"
        elif kind in FLOATS:
            conversion = f"{_sign(source)}itofp"
        elif growth > 0:
            conversion = "sext" if _sign(source) == "s" else "zext"
        else:
            conversion = "trunc" if growth else "bitcast"
        return self.emit(f"{conversion} {before} {value} to {after}")

    def _integer(self, name: str, kind: str, a: str, b: str = "") -> str:
        vector, sign = self.vector(kind), _sign(kind)
        match name:
            case "neg":
                return self.emit(f"sub {vector} zeroinitializer, {a}")
            case "abs":
                return self._integer("max", kind, a, self._integer("neg", kind, a)) if sign == "s" else a
            case "lt" | "le" | "eq":
                return self.emit(f"icmp {sign * (name != 'eq')}{name} {vector} {a}, {b}")
            case "max" | "min":
                return self._call(vector, f"llvm.{sign}{name}.{self._suffix(kind)}", vector, [a, b])
            case "quotient" | "rem":
                return self._integer_division(name, kind, a, b)
        return self.emit(f"{name} {vector} {a}, {b}")

    def _integer_division(self, name: str, kind: str, top: str, bottom: str) -> str:
        """The CPU traps on x / 0 and on the least integer / -1. XLA gives -1 and that integer."""
        vector, sign, mask = self.vector(kind), _sign(kind), self.vector("b")
        traps = by_zero = self._integer("eq", kind, bottom, "zeroinitializer")
        if sign == "s":
            least = self._integer("eq", kind, top, self.splat(LIMITS[kind][0], kind))
            by_minus_one = self._integer("eq", kind, bottom, self.splat(-1, kind))
            overflows = self.emit(f"and {mask} {least}, {by_minus_one}")
            traps = self.emit(f"or {mask} {by_zero}, {overflows}")
        safe = self.emit(f"select {mask} {traps}, {vector} {self.splat(1, kind)}, {vector} {bottom}")
        value = self.emit(f"{sign}{'rem' if name == 'rem' else 'div'} {vector} {top}, {safe}")
        instead = top if name == "rem" else self.splat(-1, kind)
        return self.emit(f"select {mask} {by_zero}, {vector} {instead}, {vector} {value}")

    def _libm(self, name: str, kind: str, names: list[str]) -> str:
        """libm takes one lane at a time. That is long to compile, so a module has it once."""
        element, vector, function = SCALARS[kind], self.vector(kind), f"each_{name}_{kind}{self.width}"
        if function not in self.declarations:
            inner, arguments, result = Writer(self.width), [f"%x{i}" for i in range(len(names))], "poison"
            inner.declarations = self.declarations
            for lane in range(self.width):
                values = [inner.emit(f"extractelement {vector} {each}, i32 {lane}") for each in arguments]
                value = inner._call(element, name + "f" * (kind == "f"), element, values)
                result = inner.emit(f"insertelement {vector} {result}, {element} {value}, i32 {lane}")
            head = f"define internal {vector} @{function}({_typed(vector, arguments)}) noinline nounwind {{"
            self.declarations[function] = "\n".join([head, *inner.lines, f"ret {vector} {result}", "}"])
        return self.emit(f"call {vector} @{function}({_typed(vector, names)})")

    def _near_angle(self, kind: str, angle: str) -> str:
        """An equal angle up to `NEAR`. The branch to libm is taken only if some lane needs it."""
        vector = self.vector(kind)
        size = self._call(vector, f"llvm.fabs.{self._suffix(kind)}", vector, [angle])
        far = self.emit(f"fcmp ogt {vector} {size}, {self.splat(NEAR[kind], kind)}")
        needed = self.any_lane(far)
        before, slow, after = self.block, f"far{len(self.lines)}", f"near{len(self.lines)}"
        self.lines.append(f"br i1 {needed}, label %{slow}, label %{after}, !prof {RARELY}")
        self.begin(slow)
        turned = self._libm("atan2", kind, [self._libm(name, kind, [angle]) for name in ("sin", "cos")])
        mended = self.emit(f"select {self.vector('b')} {far}, {vector} {turned}, {vector} {angle}")
        self.lines.append(f"br label %{after}")
        self.begin(after)
        return self.emit(f"phi {vector} [{angle}, %{before}], [{mended}, %{slow}]")

    def _lookup(self, index: str, kind: str, number: int, table: tuple[float, ...]) -> str:
        element, name = SCALARS[kind], f"@table{number}"
        vector, pointers, integers, mask = map(self.vector, (kind, "ptr", "i64", "b"))
        if name not in self.declarations:
            values = ", ".join(f"{element} {literal(value, kind)}" for value in table)
            self.declarations[name] = f"{name} = private constant [{len(table)} x {element}] [{values}]"
        for bound, limit in (("max", 0), ("min", len(table) - 1)):
            index = self._integer(bound, "i64", index, self.splat(limit, "i64"))
        places = self.emit(f"getelementptr {element}, ptr {name}, {integers} {index}")
        function = f"{vector} @llvm.masked.gather.{self._suffix(kind)}.v{self.width}p0"
        self.declarations[function] = f"declare {function}({pointers}, i32, {mask}, {vector})"
        arguments = f"{pointers} {places}, i32 1, {mask} splat (i1 true), {vector} poison"
        return self.emit(f"call {function}({arguments})")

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
