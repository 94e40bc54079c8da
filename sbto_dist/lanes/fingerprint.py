"""A hash of all that flattening reads from a jaxpr. It takes a small share of flattening's time."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from sbto_dist.lanes.kinds import Unsupported

UNREAD = frozenset(("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy", "ctx_mesh"))
"""Parameters that matter only to later transformations, and whose text differs from process to process."""


def fingerprint(closed: ClosedJaxpr) -> str:
    # A jaxpr that is called in many places is described once.
    seen: dict[int, str] = {}

    def describe(value: Any) -> str:
        if isinstance(value, jax.core.Tracer):
            raise Unsupported("it closes over a traced value")
        if isinstance(value, ClosedJaxpr):
            return describe((value.jaxpr, value.consts))
        if isinstance(value, Jaxpr):
            if id(value) not in seen:
                seen[id(value)] = _hash(body(value).encode())
            return seen[id(value)]
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if hasattr(value, "__array__") and not isinstance(value, type):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
                raise Unsupported(f"it has values of type {value.dtype}")
            return f"{value.dtype}{value.shape}{_hash(np.asarray(value).tobytes())}"
        return repr(value)

    def body(jaxpr: Jaxpr) -> str:
        numbers: dict[Any, int] = {}

        def name(variable: Any) -> str:
            if isinstance(variable, Literal):
                return f"{variable.aval}={describe(variable.val)}"
            if variable in numbers:
                return str(numbers[variable])
            numbers[variable] = len(numbers)
            return f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"

        lines = [[*map(name, jaxpr.constvars)], [*map(name, jaxpr.invars)]]
        for equation in jaxpr.eqns:
            settings = [f"{k}={describe(v)}" for k, v in equation.params.items() if k not in UNREAD]
            lines.append([equation.primitive.name, *settings])
            lines.append([*map(name, (*equation.invars, *equation.outvars))])
        return repr([*lines, [*map(name, jaxpr.outvars)]])

    return describe(closed)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
