"""The SMC's particles, which are moved in batches by whoever is at hand.

A batch's randomness depends on its number alone, so who moves it changes nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.retraction import tighten
from sbto_dist.journal import Finished, Journal
from sbto_dist.lanes.compiling import compiled, concatenate
from sbto_dist.sampler.hmc import hmc_move
from sbto_dist.sampler.law import Law, Terms
from sbto_dist.transcription.density import Calibration, Density

ACCEPTANCE = 0.75
MOST_ALONE = 10
"""The moves in which a batch adapts its step size by itself, before all take their mean."""


class Crew:
    """Who works on a density's batches, and where the stages are kept. This one is the calling process."""

    def __init__(self, density: Density, journal: Journal) -> None:
        self.density, self.journal = density, journal

    def each(
        self, function: Callable[[Density, Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> list[Any]:
        """`function(density, shared, task)`. It must be a module's own, and take and give NumPy's arrays."""
        return [function(self.density, shared, task) for task in tasks]


Crews = Callable[[Calibration], Crew]
"""One for a problem's density, once that has been calibrated."""


class Chain(NamedTuple):
    law: tuple[np.ndarray, ...]
    """A `Law` but for its densities."""
    entropy: int
    points: np.ndarray
    step_size: float
    progress: float = 0.0
    stage: int = 0
    rounds: int = 0
    acceptance: float = 0.0
    """Of the last move."""
    terms: Any = None
    """The `Terms` of the points, once they have moved."""

    @classmethod
    def of(cls, law: Law, points: np.ndarray, count: int, rng: np.random.Generator) -> "Chain":
        """At least `count` copies of the points, which have no slacks, in whole batches."""
        size, batch = points.shape[1], _batch(points)
        copies = np.resize(points, (max(-(-count // batch) * batch, 256), size))
        return cls(law.numbers, int(rng.integers(2**62)), copies, 0.3 / size**0.25)

    def moved(self, crew: Crew, times: int) -> "Chain":
        chain = self
        for first in range(0, times, MOST_ALONE):
            shared = chain._replace(points=np.zeros(0), terms=None), min(MOST_ALONE, times - first)
            points, terms, accepted, logs = concatenate(
                crew.each(_moved, shared, [*enumerate(chain._batches)])
            )
            chain = chain._replace(points=points, terms=terms, acceptance=float(accepted.mean()))
            chain = chain._replace(step_size=math.exp(logs.mean()), rounds=chain.rounds + 1)
        return chain

    def rng(self, batch: int = -1) -> np.random.Generator:
        """For this round: a batch's, or by default the whole population's."""
        return np.random.default_rng([self.entropy, self.rounds, batch + 1])

    def samples(self, crew: Crew, count: int) -> np.ndarray:
        """Some of the population in no order, as exactly feasible points of the full density."""
        points = np.concatenate(crew.each(_restored, self.law, self._batches))
        return points[self.rng().permutation(len(points))[:count]]

    def piece(self) -> Finished:
        return {name: np.asarray(getattr(self, name)) for name in self._fields[2:]}

    def resumed(self, piece: Finished) -> "Chain":
        numbers = {name: part.item() for name, part in piece.items() if not part.ndim}
        return self._replace(**numbers, points=piece["points"], terms=Terms(*piece["terms"]))

    @property
    def _batches(self) -> list[np.ndarray]:
        return [*self.points.reshape(-1, _batch(self.points), self.points.shape[1])]


def _batch(points: np.ndarray) -> int:
    """Large batches suit small problems; small ones keep a long horizon's factors in the cache."""
    return 256 if points.shape[1] <= 32 else 32


def _moved(density: Density, shared: tuple[Chain, int], task: tuple[int, np.ndarray]) -> Any:
    """The points, their terms, which of the last move's were accepted, and the logarithm of the next step size."""
    (chain, times), (number, points) = shared, task
    law, rng, log = Law.given(density, chain.law), chain.rng(number), math.log(chain.step_size)
    for _ in range(times):
        points, terms, accepted = jax.device_get(hmc_move(law, points, chain.progress, math.exp(log), rng))
        log += accepted.mean() - ACCEPTANCE
    return points, terms, accepted, np.array([log])


def _restored(density: Density, numbers: tuple[np.ndarray, ...], points: np.ndarray) -> np.ndarray:
    law = Law.given(density, numbers)
    return np.asarray(_restore(law, tighten(law.equalities.geometry, jnp.asarray(points))))


@compiled
def _restore(law: Law, points: Array) -> Array:
    return law.restore(points)
