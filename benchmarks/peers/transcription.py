"""A `Problem` as a sparse nonlinear program in CasADi, over its controls and states.

The task's own JAX functions are flattened to scalars and replayed on CasADi's symbols, so every method
solves the same problem, and the local solvers get exact first and second derivatives.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import jax
import numpy as np

from sbto_dist.lanes.compiling import in_float64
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


class Units(NamedTuple):
    """What each variable is divided by."""

    states: Any = 1.0
    controls: Any = 1.0
    parameters: Any = 1.0


class Program(NamedTuple):
    """Minimise `cost` with `lowest <= rows <= 0` and `low <= variables <= high`."""

    variables: ca.SX
    """The parameters, and then for each step its control and the state that it reaches."""
    cost: ca.SX
    rows: ca.SX
    lowest: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pack: ca.Function
    """From a plan's states, controls and parameters to the variables."""
    unpack: ca.Function
    """And back."""
    stages: dict[str, Any] | None
    """The sizes of the stages, in fatrop's terms."""
    given: ca.SX
    """The start, and a family's query."""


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


class _Variables:
    """A program's variables, in the order in which they are added."""

    def __init__(self):
        self.symbols, self.guesses, self.low, self.high = [], [], [], []

    def add(self, guess, unit, bounds=None):
        """Returns the new variable in the user's units. `guess` is its place in a plan."""
        unit = np.broadcast_to(unit, guess.numel())
        low, high = bounds or (-np.inf, np.inf)
        self.symbols.append(ca.SX.sym("w", guess.numel()))
        self.guesses.append(guess / unit)
        self.low.append(low / unit)
        self.high.append(high / unit)
        return self.symbols[-1] * unit


@in_float64
def transcribe(problem, relaxed=False, staged=False, units=None):
    """Bounds on the states are bounds on the variables.

    fatrop needs the `staged` form, in which a step reads only its own state and control. There the start is
    a variable, and the parameters and the previous control are carried along as further states.
    """
    model, units = build_model(replace(problem, state_bounds=None), relaxed), units or Units()
    horizon, n, m, p = model.horizon, model.state_dim, model.control_dim, model.free_parameters
    step, smoothness, end = stage_functions(model)
    plan = ca.SX.sym("x", horizon + 1, n), ca.SX.sym("u", horizon, m), ca.SX.sym("p", model.parameter_dim)
    variables, rows, cost = _Variables(), [], ca.SX(0)

    def reach(guess, value, unit, bounds=None):
        """A new variable that a row holds to `value`. fatrop takes the row's slope in it to be one."""
        variable = variables.add(guess, unit, bounds)
        rows.append((variables.symbols[-1] - value / np.broadcast_to(unit, value.numel()), False))
        return variable

    # A family's start and query are given with each solve, so that its functions are built once.
    given = ca.SX.sym("g", n + model.query_dim)
    x0, query = (given[:n], given[n:]) if model.query_dim else (ca.SX(np.asarray(problem.x0)), ca.SX(0, 1))
    free, bounds = plan[2][:p], problem.parameter_bounds and [side[:p] for side in problem.parameter_bounds]
    states, controls, previous = [variables.add(plan[0][0, :].T, units.states) if staged else x0], [], None
    parameters = carried = variables.add(free, units.parameters, bounds)
    counts = []
    for t, active in enumerate(model.active()):
        x, u = states[-1], variables.add(plan[1][t, :].T, units.controls, control_bounds(problem))
        reached, running, *values = step(ca.vertcat(x, carried, query), u, t)
        cost += running + (smoothness(previous, u) if smoothness and t else 0)
        states.append(reach(plan[0][t + 1, :].T, reached, units.states, problem.state_bounds))
        controls.append(previous := u)
        if staged:
            carried = reach(free, carried, units.parameters)
            previous = reach(plan[1][t, :].T, u, units.controls) if smoothness else None
        own = [
            (value, block.strict) for value, block, on in zip(values, model.path, active, strict=True) if on
        ]
        if staged and not t:
            own.append(((x - x0) / np.broadcast_to(units.states, n), False))
        rows += own
        counts.append(sum(value.numel() for value, _ in own))
    last, *values = end.call([ca.vertcat(states[-1], carried, query)])
    symbols, width = ca.vertcat(*variables.symbols), n + p + m * bool(smoothness)
    for value, block in zip(values, model.terminal, strict=True):
        rows.append((value / _row_units(value, symbols), block.strict))
    stages = {"N": horizon, "nx": [n + p, *[width] * horizon], "nu": [*[m] * horizon, 0]}
    return Program(
        symbols,
        cost + last,
        ca.vertcat(*(value for value, _ in rows)),
        np.concatenate([np.full(value.numel(), -np.inf if strict else 0.0) for value, strict in rows]),
        np.concatenate(variables.low),
        np.concatenate(variables.high),
        ca.Function("pack", plan, [ca.vertcat(*variables.guesses)]),
        ca.Function(
            "unpack",
            [symbols, given],
            [ca.horzcat(*states).T, ca.horzcat(*controls).T, ca.vertcat(parameters, query)],
        ),
        stages | {"ng": [*counts, sum(value.numel() for value in values)]} if staged else None,
        given,
    )


def stage_functions(model):
    """A step's next state, cost and rows; the smoothness cost, if any; and the end's cost and rows."""
    examples = np.zeros(model.state_dim + model.parameter_dim), np.zeros(model.control_dim), 0

    def joined(functions, examples):
        symbols = [ca.SX.sym("a", np.size(example)) for example in examples]
        values = [symbolic(f, *examples)(*symbols) if f else ca.SX(0) for f in functions]
        # An integrated cost repeats the integration of the dynamics, which one would write only once.
        return ca.Function("f", symbols, ca.cse(values))

    return (
        joined([model.dynamics, model.running_cost, *(block.function for block in model.path)], examples),
        model.smoothness_cost and symbolic(model.smoothness_cost, examples[1], examples[1]),
        joined([model.terminal_cost, *(block.function for block in model.terminal)], examples[:1]),
    )


def _row_units(rows, variables):
    """A linear row is in the unit of the variable that it reads most. Any other is left as it is."""
    slopes = ca.jacobian(rows, variables)
    return np.abs(ca.evalf(slopes).full()).max(axis=1).clip(1.0) if slopes.is_constant() else 1.0
