"""What the sampler sees of a `Problem` or a `Target`: an energy on a manifold."""

from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import Frame, Geometry
from sbto_dist.lanes.compiling import compiled

FEASIBLE = 1e-8
"""The largest residual of a sample that is called feasible."""


class Measures(NamedTuple):
    """The verdict on each sample, in the user's units."""

    costs: Array
    residuals: Array
    feasible: Array
    """Within `FEASIBLE` of every equality, inside every inequality, and of finite cost."""
    violations: Array
    """(B, constraints): the largest violation of each, in the order of `Density.names`."""


class Calibration(NamedTuple):
    """What is measured on a problem so that its units do not matter. None leaves a density's own."""

    rows: np.ndarray | None = None
    """What each constraint's rows, end to end, are divided by to give them unit slope."""
    slack_thresholds: np.ndarray | None = None
    """(d,): for each slack, the value below which its prior acts as a log barrier; -inf elsewhere."""
    x0_offset: np.ndarray | None = None
    """Added to x0 for derivatives, where a function has none at x0 itself, such as |v| at rest."""
    allowance: np.ndarray | None = None
    """By how much an inequality's scaled row may be positive, where the feasible set has no interior."""


class Density(Protocol):
    """The law exp(-cost / temperature - prior) on a manifold. Implementations are pytrees.

    Methods take a batch of points (B, d) in float64. The defaults are for one step, with no prior or inequality.
    """

    whitened: ClassVar[bool] = False
    """Whether the coordinates are in standard deviations of a prior, and not in the user's units."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def flat(self) -> bool:
        """Whether there is no constraint."""
        return not self.names

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the constraints."""

    @property
    def size(self) -> int:
        """d."""

    @property
    def row_count(self) -> int:
        """The size of every constraint's function, summed."""

    @property
    def origin(self) -> np.ndarray:
        """The user's guess, (d,)."""
        return np.zeros(self.size)

    @property
    def is_slack(self) -> np.ndarray:
        """(d,): which coordinates are the slacks of inequalities."""
        return np.zeros(self.size, bool)

    @property
    def has_slack(self) -> np.ndarray:
        """Which rows of the geometry are those of inequalities."""
        return np.zeros(self.row_count, bool)

    def calibrated(self, scales: Calibration) -> "Density": ...

    def cost(self, point: Array) -> Array: ...

    def measure(self, point: Array) -> Measures: ...

    def step_costs(self, point: Array) -> Array:
        """(steps + 1, B), which sum to the cost. A coordinate changes none of them before its own step."""
        return jnp.stack([self.cost(point), jnp.zeros(len(point))])

    def timeline(self) -> tuple[Array, Array]:
        """Each coordinate's step, and that step's place from 0 to 1 among all; or one of each for all."""
        return jnp.zeros(1, int), jnp.full(1, 0.5)

    def prior(self, point: Array) -> Array:
        """A sum of terms in one coordinate each."""
        return jnp.zeros(len(point))

    def features(self, point: Array) -> Array:
        """What the networks see besides the point, (B, F)."""
        return point[:, :0]

    def outline(self, point: Array) -> Array:
        """A few places that each sample passes through, (B, P, n), by which routes are told apart."""
        return point[:, None]

    def close_slacks(self, point: Array, margin: float | Array) -> Array:
        """Set each slack to what its inequality leaves, or to `margin` if that is more."""
        return point

    def excess(self, point: Array) -> Array:
        """The sum of the inequalities' squared violations, in scaled units."""
        return jnp.zeros(len(point))

    def without_inequalities(self) -> "Density":
        """The density whose points are this one's less their slacks."""
        return self

    def whitening_energy(self, frame: Frame) -> Array:
        """What to add to the energy for a law against the volume in the user's coordinates, not in these."""
        return jnp.zeros(len(frame.point))


@compiled
def measure(density: Density, point: Array) -> Measures:
    return density.measure(point)


def energy(density: Density, point: Array, temperature: float | Array) -> Array:
    return density.cost(point) / temperature + density.prior(point)


def energy_and_gradient(density: Density, point: Array, temperature: float | Array) -> tuple[Array, Array]:
    values, transpose = jax.vjp(lambda point: energy(density, point, temperature), point)
    return values, transpose(jnp.ones_like(values))[0]
