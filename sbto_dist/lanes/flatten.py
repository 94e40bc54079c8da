"""Turns a jaxpr into a scalar graph, by running it on arrays of node ids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sbto_dist.lanes import arithmetic, linear_algebra, movement, reductions
from sbto_dist.lanes.arrays import Ids, constant, constant_values
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.kinds import DTYPES, Unsupported, kind_of
from sbto_dist.lanes.rule import Rule, result_kind
from sbto_dist.lanes.search import shorter_search

MOST_REPEATS = 1000


def flatten(closed: Any) -> tuple[Graph, list[Ids]]:
    """The graph of a closed jaxpr, and its outputs. Input node ("input", kind, i, j) is the j-th
    number of the i-th argument."""
    graph = Graph()
    return graph, run(graph, closed, inputs(graph, closed.in_avals))


def inputs(graph: Graph, avals: Sequence[Any]) -> list[Ids]:
    arrays = []
    for i, aval in enumerate(avals):
        nodes = [graph.node("input", kind_of(aval.dtype), i, j) for j in range(aval.size)]
        arrays.append(np.array(nodes, np.int64).reshape(aval.shape))
    return arrays


@np.errstate(all="ignore")
def run(graph: Graph, closed: Any, arguments: Sequence[Ids]) -> list[Ids]:
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    _check_kinds(graph, jaxpr.invars, arguments)
    known: dict[Any, Ids] = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = constant(graph, value, kind_of(variable.aval.dtype))

    def read(variable: Any) -> Ids:
        if hasattr(variable, "val"):
            return constant(graph, variable.val, kind_of(variable.aval.dtype))
        return known[variable]

    for equation in needed(jaxpr):
        results = run_equation(graph, equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def run_equation(graph: Graph, equation: Any, arguments: list[Ids]) -> list[Ids]:
    rule = RULES.get(equation.primitive.name)
    if rule is None:
        raise Unsupported(f"it uses the primitive '{equation.primitive.name}'")
    rule.check(equation)
    results = rule.function(graph, equation, *arguments)
    results = [np.asarray(ids) for ids in (results if equation.primitive.multiple_results else [results])]
    _check_kinds(graph, equation.outvars, results)
    return results


def _check_kinds(graph: Graph, variables: Sequence[Any], arrays: Sequence[Ids]) -> None:
    """A jaxpr can be ill typed, if JAX kept one of its constants from a trace in another precision."""
    for variable, ids in zip(variables, arrays, strict=True):
        for kind in {graph.nodes[node][1] for node in set(ids.ravel().tolist())}:
            if DTYPES[kind] != variable.aval.dtype:
                raise Unsupported(f"it has a {DTYPES[kind]} where JAX expects a {variable.aval.dtype}")


def needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs, or side effects, depend on."""
    used, needed = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(variable) in used for variable in equation.outvars):
            needed.append(equation)
            used.update(map(id, equation.invars))
    return needed[::-1]


def _inline(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    return run(graph, equation.params.get("jaxpr") or equation.params["call_jaxpr"], arguments)


def _jit(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    return run(graph, *(shorter_search(graph, equation, *arguments) or (equation.params["jaxpr"], arguments)))


def _linear_solve(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    solve = equation.params["jaxprs"].solve
    return run(graph, solve, arguments[first : first + lengths.solve] + arguments[sum(lengths) :])


def _cond(graph: Graph, equation: Any, index: Ids, *arguments: Ids) -> list[Ids]:
    branches = [run(graph, branch, arguments) for branch in equation.params["branches"]]
    return [arithmetic.choose(graph, equation, index, *cases) for cases in zip(*branches, strict=True)]


def _platform_index(graph: Graph, equation: Any) -> Ids:
    platforms = equation.params["platforms"]
    index = next((i for i, names in enumerate(platforms) if names is None or "cpu" in names), None)
    if index is None:
        raise Unsupported("it has no branch for the CPU")
    return constant(graph, index, result_kind(equation))


def _scan(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    p = equation.params
    if p["length"] > MOST_REPEATS:
        raise Unsupported(f"it has an inner loop of {p['length']} steps")
    fixed, count = p["num_consts"], p["num_carry"]
    carry = list(arguments[fixed : fixed + count])
    stacks = [np.zeros(variable.aval.shape, np.int64) for variable in equation.outvars[count:]]
    for i in reversed(range(p["length"])) if p["reverse"] else range(p["length"]):
        row = [np.asarray(xs[i]) for xs in arguments[fixed + count :]]
        results = run(graph, p["jaxpr"], [*arguments[:fixed], *carry, *row])
        carry = results[:count]
        for stack, result in zip(stacks, results[count:], strict=True):
            stack[i] = result
    return carry + stacks


def _while(graph: Graph, equation: Any, *arguments: Ids) -> list[Ids]:
    p = equation.params
    split, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    carry = list(arguments[fixed:])
    for _ in range(MOST_REPEATS):
        going = constant_values(graph, run(graph, p["cond_jaxpr"], [*arguments[:split], *carry])[0])
        if going is None:
            break
        if not going.any():
            return carry
        # A mapped loop has a condition for each leading index, and those that have ended stand still.
        following = run(graph, p["body_jaxpr"], [*arguments[split:fixed], *carry])
        carry = [np.where(going.T, new.T, old.T).T for new, old in zip(following, carry, strict=True)]
    raise Unsupported(f"it has a loop whose length depends on the data, or is over {MOST_REPEATS}")


RULES: dict[str, Rule] = {
    **arithmetic.RULES,
    **reductions.RULES,
    **movement.RULES,
    **linear_algebra.RULES,
    "jit": Rule(
        _jit,
        "jaxpr name inline keep_unused donated_invars ctx_mesh in_shardings out_shardings in_layouts out_layouts",
        compiler_options_kvs=lambda options: not options,
    ),
    "closed_call": Rule(_inline, "call_jaxpr name"),
    "custom_jvp_call": Rule(_inline, "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": Rule(_inline, "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"),
    "remat2": Rule(_inline, "jaxpr prevent_cse differentiated policy"),
    "custom_linear_solve": Rule(_linear_solve, "const_lengths jaxprs"),
    "cond": Rule(_cond, "branches branches_platforms"),
    "platform_index": Rule(_platform_index, "platforms"),
    "scan": Rule(_scan, "jaxpr length reverse num_consts num_carry unroll"),
    "while": Rule(_while, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
}
