"""Whether an operation in a trace was written by the user, or is a part of one of JAX's own functions."""

import contextlib
from pathlib import Path
from types import CodeType

import jax
from jax.extend.core import JaxprEqn

JAX = Path(jax.__file__).parent
INDEXING_FILES = ("numpy/indexing.py", "numpy/array_methods.py", "lax/slicing.py", "ops/scatter.py")
"""Their functions, such as `a[i]`, `a.at[i]` and `take`, only pass on the index that their caller gave."""


def is_jaxs_own(equation: JaxprEqn, enclosing: bool) -> bool:
    """By the nearest caller that is not machinery. `enclosing` is the answer for the call or loop that holds it."""
    traceback = equation.source_info.traceback
    frames: list[CodeType] = traceback.raw_frames()[0] if traceback else []
    for code in frames:
        if not (file := Path(code.co_filename)).is_relative_to(JAX):
            if code.co_filename != contextlib.__file__:
                return False
        elif code.co_name.startswith("trace_to_jaxpr"):
            # JAX reuses a trace, so the frames beyond are those of whoever called it first.
            break
        elif not _is_machinery(file.relative_to(JAX), code.co_name):
            return True
    return enclosing


def _is_machinery(file: Path, function: str) -> bool:
    """Tracing and transforming lie directly in `_src`, or in `interpreters`. The library is in the other folders."""
    tracing = file.parent.as_posix() in ("_src", "_src/interpreters")
    return tracing or file.as_posix().endswith(INDEXING_FILES) or function == "__getitem__"
