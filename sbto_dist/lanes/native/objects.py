"""A native program as an object file that stands alone, for any of several CPUs."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
from jax.extend.core import ClosedJaxpr

from sbto_dist.errors import InputError
from sbto_dist.lanes.kernel import SLOTS, fetch_kernel, host, standalone
from sbto_dist.lanes.native.stack import stack_size
from sbto_dist.lanes.native.translation import Module, constant_data, translate
from sbto_dist.lanes.routines import Binding

CPUS = {
    "native": None,
    "x86-64": ("x86_64-unknown-linux-gnu", "x86-64"),
    "avx2": ("x86_64-unknown-linux-gnu", "x86-64-v3"),
    "aarch64": ("aarch64-unknown-linux-gnu", "generic"),
}
"""LLVM's triple and name for each but this machine's."""


class ObjectFile(NamedTuple):
    code: bytes
    stack: int
    """The bytes that a call may need."""


def runs_here(cpu: str) -> bool:
    if cpu not in CPUS:
        raise InputError(f"cpu must be one of {', '.join(CPUS)}, not {cpu!r}")
    if (target := CPUS[cpu]) is None:
        return True
    own, able = llvm.get_process_triple(), cpu != "avx2" or "+avx2" in host()[1].split(",")
    return own.startswith(target[0].split("-")[0]) and "linux" in own and able


def standing_alone(closed: ClosedJaxpr, entry: str) -> Module:
    """For `object_code`, whose kernels keep more in their scratch. Raises `Unsupported`."""
    return translate(closed, entry, lambda name: 8 * fetch_kernel(name).width * standalone(name).scratch)  # type: ignore[union-attr]


def object_code(
    modules: Sequence[Module], more: str, bindings: Iterable[Binding], exports: Collection[str], cpu: str
) -> ObjectFile:
    """With their kernels, their routines and their tables, and `more` LLVM code. It shows only the `exports`."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple, name = CPUS[cpu] or (llvm.get_process_triple(), host()[0])
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features="" if CPUS[cpu] else host()[1], opt=1, reloc="pic", codemodel="small"
    )
    whole = llvm.parse_assembly(modules[0].text)
    kernels = [
        standalone(kernel)
        .text.replace("@run(", f"@{kernel}(")
        .replace("define ptr @handler", "define internal ptr @handler")
        for kernel in sorted({name for module in modules for name in module.kernels})
    ]
    for text in (*(module.text for module in modules[1:]), *kernels, *_routines(bindings), more):
        whole.link_in(llvm.parse_assembly(text))
    for value in (*whole.functions, *whole.global_variables):
        if not value.is_declaration and value.name not in exports:
            value.linkage = "internal"
    whole.triple, whole.data_layout = triple, str(machine.target_data)
    whole.verify()
    routines = [each.name for each in whole.functions if each.name.startswith("routine")]
    machine.set_asm_verbosity(True)
    # Compiling changes a module.
    stack = stack_size(machine.emit_assembly(whole.clone()), exports, routines)
    return ObjectFile(machine.emit_object(whole), stack)


def _routines(bindings: Iterable[Binding]) -> list[str]:
    """A module for each, and one with the slots, which are constants here."""
    texts, slots, lines = [], ["ptr null"] * SLOTS.size, []
    for binding in sorted(bindings, key=lambda each: each.slot):
        routine, table = f"@routine{binding.slot}", f"@tree{binding.slot}"
        texts.append(binding.routine.text().replace("@handler(", f"{routine}("))
        lines += [f"declare void {routine}(ptr, ptr, ptr, i64)", constant_data(table, binding.tree.rows)]
        slots[2 * binding.slot : 2 * binding.slot + 2] = f"ptr {routine}", f"ptr {table}"
    lines.append(f"@slots = constant [{len(slots)} x ptr] [{', '.join(slots)}]")
    return [*texts, "\n".join(lines)] if texts else []
