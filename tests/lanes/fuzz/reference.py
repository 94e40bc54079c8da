"""What JAX gives for one equation, on a batch of operands. Each distinct equation is compiled once."""

import math
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, Var, jaxpr_as_fun, jaxprs_in_params

from sbto_dist.lanes import arithmetic
from sbto_dist.lanes.fingerprint import UNREAD, fingerprint

MOVES = frozenset(
    [
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "transpose",
        "rev",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "tile",
        "slice",
        "pad",
    ]
)

_compiled, _sources = {}, {}
_jit = partial(
    jax.jit, compiler_options={"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
)
"""These options compile several times faster."""


def inner_equations(equation):
    """At any depth. A scatter's jaxpr is no call, so it is left out."""
    if not equation.primitive.name.startswith("scatter"):
        for jaxpr in jaxprs_in_params(equation.params):
            for inner in jaxpr.eqns:
                yield inner
                yield from inner_equations(inner)


def is_elementwise(equation):
    return equation.primitive.name in arithmetic.RULES


def reference(equation, operands, lanes):
    """The operands and the results have the lanes first."""
    shapes = [(lanes, *variable.aval.shape) for variable in equation.outvars]
    if equation.primitive.name in MOVES:
        entries = np.concatenate([operand.reshape(lanes, -1) for operand in operands], axis=1)
        return [entries[:, places] for places in sources(equation)]
    if is_elementwise(equation):
        # Flat, and padded to one length, to save compiling.
        size = math.prod(shapes[0])
        padded = [np.zeros(max(size, 9 * lanes), operand.dtype) for operand in operands]
        for flat, operand in zip(padded, operands, strict=True):
            flat[:size] = spread(operand, shapes[0]).ravel()
        key = (equation.primitive, *equation.params.values())
        if key not in _compiled:
            _compiled[key] = _jit(lambda *values: equation.primitive.bind(*values, **equation.params))
        return [np.asarray(_compiled[key](*padded))[:size].reshape(shapes[0])]

    avals = [(variable.aval.dtype, variable.aval.shape) for variable in equation.invars]
    # The text of a jaxpr is slow to make, and leaves out the middle of its constants.
    key = repr((equation.primitive.name, avals)) + fingerprint(
        [*(equation.params[k] for k in _read(equation))]
    )
    if key not in _compiled:
        function = _alone(equation)
        # A loop over the lanes, since mapping a primitive would turn it into others.
        _compiled[key] = _jit(lambda *values: jax.lax.map(lambda row: function(*row[1:]), values))
    return [np.asarray(result) for result in _compiled[key](np.zeros(lanes, bool), *operands)]


def sources(equation):
    """For a primitive that only moves data, the place of each result among the operands, end to end."""
    shapes = [variable.aval.shape for variable in equation.invars]
    key = repr((equation.primitive.name, equation.params, shapes))
    if key not in _sources:
        ends = np.cumsum([variable.aval.size for variable in equation.invars])
        parts = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
        places = _jit(partial(equation.primitive.bind, **equation.params))(*map(np.reshape, parts, shapes))
        _sources[key] = [np.asarray(array) for array in jax.tree.leaves(places)]
    return _sources[key]


def _read(equation):
    return sorted(equation.params.keys() - UNREAD)


def _alone(equation):
    """The equation as a function."""
    operands, results = (
        [Var(v.aval) for v in variables] for variables in (equation.invars, equation.outvars)
    )
    equations = [equation.replace(invars=operands, outvars=results)]
    names = DebugInfo("fuzz", "equation", None, None)
    return jaxpr_as_fun(ClosedJaxpr(Jaxpr([], operands, results, equations, equation.effects, names), []))


def spread(array, shape):
    """Broadcast an operand, whose lanes come first, to the result's shape."""
    if array.shape == shape:
        return array
    return np.broadcast_to(array.reshape(array.shape + (1,) * (len(shape) - array.ndim)), shape)
