"""Correcting the sampler's draws to the exact law.

Hamiltonian moves make each mode right, but cannot move mass between modes. For that the draws are
first heated to a broad Gaussian, where they mix, and cooled again with importance weights
(sequential Monte Carlo). Islands that never exchange samples show, by how far they disagree, whether
that worked. If it did not, the draws get the Hamiltonian moves alone, and the result says so.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from sbto_dist.config import FinishConfig
from sbto_dist.journal import key_of
from sbto_dist.sampler.chain import Chain, Crew
from sbto_dist.sampler.law import Law, Terms
from sbto_dist.sampler.resampling import systematic

ISLANDS = 8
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


def refine(
    crew: Crew,
    draws: np.ndarray,
    sources: np.ndarray,
    temperature: float,
    config: FinishConfig,
    rng: np.random.Generator,
) -> Refined:
    """As many samples of the exact law of the crew's density as there are `sources`, from these feasible draws."""
    law = Law.of(crew.density, temperature, np.concatenate([draws, sources]))
    first = Chain.of(law, draws[:, ~crew.density.is_slack], len(sources), rng)
    warnings, report = [], {"tempered": False, "stages": 0}

    trouble: str | None = "finishing.tempering is off"
    if config.tempering:
        chain, trouble = _temper(crew, first, config.moves)
        report, effective = {"tempered": trouble is None, "stages": chain.stage}, _effective_size(chain)
    if trouble is not None:
        warnings.append(f"the shares of separate modes are the sampler's own and may be wrong: {trouble}")
        chain = first._replace(progress=math.inf).moved(crew, config.moves)
        effective = len(draws) * (1 - _memory(first.points, chain.points))
    moved = _memory(first.points, chain.points)
    if chain.acceptance < LEAST_ACCEPTANCE or (trouble is not None and moved > 0.9):
        warnings.append(
            f"the refinement hardly moved some samples (acceptance {chain.acceptance:.2f}, correlation with "
            f"the draws up to {moved:.2f}), so its law should not be trusted; raise finishing.moves"
        )
    numbers = {"acceptance": chain.acceptance, "effective_samples": min(effective, float(len(sources)))}
    return Refined(chain.samples(crew, len(sources)), report | numbers | {"trusted": not warnings}, warnings)


def temper(
    crew: Crew,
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
    law = Law.of(crew.density, temperature, covered)
    chain, trouble = _temper(crew, Chain.of(law, starts[:, ~crew.density.is_slack], count, rng), moves, late)
    return None if trouble or chain.acceptance < LEAST_ACCEPTANCE else chain.samples(crew, count)


def _temper(
    crew: Crew, first: Chain, moves: int, late: Callable[[], bool] = lambda: False
) -> tuple[Chain, str | None]:
    """Heat, cool and settle, from the latest stage in the journal. Also gives what went wrong, if anything did."""
    if kept := crew.journal.read(key := key_of(first, moves)):
        chain = first.resumed(kept)
    elif _memory(first.points, (chain := _heated(crew, first, moves)).points) > MOST_MEMORY:
        return chain, "the samples do not mix even when heated, as if the feasible set were in pieces"
    while chain.progress < math.inf:
        crew.journal.write(key, chain.piece())
        if late():
            return chain, "the time ran out"
        if chain.stage == MOST_STAGES:
            return chain, f"tempering did not finish in {MOST_STAGES} stages"
        following = _next_progress(chain.terms, chain.progress)
        log_weights = _log_weights(chain.terms, chain.progress, following).reshape(ISLANDS, -1)
        if not np.isfinite(log_weights.max(axis=1)).all():
            return chain, "tempering lost every sample of an island"
        points = chain.points[_resample(log_weights, chain.rng())]
        chain = chain._replace(points=points, progress=following, stage=chain.stage + 1)
        chain = chain.moved(crew, moves if following == math.inf else STAGE_MOVES)
    crew.journal.write(key, chain.piece())
    if (effective := _effective_size(chain)) < LEAST_EFFECTIVE * len(chain.points):
        return chain, f"tempering left an effective sample size of only {effective:.0f}"
    return chain, None


def _heated(crew: Crew, first: Chain, moves: int) -> Chain:
    chain = first
    for _ in range(4):
        chain = chain.moved(crew, max(moves // 4, 1))
        if _memory(first.points, chain.points) < 0.02:
            break
    return chain


def _log_weights(terms: Terms, progress: float, following: float) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        change = terms.potential(progress) - terms.potential(following)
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


def _effective_size(chain: Chain) -> float:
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
