"""The most stack that a call of some compiled code can take, read from its assembly for x86-64 or AArch64.

No function calls itself, and none has a frame whose size varies.
"""

import re
from collections.abc import Collection
from functools import cache

LIBRARY = 8192
"""Bytes for a call of libm or the C library. The dynamic linker's first look-up of one saves every register."""
BESIDES = 8 + 64 + 128
"""For each frame: a return address, its alignment to a vector, and what x86-64 may use below its pointer."""
LOWERINGS = {
    r"\bpushq\b()": 8,
    r"\bsubq\s+\$(\d+), %rsp": 1,
    r"\baddq\s+\$-(\d+), %rsp": 1,
    r"\[sp, #-(\d+)\]!": 1,
    r"\bsub\s+(?:sp|x9), (?:sp|x9), #(\d+)\b(?!, lsl)": 1,
    r"\bsub\s+(?:sp|x9), (?:sp|x9), #(\d+), lsl #12": 4096,
}
"""The instructions that move the stack's pointer down, and the bytes in a unit of their number."""
CALL = re.compile(r"^\s+(?:callq|jmp|bl|b)\s+([A-Za-z_][\w.]*)", re.MULTILINE)


def stack_size(assembly: str, entries: Collection[str], pointed_to: Collection[str]) -> int:
    """In bytes, for any of the `entries`. A call through a pointer is of one of those that are `pointed_to`."""
    parts = re.split(r"-- Begin function (\S+)", assembly)
    bodies = {
        name: text.partition("-- End function")[0]
        for name, text in zip(parts[1::2], parts[2::2], strict=True)
    }

    assert bodies, "the assembly must be verbose"

    @cache
    def depth(name: str) -> int:
        if (body := bodies.get(name, bodies.get(name.removeprefix("_")))) is None:
            return LIBRARY
        frame = sum(unit * int(n or 1) for form, unit in LOWERINGS.items() for n in re.findall(form, body))
        called = {*CALL.findall(body)}
        if re.search(r"\bcallq\s+\*|\bblr\s", body):
            called |= {"the library", *(() if name in pointed_to else pointed_to)}
        return frame + BESIDES + max(map(depth, called), default=0)

    return max(map(depth, entries))
