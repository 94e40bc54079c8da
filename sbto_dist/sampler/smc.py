"""Correcting the sampler's draws to the exact law.

Hamiltonian moves make each mode right, but cannot move mass between modes. For that the draws are
first heated to a broad Gaussian, where they mix, and cooled again with importance weights
(sequential Monte Carlo). Islands that never exchange samples show, by how far they disagree, whether
that worked. If it did not, the draws get the Hamiltonian moves alone, and the result says so.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from sbto_dist.config import FinishConfig
from sbto_dist.geometry.retraction import tighten
from sbto_dist.lanes.compiling import compiled, concatenate
from sbto_dist.sampler.hmc import Transition, hmc_move
from sbto_dist.sampler.law import Law, Terms
from sbto_dist.sampler.resampling import systematic
from sbto_dist.transcription.density import Density

ISLANDS = 8
ACCEPTANCE = 0.75
KEPT_SHARE = 0.8
"""Each cooling stage keeps this share of the effective sample size."""
MOST_STAGES = 100
STAGE_MOVES = 4
MOST_MEMORY = 0.3
LEAST_EFFECTIVE = 0.05
LEAST_ACCEPTANCE = 0.3


class Refined(NamedTuple):
    points: np.ndarray
    report: dict[str, Any]
    warnings: list[str]


class _Chain:
    """A population of samples, with a step size that adapts to it."""

    def __init__(self, law: Law, points: np.ndarray, batch: int, rng: np.random.Generator) -> None:
        self.law, self.points, self.batch, self.rng = law, points, batch, rng
        self.step_size, self.acceptance = 0.3 / points.shape[1] ** 0.25, 0.0
        self.terms: Terms

    def move(self, progress: float, times: int) -> None:
        for _ in range(times):
            batches = self.points.reshape(-1, self.batch, self.points.shape[1])
            moves = [hmc_move(self.law, batch, progress, self.step_size, self.rng) for batch in batches]
            move: Transition = concatenate(moves)
            self.points, self.terms = np.asarray(move.points), move.terms
            self.acceptance = float(move.accepted.mean())
            self.step_size *= math.exp(self.acceptance - ACCEPTANCE)

    def samples(self, count: int) -> np.ndarray:
        """Some of the population in no order, as exactly feasible points of the full density."""
        batches = self.points.reshape(-1, self.batch, self.points.shape[1])
        tight = (tighten(self.law.equalities.geometry, jnp.asarray(batch)) for batch in batches)
        points = np.concatenate([_restore(self.law, batch) for batch in tight])
        return points[self.rng.permutation(len(points))[:count]]


def refine(
    density: Density,
    draws: np.ndarray,
    sources: np.ndarray,
    temperature: float,
    config: FinishConfig,
    rng: np.random.Generator,
) -> Refined:
    """As many samples of the exact law as there are `sources`, from these feasible draws."""
    law = Law.of(density, temperature, np.concatenate([draws, sources]))
    start, batch = _population(draws[:, ~density.is_slack], len(sources))
    warnings, report = [], {"tempered": False, "stages": 0}

    trouble: str | None = "finishing.tempering is off"
    if config.tempering:
        chain = _Chain(law, start, batch, rng)
        report["stages"], trouble = _temper(chain, config.moves, rng)
        effective = _effective_size(chain)
        report["tempered"] = trouble is None
    if trouble is not None:
        warnings.append(f"the shares of separate modes are the sampler's own and may be wrong: {trouble}")
        chain = _Chain(law, start, batch, rng)
        chain.move(math.inf, config.moves)
        effective = len(draws) * (1 - _memory(start, chain.points))
    moved = _memory(start, chain.points)
    if chain.acceptance < LEAST_ACCEPTANCE or (trouble is not None and moved > 0.9):
        warnings.append(
            f"the refinement hardly moved some samples (acceptance {chain.acceptance:.2f}, correlation with "
            f"the draws up to {moved:.2f}), so its law should not be trusted; raise finishing.moves"
        )
    numbers = {"acceptance": chain.acceptance, "effective_samples": min(effective, float(len(sources)))}
    return Refined(chain.samples(len(sources)), report | numbers | {"trusted": not warnings}, warnings)


def temper(
    density: Density,
    starts: np.ndarray,
    covered: np.ndarray,
    count: int,
    temperature: float,
    moves: int,
    rng: np.random.Generator,
    late: Callable[[], bool],
) -> np.ndarray | None:
    """`count` samples of the exact law, from feasible `starts` that are heated to a Gaussian over `covered`.

    None if that fails, or if it becomes `late`.
    """
    start, batch = _population(starts[:, ~density.is_slack], count)
    chain = _Chain(Law.of(density, temperature, covered), start, batch, rng)
    trouble = _temper(chain, moves, rng, late)[1]
    return None if trouble or chain.acceptance < LEAST_ACCEPTANCE else chain.samples(count)


def _population(points: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """At least `count` copies of the points, in whole batches, and the size of a batch."""
    # Large batches suit small problems; small ones keep a long horizon's factors in the cache.
    batch = 256 if points.shape[1] <= 32 else 32
    return np.resize(points, (max(-(-count // batch) * batch, 256), points.shape[1])), batch


def _temper(
    chain: _Chain, moves: int, rng: np.random.Generator, late: Callable[[], bool] = lambda: False
) -> tuple[int, str | None]:
    """Heat, cool and settle. Returns the number of stages, and what went wrong if anything did."""
    start = chain.points
    for _ in range(4):
        chain.move(0.0, max(moves // 4, 1))
        if _memory(start, chain.points) < 0.02:
            break
    if _memory(start, chain.points) > MOST_MEMORY:
        return 0, "the samples do not mix even when heated, as if the feasible set were in pieces"
    progress = 0.0
    for stage in range(1, MOST_STAGES + 1):
        if late():
            return stage, "the time ran out"
        following = _next_progress(chain.terms, progress)
        log_weights = _log_weights(chain.terms, progress, following).reshape(ISLANDS, -1)
        if not np.isfinite(log_weights.max(axis=1)).all():
            return stage, "tempering lost every sample of an island"
        chain.points = chain.points[_resample(log_weights, rng)]
        progress = following
        chain.move(progress, moves if progress == math.inf else STAGE_MOVES)
        if progress == math.inf:
            if (effective := _effective_size(chain)) < LEAST_EFFECTIVE * len(chain.points):
                return stage, f"tempering left an effective sample size of only {effective:.0f}"
            return stage, None
    return MOST_STAGES, f"tempering did not finish in {MOST_STAGES} stages"


def _log_weights(terms: Terms, progress: float, following: float) -> np.ndarray:
    change = np.asarray(terms.potential(progress) - terms.potential(following))
    return np.where(np.isnan(change), -np.inf, change)


def _next_progress(terms: Terms, progress: float) -> float:
    def surplus(following: float) -> float:
        log_weights = _log_weights(terms, progress, following)
        if not np.isfinite(log_weights.max()):
            return -KEPT_SHARE
        return 1 / np.sum(softmax(log_weights) ** 2) / len(log_weights) - KEPT_SHARE

    if surplus(math.inf) > (-0.3 if progress >= 1 else 0):
        return math.inf
    low, high = max(progress, 1e-12), 1.0 if progress < 1 else 100 * progress
    if surplus(high) > 0 or surplus(low) < 0:
        return high
    for _ in range(16):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if surplus(middle) > 0 else (low, middle)
    return high


def _resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling within each island."""
    size = log_weights.shape[1]
    return np.concatenate([systematic(row, size, rng) + size * i for i, row in enumerate(log_weights)])


def _effective_size(chain: _Chain) -> float:
    """How many independent samples would give means that agree as well as the islands' do."""
    islands = chain.points.reshape(ISLANDS, -1, chain.points.shape[1])
    between = islands.mean(axis=1).var(axis=0, ddof=1).sum()
    return float(ISLANDS * chain.points.var(axis=0).sum() / max(between, 1e-300))


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """The largest correlation of a coordinate with its earlier self, less what chance would give."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    spreads = before.std(axis=0) * after.std(axis=0)
    free = spreads > 1e-12 * spreads.max()
    correlations = np.mean(before * after, axis=0)[free] / spreads[free]
    largest = correlations.max(initial=0.0)
    return float(max(largest - 3 / len(before) ** 0.5 * (1 - largest), 0))


@compiled
def _restore(law: Law, points: Array) -> Array:
    return law.restore(points)
