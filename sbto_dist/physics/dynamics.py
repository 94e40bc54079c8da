"""A MuJoCo model's dynamics, which hold each control for several steps, in a form that the solver can see into."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.errors import ProblemError
from sbto_dist.lanes.compiling import compiled, in_batches, in_float64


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
    why_alone: str = ""
    """Why the engine has no stand-in, if one was wanted."""
    changed: Mapping[str, Any] = field(default_factory=dict)
    """The fields that `from_mujoco` was asked to replace. A family reads them for each query."""

    @property
    def native(self) -> bool:
        """Whether the step is MuJoCo's own."""
        return hasattr(self.step, "play")

    @cached_property
    def alone(self) -> "MujocoDynamics":
        """With no stand-in. It is one object, so its compiled code is found again."""
        return replace(self, stand_in=None, partial=False) if self.stand_in else self

    def varying(self, changes: Any) -> "MujocoDynamics":
        """With `Changes`, which it takes from the query that ends each x."""
        own = replace(self, step=self.step.varying(changes), changed={})
        try:
            return replace(own, stand_in=self.stand_in and self.stand_in.varying(changes))
        except ProblemError as error:
            return replace(own, stand_in=None, partial=False, why_alone=str(error))

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        if not self.native:
            return self.visit(x, u)[0]
        x, u, values = self._typed(x, u)
        return self.step.path(jnp.concatenate([x, *values]), u[None], self.count)[0]

    def visit(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The state after the last substep, and the state before each."""
        x, u, values = self._typed(x, u)
        if self.native:
            states = self.step.path(jnp.concatenate([x, *values]), jnp.tile(u, (self.count, 1)), 1)
            return states[-1], jnp.vstack([x, states[:-1]])
        changed = (*values, *map(self.step.derived, values))
        return jax.lax.scan(lambda x, _: (self.step(x, u, *changed), x), x, length=self.count)

    def play(self, starts: np.ndarray, parameters: np.ndarray, controls: np.ndarray, hold: int) -> np.ndarray:
        """The engine's, for starts (B, n) with their parameters (B, p), or with the same ones (1, p)."""
        if changes := self.step.changes:
            values = in_batches(partial(_values, changes), parameters)
            starts = np.hstack([starts, np.broadcast_to(values, (len(starts), values.shape[1]))])
        return self.step.play(starts, controls, hold)

    def _typed(self, x: Array, u: Array) -> tuple[Array, Array, list[Array]]:
        """And the values of the changes, if there are any. Parameters, and a family's query, follow the state."""
        dtype, model, changes = jax.dtypes.canonicalize_dtype(self.dtype), self.step.model, self.step.changes
        values = [changes.of(x).astype(dtype)] if changes else []
        return jnp.asarray(x, dtype)[: model.nq + model.nv + model.na], jnp.asarray(u, dtype), values


@in_float64
@partial(compiled, static_argnums=(0,))
def _values(changes: Any, parameters: Array) -> Array:
    return jax.vmap(changes.of)(parameters)


@dataclass(frozen=True)
class MeanOverSubsteps:
    """A running cost that is the mean of `cost(x, u, t)` over a step's substeps."""

    dynamics: MujocoDynamics
    cost: Callable[..., Any]

    def __call__(self, x: Array, u: Array, t: Any) -> Array:
        return jnp.mean(jax.vmap(lambda x: jnp.asarray(self.cost(x, u, t)))(self.dynamics.visit(x, u)[1]))
