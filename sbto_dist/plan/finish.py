"""From a chunk of the sampler's draws to samples that are exactly feasible, and polished if asked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbto_dist.config import Config
from sbto_dist.geometry.base import where
from sbto_dist.geometry.retraction import tighten
from sbto_dist.propose.repair import repair
from sbto_dist.sampler.algorithm import Draws
from sbto_dist.solver.lbfgs import descend
from sbto_dist.solver.local import Solved
from sbto_dist.transcription.density import Density, measure
from sbto_dist.transcription.plans import put


class Finished(NamedTuple):
    """A chunk of samples."""

    points: np.ndarray | None
    """On the manifold. None, with `sources`, where no sampler drew them."""
    sources: np.ndarray | None
    source_costs: np.ndarray
    draw_costs: np.ndarray
    """Before the polish."""
    converged: np.ndarray
    solved: Solved | None = None
    """What the interior-point method made of them."""

    @classmethod
    def of_guesses(cls, solved: Solved) -> "Finished":
        outcome = solved.outcome
        return cls(None, None, outcome.first_cost, outcome.first_cost, outcome.converged, solved)


def polish_the_cheapest(density: Density, finished: Finished, config: Config) -> Finished:
    """For a simulation, each of whose gradients costs dozens of rollouts. If training has done harm, a source wins."""
    assert finished.points is not None and finished.sources is not None
    points = np.concatenate([finished.points, finished.sources])
    best = np.nan_to_num(measure(density, points).costs, nan=np.inf).argmin(0, keepdims=True)
    polished = tuple(descend(density, jnp.asarray(points[best]), config.finishing))
    points, converged = put((finished.points, finished.converged), best % len(finished.points), polished)
    return finished._replace(points=points, converged=converged)


def finish_draws(trained: Density, exact: Density, draws: Draws, config: Config, lbfgs: bool) -> Finished:
    """`exact` differs from `trained` where the sampler trained on a relaxed problem."""
    sources, points = jnp.asarray(draws.sources), jnp.asarray(draws.points)
    relaxed, drawn, converged = exact is not trained, points, jnp.zeros(len(points), bool)
    if relaxed:
        sources, points = repair(exact, sources), repair(exact, points)
    else:
        points = tighten(exact.geometry, points)
    source_costs, draw_costs = measure(exact, sources).costs, measure(exact, points).costs
    if lbfgs:
        if relaxed:
            # A discrete choice has no slope, so only the relaxed problem can improve it.
            improved = repair(
                exact, descend(trained, tighten(trained.geometry, drawn), config.finishing).points
            )
            points = where(measure(exact, improved).feasible, improved, points)
        points, converged = descend(exact, points, config.finishing)
    return Finished(*jax.device_get((points, sources, source_costs, draw_costs, converged)))
