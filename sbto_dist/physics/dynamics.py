"""A MuJoCo model's dynamics, which hold each control for several steps, in a form that the solver can see into."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True, eq=False)
class MujocoDynamics:
    """Dynamics `(x, u, t)` that apply `step(x, u)` `count` times, in the precision `dtype`."""

    step: Any
    """A `Step`. Importing it would import MuJoCo, which other problems do without."""
    count: int
    dtype: str

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        return self.visit(x, u)[0]

    def visit(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The state after the last substep, and the state before each."""
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        # A family's query follows the state.
        model = self.step.model
        x, u = jnp.asarray(x, dtype)[: model.nq + model.nv + model.na], jnp.asarray(u, dtype)
        return jax.lax.scan(lambda x, _: (self.step(x, u), x), x, length=self.count)


@dataclass(frozen=True)
class MeanOverSubsteps:
    """A running cost that is the mean of `cost(x, u, t)` over a step's substeps."""

    dynamics: MujocoDynamics
    cost: Callable[..., Any]

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        return jnp.mean(jax.vmap(lambda x: jnp.asarray(self.cost(x, u, t)))(self.dynamics.visit(x, u)[1]))
