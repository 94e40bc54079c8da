"""Checks of users' arrays and functions, each failing with a `ProblemError` that names the culprit."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from sbto_dist.checks import traced_family
from sbto_dist.errors import ProblemError
from sbto_dist.problem.snapshot import Snapshot, depends_on, take_snapshot

R = TypeVar("R")


def snapshot(name: str, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> Snapshot:
    """Trace `function` as it is now. A snapshot stays as it was."""
    if isinstance(function, Snapshot) and function.arguments == arguments:
        return function
    code = getattr(function, "__code__", None)
    return _traced(name, function, lambda checked: take_snapshot(checked, code, *arguments))


def reads(name: str, function: Callable[..., Any], arguments: tuple[Any, ...], place: int) -> bool:
    """Whether the function's result depends on this argument."""
    if (known := traced_family.get()) is None:
        return snapshot(name, function, *arguments).reads(place)
    if name not in known:
        # A snapshot is remembered, and would hold the query's tracers.
        closed = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)))(*arguments)
        known[name] = depends_on(closed, place)
    return known[name]


def output_shape(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    return _traced(name, function, lambda checked: jax.eval_shape(checked, *arguments).shape)


def _traced(name: str, function: Callable[..., Any], trace: Callable[[Callable[..., Any]], R]) -> R:
    if not callable(function):
        raise ProblemError(f"{name} must be a function, not {type(function).__name__}")

    def checked(*values: Any) -> jax.Array:
        result = function(*values)
        if result is None:
            raise ProblemError(f"{name} returns None")
        result = jnp.asarray(result)
        if result.dtype.kind in "bc":
            raise ProblemError(f"{name} must return real numbers, not {result.dtype}")
        return result

    try:
        return trace(checked)
    except ProblemError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ProblemError(
            f"JAX cannot trace {name}: {_first_line(error)} Use jax.numpy in place of numpy and math, "
            "jnp.where in place of `if`, and jnp.asarray(table)[t] to look up a step."
        ) from error
    except Exception as error:
        raise ProblemError(f"{name} failed with {type(error).__name__}: {_first_line(error)}") from error


def shape_in_float64(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    with jax.enable_x64(True):
        return output_shape(name, function, *arguments)


def scalar_function(name: str, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> Snapshot:
    traced = snapshot(name, function, *arguments)
    if traced.shape not in ((), (1,)):
        raise ProblemError(f"{name} must return a scalar, but returns shape {traced.shape}")
    return traced


def vector_function(name: str, function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> Snapshot:
    traced = snapshot(name, function, *arguments)
    if len(traced.shape) > 1 or traced.shape == (0,):
        raise ProblemError(f"{name} must return a scalar or a vector, but returns shape {traced.shape}")
    return traced


def call(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """A user's function's result as a float64 vector."""
    return jnp.ravel(jnp.asarray(function(*arguments), dtype=float))


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") + "."
