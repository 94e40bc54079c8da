"""A MuJoCo model's dynamics, which hold each control for several steps, in a form that the solver can see into."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True, eq=False)
class MujocoDynamics:
    """Dynamics `(x, u, t)` that apply `step(x, u)` `count` times, in the precision `dtype`."""

    step: Any
    """An `MjxStep` or a `NativeEngine`. Importing them would import MuJoCo, which other problems do without."""
    count: int
    dtype: str
    stand_in: "MujocoDynamics | None" = None
    """For the engine: a kernel that does its work up to the finish."""
    rough: bool = False
    """Whether parts may touch, or the model is unknown to the kernels. Exact gradients are then of little use."""
    partial: bool = False
    """Whether the stand-in leaves something out, so that training must end in the engine."""

    @property
    def native(self) -> bool:
        """Whether the step is MuJoCo's own."""
        return hasattr(self.step, "play")

    @cached_property
    def alone(self) -> "MujocoDynamics":
        """With no stand-in. It is one object, so its compiled code is found again."""
        return replace(self, stand_in=None, partial=False) if self.stand_in else self

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        x, u = self._typed(x, u)
        return self.step.path(x, u[None], self.count)[0] if self.native else self.visit(x, u)[0]

    def visit(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The state after the last substep, and the state before each."""
        x, u = self._typed(x, u)
        if self.native:
            states = self.step.path(x, jnp.tile(u, (self.count, 1)), 1)
            return states[-1], jnp.vstack([x, states[:-1]])
        return jax.lax.scan(lambda x, _: (self.step(x, u), x), x, length=self.count)

    def _typed(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Parameters, and a family's query, follow the state."""
        dtype, model = jax.dtypes.canonicalize_dtype(self.dtype), self.step.model
        return jnp.asarray(x, dtype)[: model.nq + model.nv + model.na], jnp.asarray(u, dtype)


@dataclass(frozen=True)
class MeanOverSubsteps:
    """A running cost that is the mean of `cost(x, u, t)` over a step's substeps."""

    dynamics: MujocoDynamics
    cost: Callable[..., Any]

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        return jnp.mean(jax.vmap(lambda x: jnp.asarray(self.cost(x, u, t)))(self.dynamics.visit(x, u)[1]))
