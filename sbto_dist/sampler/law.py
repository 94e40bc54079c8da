"""The exact law of a density, and a path of laws that leads to it from a broad Gaussian.

It lives on the manifold of the equalities alone. Inequalities are a penalty along the path, which
lets samples cross an obstacle, and a hard wall at its end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import Frame
from sbto_dist.transcription.density import Density, energy


class Terms(NamedTuple):
    """The parts of the potential at each sample."""

    reference: Array
    energy: Array
    excess: Array
    """The squared violation of the inequalities."""

    def potential(self, progress: Array | float) -> Array:
        """The reference at 0, the energy from 1 on, and a penalty that becomes a wall at infinity."""
        # The driver weighs NumPy's arrays hundreds of times in a run, while the workers wait.
        xp = self.energy.__array_namespace__()
        share = xp.minimum(progress, 1.0)
        penalty = xp.where(self.excess > 0, progress, 0.0) * self.excess
        return (1 - share) * self.reference + share * self.energy + penalty


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    full: Density
    equalities: Density
    temperature: Array
    centre: Array
    spread: Array

    @classmethod
    def of(cls, density: Density, temperature: float, examples: np.ndarray) -> "Law":
        """The reference Gaussian covers `examples`, which are points of `density`."""
        examples = examples[:, ~density.is_slack]
        spread = 1.2 * np.maximum(examples.std(axis=0), 0.1 * examples.std(axis=0).mean() + 1e-9)
        return cls.given(density, (np.asarray(temperature, float), examples.mean(axis=0), spread))

    @classmethod
    def given(cls, density: Density, numbers: tuple[np.ndarray, ...]) -> "Law":
        return cls(density, density.without_inequalities(), *map(jnp.asarray, numbers))

    @property
    def numbers(self) -> tuple[np.ndarray, ...]:
        """What another process needs of it, beside its own density."""
        return tuple(map(np.asarray, (self.temperature, self.centre, self.spread)))

    def terms(self, point: Array) -> Terms:
        reference = jnp.sum(((point - self.centre) / self.spread) ** 2, axis=1) / 2
        excess = self.full.excess(self._padded(point))
        return Terms(reference, energy(self.equalities, point, self.temperature), excess)

    def exact_terms(self, frame: Frame) -> Terms:
        """`terms`, against the volume in the user's controls rather than in the whitened ones."""
        terms = self.terms(frame.point)
        return terms._replace(energy=terms.energy + self.equalities.whitening_energy(frame))

    def restore(self, point: Array) -> Array:
        """The same samples as points of the full density."""
        return self.full.close_slacks(self._padded(point), 1e-300)

    def _padded(self, point: Array) -> Array:
        if not self.full.is_slack.any():
            return point
        return jnp.zeros((len(point), self.full.size)).at[:, ~self.full.is_slack].set(point)
