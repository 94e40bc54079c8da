"""A prepared planner's guesses: the plans that its scales were measured on, those of the nearest queries first."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.propose.codec import anchored
from sbto_dist.propose.conditional import DRAWS
from sbto_dist.solver.options import SolverOptions
from sbto_dist.transcription.lifting import Instances
from sbto_dist.transcription.plans import Plans, take


@dataclass(frozen=True)
class Stock:
    """A `Drawer`, whose parameters are `count` posed plans. Those of one query come in their order."""

    count: int
    options: tuple[SolverOptions, SolverOptions]
    trained = False

    @property
    def most(self) -> int:
        return min(self.count, DRAWS)

    @property
    def identity(self) -> Any:
        return self

    def noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.zeros((count, 1))

    def drawn(
        self, plans: Any, noise: Any, query: Array, familiar: Array, instance: Instances
    ) -> tuple[Plans, Any]:
        plans = type(plans)(*map(jnp.asarray, plans))
        spreads = jnp.ptp(plans.queries, axis=0)
        distances = jnp.sum(jnp.where(spreads > 0, (plans.queries - query) / spreads, 0.0) ** 2, axis=1)
        places = np.minimum(np.arange(DRAWS), self.count - 1)
        return anchored(take(plans, jnp.argsort(distances)[places]), query, instance), jnp.asarray(places)
