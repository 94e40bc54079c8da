"""A `Problem` as a sparse nonlinear program in CasADi, over its controls and states.

The task's own JAX functions are flattened to scalars and replayed on CasADi's symbols, so every method
solves the same problem, and the local solvers get exact first and second derivatives.
"""

import operator
from functools import partial
from typing import NamedTuple

import casadi as ca
import jax
import numpy as np

from sbto_dist.compiling import in_float64
from sbto_dist.lanes.flatten import flatten
from sbto_dist.lanes.graph import operands
from sbto_dist.problem.validation import call
from sbto_dist.transcription.model import build_model, control_bounds

OPERATIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "pow")},
    **{name: getattr(ca, name) for name in ("sqrt", "floor", "exp", "log", "log1p", "sin", "cos", "tanh")},
    **{"div": operator.truediv, "rem": ca.fmod, "abs": ca.fabs, "max": ca.fmax, "min": ca.fmin},
    **{"and": ca.logic_and, "or": ca.logic_or, "not": ca.logic_not, "select": ca.if_else},
    "rint": lambda x: ca.floor(x + 0.5),
    **dict.fromkeys(("trunc", "to_integer"), lambda x: ca.sign(x) * ca.floor(ca.fabs(x))),
    "quotient": lambda x, y: (x - ca.fmod(x, y)) / y,
    "copysign": ca.copysign,
    **dict.fromkeys(("cast", "plus_zero"), lambda x: x),
}


class Program(NamedTuple):
    """Minimise `cost` with `lowest <= rows <= 0` and `low <= variables <= high`."""

    variables: ca.SX
    """For each step, its control and then the state that it reaches."""
    cost: ca.SX
    rows: ca.SX
    lowest: np.ndarray
    low: np.ndarray
    high: np.ndarray


def symbolic(function, *examples):
    """The CasADi function that equals this JAX one, for arguments like `examples`."""
    with jax.enable_x64(True):
        graph, (outputs,) = flatten(jax.make_jaxpr(partial(call, function))(*examples))
    symbols, values = [ca.SX.sym("a", np.size(example)) for example in examples], {}
    for index in graph.live(outputs.tolist()):
        node = graph.nodes[index]
        arguments = [values[operand] for operand in operands(node)]
        if index in graph.values:
            values[index] = ca.SX(graph.values[index])
        elif node[0] == "input":
            values[index] = symbols[node[2]][node[3]]
        elif node[0] == "lookup":
            table = np.array(graph.tables[node[3]])
            jumps = np.flatnonzero(np.diff(table)) + 1
            values[index] = ca.pw_const(arguments[0], ca.DM(jumps), ca.DM(table[[0, *jumps]]))
        else:
            values[index] = OPERATIONS[node[0]](*arguments)
    return ca.Function("f", symbols, [ca.vertcat(*(values[index] for index in outputs.tolist()))])


@in_float64
def transcribe(problem, relaxed=False):
    model = build_model(problem, relaxed)
    horizon, n, m = model.horizon, model.state_dim, model.control_dim
    x, u = np.zeros(n), np.zeros(m)
    variables = ca.SX.sym("w", m + n, horizon)
    controls, states = variables[:m, :], ca.horzcat(ca.SX(np.asarray(problem.x0)), variables[m:, :])
    steps = (states[:, :-1], controls, ca.DM(range(horizon)).T)

    def along(function):
        return symbolic(function, x, u, 0).map(horizon)(*steps)

    cost = ca.SX(0)
    if model.running_cost:
        cost += ca.sum2(along(model.running_cost))
    if model.smoothness_cost:
        cost += ca.sum2(
            symbolic(model.smoothness_cost, u, u).map(horizon - 1)(controls[:, :-1], controls[:, 1:])
        )
    if model.terminal_cost:
        cost += symbolic(model.terminal_cost, x)(states[:, -1])
    rows = [(along(model.dynamics) - states[:, 1:], False)]
    rows += [(along(b.function)[:, list(b.steps or range(horizon))], b.strict) for b in model.path]
    rows += [(symbolic(b.function, x)(states[:, -1]), b.strict) for b in model.terminal]
    low, high = control_bounds(problem)
    return Program(
        ca.vec(variables),
        cost,
        ca.vertcat(*(ca.vec(values) for values, _ in rows)),
        np.concatenate([np.full(values.numel(), -np.inf if strict else 0.0) for values, strict in rows]),
        np.tile(np.append(low, np.full(n, -np.inf)), horizon),
        np.tile(np.append(high, np.full(n, np.inf)), horizon),
    )
