"""A `Clear`'s rows in two halves: the search of the world that picks their contacts, and the rest.

The search is most of the work. So the solver makes it once at each iterate, and its passes share what was picked.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.problem.rewriting import bind, evaluate
from sbto_dist.problem.snapshot import Snapshot, equations


@lru_cache(maxsize=16)
def picked_size(rows: Snapshot) -> int:
    (search,) = (each for each in equations(rows.jaxpr.jaxpr) if each.primitive.name == "routine")
    return search.outvars[0].aval.size  # type: ignore[attr-defined]


def pick(rows: Snapshot, *arguments: Array) -> Array:
    return _with_search(rows.jaxpr, arguments, bind)[1][0].ravel()


def with_sight(share: Array, rows: Snapshot, *arguments: Array) -> Array:
    """The rows, with this share of the search's sight. That changes no row's sign, and less is quicker."""

    def search(equation: Any, values: list[Array]) -> list[Array]:
        return bind(equation, [jnp.asarray(values[0]).at[..., 0].set(share)])

    return _with_search(rows.jaxpr, arguments, search)[0][0]


@lru_cache(maxsize=16)
def from_picked(rows: Snapshot) -> Snapshot:
    """It takes the arguments of `rows`, and then what `pick` gives for them."""

    def function(*arguments: Array) -> Array:
        def recall(equation: Any, _: Any) -> list[Array]:
            return [arguments[-1].reshape(equation.outvars[0].aval.shape)]

        return _with_search(rows.jaxpr, arguments[:-1], recall)[0][0]

    return Snapshot(function, *rows.arguments, jax.ShapeDtypeStruct((picked_size(rows),), float))


def _with_search(
    jaxpr: Any, arguments: Any, search: Callable[..., list[Array]]
) -> tuple[list[Array], list[Array]]:
    """The results, and those of the search. A checkpoint stays one, since it hides kinks."""
    found: list[Array] = []

    def rule(_: int, equation: Any, values: list[Any]) -> list[Any]:
        if equation.primitive.name == "routine":
            found.extend(results := search(equation, values))
        elif equation.primitive.name == "remat2":
            inner = jax.checkpoint(
                lambda: _with_search(equation.params["jaxpr"], values, search), prevent_cse=False
            )
            results, within = inner()
            found.extend(within)
        else:
            results = bind(equation, values)
        return results

    return [*map(jnp.asarray, evaluate(jaxpr, arguments, rule))], found
