"""The density of a `Target`."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import Geometry
from sbto_dist.geometry.dense import Dense
from sbto_dist.geometry.flat import Flat
from sbto_dist.problem import validation
from sbto_dist.problem.overruns import overruns
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.target import Target
from sbto_dist.transcription.density import FEASIBLE, Calibration, Density, Measures


@dataclass(frozen=True)
class _Functions:
    energy: Snapshot
    constraint: Snapshot | None

    def __call__(self, scales: Array, point: Array) -> Array:
        assert self.constraint is not None
        return validation.call(self.constraint, point) / scales


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PointDensity(Density):
    functions: _Functions = field(metadata={"static": True})
    scales: Array
    """What each constraint row is divided by to give it unit slope."""
    start: Array

    @classmethod
    def of(cls, target: Target) -> "PointDensity":
        point = jax.ShapeDtypeStruct(target.start.shape, float)
        energy = validation.scalar_function("energy", target.energy, point)
        if target.constraint is None:
            return cls(_Functions(energy, None), jnp.ones(0), jnp.asarray(target.start))
        constraint = validation.vector_function("constraint", target.constraint, point)
        return cls(_Functions(energy, constraint), jnp.ones(constraint.size), jnp.asarray(target.start))

    def calibrated(self, scales: Calibration) -> "PointDensity":
        return self if scales.rows is None else replace(self, scales=jnp.asarray(scales.rows))

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def origin(self) -> np.ndarray:
        return np.asarray(self.start)

    @property
    def row_count(self) -> int:
        return len(self.scales)

    @property
    def geometry(self) -> Geometry:
        return Flat() if self.flat else Dense(self.functions, self.scales)

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.functions.constraint is None else ("constraint",)

    def cost(self, point: Array) -> Array:
        return jax.vmap(lambda x: validation.call(self.functions.energy, x)[0])(point)

    def overruns(self, point: Array) -> dict[str, Array]:
        """For each function that indexes an array, whether it does so past the end."""
        named = {"energy": self.functions.energy, "constraint": self.functions.constraint}
        return {name: jax.vmap(partial(overruns, f))(point) for name, f in named.items() if f and f.indexes}

    def measure(self, point: Array) -> Measures:
        costs = self.cost(point)
        residuals = jnp.max(jnp.abs(self.geometry.residual(point) * self.scales), axis=1, initial=0.0)
        feasible = (residuals <= FEASIBLE) & jnp.isfinite(costs)
        return Measures(costs, residuals, feasible, residuals[:, None][:, : len(self.names)])
