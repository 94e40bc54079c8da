"""The choice between the algorithms, and the final draws of any."""

from typing import NamedTuple, Protocol

import numpy as np

from sbto_dist.sampler import anchored, asbs, balance, rasbs, reversal
from sbto_dist.sampler.buffer import Buffer, Paths
from sbto_dist.sampler.networks import Sampler
from sbto_dist.sampler.state import Epoch, Losses, State, Weights


class Algorithm(Protocol):
    """What the modules `asbs`, `rasbs`, `anchored` and `reversal` all offer."""

    def init(self, sampler: Sampler, rng: np.random.Generator) -> State: ...

    def step(
        self, sampler: Sampler, state: State, epoch: Epoch, buffer: Buffer | None = None
    ) -> tuple[State, Losses]: ...

    def rollout(self, sampler: Sampler, weights: Weights, rng: np.random.Generator) -> Paths: ...

    def label(self, sampler: Sampler, weights: Weights, paths: Paths, epoch: Epoch, chunk: int) -> Buffer: ...


class Draws(NamedTuple):
    sources: np.ndarray
    """(B, d): where each path began."""
    points: np.ndarray


def algorithm_for(sampler: Sampler) -> Algorithm:
    """What trains it: one of the paper's two, unless it has particles of the law."""
    if sampler.source.ends is None:
        return asbs if sampler.density.flat else rasbs
    return anchored if sampler.density.flat else reversal


def draw(sampler: Sampler, weights: Weights, rng: np.random.Generator) -> Draws:
    """A chunk of final samples, in no order."""
    weights = weights._replace(source=balance.pruned(weights.source))
    rollout = asbs.rollout if sampler.density.flat else rasbs.rollout
    points = np.asarray(rollout(sampler, weights, rng).points)
    if sampler.config.balance:
        # The starts were taken in order, and the last chunk is cut short.
        points = rng.permutation(points)
    return Draws(points[:, 0], points[:, -1])
