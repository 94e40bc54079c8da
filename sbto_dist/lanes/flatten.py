"""Turns a jaxpr into a scalar graph, by running it on arrays of node ids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sbto_dist.lanes import arithmetic, linear_algebra, movement
from sbto_dist.lanes.arrays import Ids, Rule, constant
from sbto_dist.lanes.graph import Graph, Unsupported, kind_of

MOST_REPEATS = 1000


def flatten(closed: Any) -> tuple[Graph, list[Ids]]:
    """The graph of a closed jaxpr, and its outputs. Input node ("input", kind, i, j) is the j-th
    number of the i-th argument."""
    graph = Graph()
    inputs = [
        np.array(
            [graph.node("input", kind_of(aval.dtype), i, j) for j in range(aval.size)], np.int64
        ).reshape(aval.shape)
        for i, aval in enumerate(closed.in_avals)
    ]
    with np.errstate(all="ignore"):
        return graph, _run(graph, closed, inputs)


def _run(graph: Graph, closed: Any, arguments: Sequence[Ids]) -> list[Ids]:
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    known: dict[Any, Ids] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = constant(graph, value, kind_of(variable.aval.dtype))

    def read(variable: Any) -> Ids:
        if hasattr(variable, "val"):
            return constant(graph, variable.val, kind_of(variable.aval.dtype))
        return known[variable]

    for equation in _needed(jaxpr):
        rule = RULES.get(equation.primitive.name)
        if rule is None:
            raise Unsupported(f"it uses the primitive '{equation.primitive.name}'")
        results = rule(graph, equation, *map(read, equation.invars))
        results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, map(np.asarray, results), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs, or side effects, depend on."""
    used, needed = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(variable) in used for variable in equation.outvars):
            needed.append(equation)
            used.update(map(id, equation.invars))
    return needed[::-1]


def _inline(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    return _run(graph, equation.params.get("jaxpr") or equation.params["call_jaxpr"], arguments)


def _linear_solve(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    solve = equation.params["jaxprs"].solve
    return _run(graph, solve, arguments[first : first + lengths.solve] + arguments[sum(lengths) :])


def _cond(graph: Graph, equation: Any, index: Ids, *arguments: Ids) -> list[Ids]:
    branches = [_run(graph, branch, arguments) for branch in equation.params["branches"]]
    return [arithmetic.choose(graph, equation, index, *cases) for cases in zip(*branches, strict=True)]


def _platform_index(graph: Graph, equation: Any) -> Ids:
    platforms = equation.params["platforms"]
    return constant(
        graph, next(i for i, names in enumerate(platforms) if names is None or "cpu" in names), "d"
    )


def _scan(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    p = equation.params
    if p["length"] > MOST_REPEATS:
        raise Unsupported(f"it has an inner loop of {p['length']} steps")
    fixed, count = p["num_consts"], p["num_carry"]
    carry = list(arguments[fixed : fixed + count])
    stacks = [np.zeros(variable.aval.shape, np.int64) for variable in equation.outvars[count:]]
    for i in reversed(range(p["length"])) if p["reverse"] else range(p["length"]):
        row = [np.asarray(xs[i]) for xs in arguments[fixed + count :]]
        results = _run(graph, p["jaxpr"], [*arguments[:fixed], *carry, *row])
        carry = results[:count]
        for stack, result in zip(stacks, results[count:], strict=True):
            stack[i] = result
    return carry + stacks


def _while(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    p = equation.params
    split, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    carry = list(arguments[fixed:])
    for _ in range(MOST_REPEATS):
        going = graph.values.get(int(_run(graph, p["cond_jaxpr"], [*arguments[:split], *carry])[0].flat[0]))
        if going is None:
            break
        if not going:
            return carry
        carry = _run(graph, p["body_jaxpr"], [*arguments[split:fixed], *carry])
    raise Unsupported("it has a loop whose length depends on the data")


CALLS = ("jit", "closed_call", "call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
RULES: dict[str, Rule] = {
    **arithmetic.RULES,
    **movement.RULES,
    **linear_algebra.RULES,
    **dict.fromkeys(CALLS, _inline),
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
}
