"""Machine code for a program: compiled or read from the cache, loaded, and registered with XLA."""

import ctypes
import hashlib
import threading
from functools import cache as memoize
from pathlib import Path
from typing import Any, NamedTuple

import jax
import llvmlite
import llvmlite.binding as llvm

from sbto_dist.lanes import cache
from sbto_dist.lanes.elementary import expand
from sbto_dist.lanes.emit import Program, emit
from sbto_dist.lanes.graph import Unsupported

MOST_OPERATIONS = 300_000

_lock = threading.Lock()
_loaded: dict[str, tuple["Kernel", Any]] = {}
"""Each kernel with the engine that owns its code, which must live as long as XLA may call it."""


class Kernel(NamedTuple):
    name: str
    """Its target name in XLA."""
    width: int
    scratch: int
    """In float64 numbers."""


def compile_program(program: Program) -> Kernel:
    graph = program.graph
    live = graph.live(program.results)
    if len(live) > MOST_OPERATIONS:
        raise Unsupported(f"it has more than {MOST_OPERATIONS} scalar operations")
    doubles = sum(graph.kind(node) == "d" for node in live)
    width = _host()[2] // (
        8 if 2 * doubles > len(live) - sum(graph.kind(node) == "b" for node in live) else 4
    )
    description = (
        [(node, graph.nodes[node]) for node in live],
        graph.tables,
        program[1:],
        _host(),
        _version(),
    )
    name = "lanes_" + hashlib.sha256(repr(description).encode()).hexdigest()[:40]
    with _lock:
        if name not in _loaded:
            stored = cache.read(name)
            if stored is None:
                stored = _compile(program, width)
                cache.write(name, stored)
            _loaded[name] = Kernel(name, width, width * int.from_bytes(stored[:8])), _load(name, stored[8:])
        return _loaded[name][0]


def _compile(program: Program, width: int) -> bytes:
    graph, results = expand(program.graph, program.results)
    text, slots = emit(program._replace(graph=graph, results=results), width)
    module = llvm.parse_assembly(text)
    module.triple = llvm.get_process_triple()
    module.verify()
    return (slots + 1).to_bytes(8) + _machine().emit_object(module)


def _load(name: str, code: bytes) -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return engine


def _machine() -> Any:
    cpu, features, _ = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu=cpu, features=features, opt=1, reloc="pic", codemodel="small", jit=True
    )


@memoize
def _host() -> tuple[str, str, int]:
    """The CPU's name, its features, and the size of its vectors in bytes."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return llvm.get_host_cpu_name(), "", 16
    size = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
    return llvm.get_host_cpu_name(), features.flatten(), size


@memoize
def _version() -> str:
    """Changes with this package's code, so that a stale kernel is never loaded."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{hashlib.sha256(sources).hexdigest()} {llvmlite.__version__} {jax.__version__}"
