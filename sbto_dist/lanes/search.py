"""`jnp.searchsorted` by its methods "sort" and "compare_all", whose work grows with the table.

Both count the entries that precede the query. In a constant table, bisection gives the same count.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from sbto_dist.lanes.arrays import Ids
from sbto_dist.lanes.fingerprint import fingerprint
from sbto_dist.lanes.graph import Graph
from sbto_dist.lanes.reductions import sorting_order

METHODS = {"_searchsorted_sort_impl": "sort", "_searchsorted_compare_all_impl": "compare_all"}
"""By the name of JAX's inner function."""


def shorter_search(graph: Graph, equation: Any, *arguments: Ids) -> tuple[Any, list[Ids]] | None:
    """A jaxpr and its arguments to run in place of this call, if it is such a search."""
    method = METHODS.get(equation.params["name"])
    if method is None or len(arguments) != 2 or arguments[0].ndim != 1:
        return None
    table, query = arguments
    avals = tuple(variable.aval for variable in equation.invars)
    order, called = sorting_order(graph, table, 0), fingerprint(equation.params["jaxpr"])
    # The name is only a hint. Equal jaxprs prove what the function is, and tell its side.
    for side in ("left", "right"):
        if called in map(fingerprint, _calls(_trace(avals, side, method))):
            if order is not None:
                return _trace(avals, side, "scan"), [table[order], query]
            if method == "sort":
                return _trace(avals, side, "compare_all"), [table, query]
    return None


def _calls(closed: Any) -> Iterator[Any]:
    for equation in closed.eqns:
        if equation.primitive.name == "jit":
            yield equation.params["jaxpr"]
            yield from _calls(equation.params["jaxpr"])


@lru_cache(maxsize=64)
def _trace(avals: tuple[Any, ...], side: str, method: str) -> Any:
    return jax.make_jaxpr(partial(jnp.searchsorted, side=side, method=method))(*avals)
