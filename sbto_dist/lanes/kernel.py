"""Machine code for a program: compiled or read from the cache, loaded, and registered with XLA."""

import ctypes
import hashlib
import os
import struct
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache as memoize
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import llvmlite
import llvmlite.binding as llvm
import numpy as np

from sbto_dist.errors import InputError
from sbto_dist.lanes import cache
from sbto_dist.lanes.across import emit_across
from sbto_dist.lanes.elementary import expand
from sbto_dist.lanes.emit import Emitted, ScalarProgram, emit
from sbto_dist.lanes.kinds import Unsupported

MOST_OPERATIONS = 300_000
HEAD = struct.Struct("<3q")
SLOTS = np.zeros((64, 2), np.uintp)
"""The addresses of a routine and of its table, in each; see `routines`."""

_lock = threading.RLock()
_loaded: dict[str, tuple["Kernel", Any]] = {}
"""Each kernel with the library that owns its code, which must live as long as XLA may call it."""
_builders: WeakValueDictionary[str, Callable[[], ScalarProgram]] = WeakValueDictionary()


class Kernel(NamedTuple):
    name: str
    """Its target name in XLA."""
    width: int
    scratch: int
    """In float64 numbers."""
    for_steps: int
    """And for each vector of steps, if those are in the lanes; else none."""

    def call(
        self, inputs: list[Any], carries: list[Any], ys: list[Any], horizon: int, batch: int
    ) -> list[Any]:
        """The outputs, whose shapes are `carries` and `ys`. The batch is a multiple of the width, or for a
        program that is `alone`, one."""
        size = self.scratch + self.for_steps * (-(-horizon // self.width) + 1)
        scratch = jax.ShapeDtypeStruct((2 * size,), np.float32)
        function = jax.ffi.ffi_call(self.name, [*carries, *ys, *carries, scratch])
        return list(function(*inputs, np.array([horizon, batch], np.int32))[: len(carries) + len(ys)])


def find_kernel(identity: Any, build: Callable[[], ScalarProgram]) -> Kernel:
    """The kernel of the program that `build` gives. It is not called if the cache knows `identity`,
    whose repr must determine that program."""
    alias = cache_key("alias", identity)
    known = cache.read(alias)
    kernel = fetch_kernel(known.decode()) if known else None
    if kernel is None:
        kernel = compile_program(build())
        cache.write(alias, kernel.name.encode())
    _builders[kernel.name] = build
    return kernel


def compile_program(program: ScalarProgram) -> Kernel:
    """Functions that differ often flatten to one program, so the code is kept under the program's name."""
    graph = program.graph
    live = graph.live(program.results)
    if len(live) > MOST_OPERATIONS:
        raise Unsupported(f"it has more than {MOST_OPERATIONS} scalar operations")
    name = cache_key("lanes", ([(node, graph.nodes[node]) for node in live], graph.tables, program[1:]))
    if kernel := fetch_kernel(name):
        return kernel
    kinds = Counter(map(graph.kind, live))
    # A routine has the lanes of float64.
    wide = kinds["d"] + kinds["i64"] <= kinds["f"] and not any(
        graph.nodes[node][0] == "call" for node in live
    )
    stored = _compile(program, float64_lanes() * (1 + wide))
    cache.write(name, stored)
    return _register(name, stored)


def cache_key(prefix: str, description: Any) -> str:
    text = repr((description, host(), float64_lanes(), _version()))
    return f"{prefix}_{hashlib.sha256(text.encode()).hexdigest()[:40]}"


def fetch_kernel(name: str) -> Kernel | None:
    if name in _loaded:
        return _loaded[name][0]
    stored = cache.read(name)
    return _register(name, stored) if stored else None


def _register(name: str, stored: bytes) -> Kernel:
    """`stored` is the width, the two counts of scratch vectors, and the machine code."""
    with _lock:
        if name not in _loaded:
            width, *counts = HEAD.unpack_from(stored)
            _loaded[name] = (
                Kernel(name, width, *(width * n for n in counts)),
                _load(name, stored[HEAD.size :]),
            )
        return _loaded[name][0]


def _compile(program: ScalarProgram, width: int) -> bytes:
    text, scratch, for_steps = _emitted(program, width)
    return HEAD.pack(width, scratch + 1, for_steps) + machine_code(text)


def _emitted(program: ScalarProgram, width: int) -> Emitted:
    graph, results = expand(program.graph, program.results)
    return (emit_across if program.alone else emit)(program._replace(graph=graph, results=results), width)


def machine_code(text: str) -> bytes:
    with _lock:
        module = llvm.parse_assembly(text)
        module.triple = llvm.get_process_triple()
        module.verify()
        return _machine().emit_object(module)


def linked(
    name: str, code: bytes, imports: Mapping[str, int] = {}, exports: Sequence[str] = ("handler",)
) -> Any:
    """A library, which gives the address of each of its exports."""
    with _lock:
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for symbol, address in {"slots": SLOTS.ctypes.data, **imports}.items():
            builder.import_symbol(symbol, address)
        for symbol in exports:
            builder.export_symbol(symbol)
        return builder.link(_linker(), name)


def kernel_entry(name: str) -> int:
    """The address by which native code calls a kernel that has been fetched."""
    return _loaded[name][1]["run"]


@lru_cache(maxsize=256)
def standalone(name: str) -> Emitted:
    """A kernel that this process has traced, as a module for any CPU that needs little stack."""
    return _emitted(_builders[name]()._replace(lean=True), _loaded[name][0].width)


def _load(name: str, code: bytes) -> Any:
    library = linked(name, code, exports=("handler", "run"))
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return library


@memoize
def _linker() -> Any:
    """JITLink keeps a kernel's code and constants in one block. LLVM's older linker maps them
    separately, and aborts the process if they land more than 2 GB apart."""
    return llvm.create_lljit_compiler(_machine(), use_jit_link=True)


def _machine() -> Any:
    cpu, features, _ = host()
    create = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine
    return create(cpu=cpu, features=features, opt=1, reloc="pic", codemodel="small", jit=True)


@memoize
def host() -> tuple[str, str, int]:
    """The CPU's name, its features, and how many float64 numbers its vectors hold."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return llvm.get_host_cpu_name(), "", 2
    lanes = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
    return llvm.get_host_cpu_name(), features.flatten(), lanes


@memoize
def _version() -> str:
    """Changes with this package's code, so that a stale kernel is never loaded."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{hashlib.sha256(sources).hexdigest()} {llvmlite.__version__} {jax.__version__}"


@memoize
def float64_lanes() -> int:
    """SBTO_LANES, or else what this CPU's vectors hold. It is read once, since JAX keeps what it has traced."""
    given = os.environ.get("SBTO_LANES") or str(host()[2])
    if given not in ("2", "4", "8"):
        raise InputError(f"SBTO_LANES must be 2, 4 or 8, not {given!r}")
    return int(given)
