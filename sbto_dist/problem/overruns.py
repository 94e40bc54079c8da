"""Finding an index past the end of an array, which NumPy refuses and JAX clamps or drops in silence."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.lax import GatherScatterMode

from sbto_dist.problem.authorship import is_jaxs_own
from sbto_dist.problem.rewriting import bind, evaluate
from sbto_dist.problem.snapshot import INDEXING, Snapshot, equations

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def overruns(function: Snapshot, *arguments: Array) -> Array:
    """Whether this call reads or writes outside an array. `take(mode="clip")` is meant so, as is what JAX's own
    functions do with the indices that they compute."""
    return jnp.asarray(_run(function.jaxpr, arguments, False)[1])


def _run(closed: Any, arguments: Sequence[Any], in_jax: bool) -> tuple[list[Any], Any]:
    """`in_jax` is whether one of JAX's own functions made this call. It may still call back one of the user's."""
    found = jnp.zeros((), bool)

    def rule(_: int, equation: Any, values: list[Any]) -> list[Any]:
        nonlocal found
        inner = [e for each in jaxprs_in_params(equation.params) for e in equations(each)]
        if any(map(_indexes, inner)) and (followed := _follow(equation, values, in_jax)):
            results, outside = followed
        else:
            results = bind(equation, values)
            outside = _indexes(equation) and not is_jaxs_own(equation, in_jax) and _outside(equation, values)
        found |= outside
        return results

    return evaluate(closed, arguments, rule), found


def _follow(equation: Any, values: list[Any], in_jax: bool) -> tuple[list[Any], Any] | None:
    """Run a call, a branch or a loop, and look inside it."""
    name, p = equation.primitive.name, equation.params
    run = partial(_run, in_jax=is_jaxs_own(equation, in_jax))
    if name in CALLS:
        return run(p.get("jaxpr") or p["call_jaxpr"], values)
    if name == "cond":
        branches = [lambda *operands, branch=branch: run(branch, operands) for branch in p["branches"]]
        return jax.lax.switch(values[0], branches, *values[1:])
    if name == "scan":
        fixed, end = p["num_consts"], p["num_consts"] + p["num_carry"]

        def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
            results, outside = run(p["jaxpr"], [*values[:fixed], *carry, *row])
            return results[: end - fixed], (results[end - fixed :], outside)

        start, rows = values[fixed:end], values[end:]
        carry, (stacks, outside) = jax.lax.scan(turn, start, rows, p["length"], p["reverse"])
        return [*carry, *stacks], outside.any()
    if name == "while" and not p["cond_jaxpr"].out_avals[0].shape:
        split, fixed = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]

        def body(carry: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
            results, outside = run(p["body_jaxpr"], [*values[split:fixed], *carry[0]])
            return results, carry[1] | outside

        def going(carry: tuple[list[Any], Any]) -> Any:
            return run(p["cond_jaxpr"], [*values[:split], *carry[0]])[0][0]

        return jax.lax.while_loop(going, body, (values[fixed:], jnp.zeros((), bool)))
    return None


def _indexes(equation: Any) -> bool:
    name = equation.primitive.name
    return name.startswith(INDEXING) and equation.params.get("mode") != GatherScatterMode.CLIP


def _outside(equation: Any, values: list[Any]) -> Array:
    name, p, shape = equation.primitive.name, equation.params, np.array(np.shape(values[0]))
    if name == "dynamic_slice":
        starts, last = jnp.array(values[1:]), shape - p["slice_sizes"]
    elif name == "dynamic_update_slice":
        starts, last = jnp.array(values[2:]), shape - np.shape(values[1])
    elif name == "gather":
        starts, last = values[1], (shape - p["slice_sizes"])[list(p["dimension_numbers"].start_index_map)]
    else:
        numbers, sizes = p["dimension_numbers"], np.ones_like(shape)
        dropped = [*numbers.inserted_window_dims, *numbers.operand_batching_dims]
        windows = np.delete(np.arange(len(shape)), dropped)
        sizes[windows] = [np.shape(values[2])[axis] for axis in numbers.update_window_dims]
        starts, last = values[1], (shape - sizes)[list(numbers.scatter_dims_to_operand_dims)]
    return jnp.any((jnp.asarray(starts) < 0) | (jnp.asarray(starts) > last))
