"""Balancing, on made-up paths whose routes are known."""

import numpy as np
import pytest
from scipy.special import softmax

from sbto_dist.sampler import balance
from sbto_dist.sampler.buffer import Buffer
from sbto_dist.sampler.resampling import systematic


def arcs(heights, rng):
    """From (0, 0) to (1, 0), each at a pace of its own."""
    along = np.linspace(0, 1, 24) ** rng.uniform(0.7, 1.4, (len(heights), 1))
    return np.stack([along, heights[:, None] * np.sin(np.pi * along)], axis=2)


def buffer_of(outlines, costs, origins=None):
    return Buffer(None, None, None, None, costs, np.isfinite(costs), origins, outlines)


def test_crowding_counts_the_paths_on_a_route_whatever_their_pace_and_units():
    sizes = np.array([20, 15, 10, 4, 1])
    outlines = arcs(np.repeat([-1.0, 1.0, 0.0, 2.0, -2.0], sizes), np.random.default_rng(0))
    for units in ([1, 1], [1e4, 1e-3]):
        np.testing.assert_allclose(balance.crowding(outlines * units), np.repeat(sizes, sizes), rtol=0.2)


def test_the_source_settles_on_the_shares_that_the_costs_ask_for():
    """Three routes, of which the cheapest has a fiftieth of the starts, and a fourth that is far too dear."""
    rng, route = np.random.default_rng(0), np.repeat(np.arange(4), [4, 100, 30, 66])
    heights, costs, weights = np.array([-1.0, 0.0, 1.0, 2.0]), np.array([0.0, 0.3, 0.3, 9.0]), np.zeros(200)
    for _ in range(200):
        origins = systematic(weights, 64, rng)
        buffer = buffer_of(arcs(heights[route[origins]], rng), costs[route[origins]], origins)
        weights = balance.reweigh(weights, buffer, balance.advantages(buffer, 1.0), 0.3)
    shares = np.bincount(route, softmax(balance.pruned(weights)))
    np.testing.assert_allclose(shares, softmax(-costs), atol=0.08)
    assert shares[3] == 0


@pytest.mark.parametrize("broken", [1, 7, 8])
def test_paths_that_blew_up_get_no_score_and_spoil_none(broken):
    outlines = arcs(np.linspace(-1, 1, 8), np.random.default_rng(0)).astype(np.float32)
    outlines[0], outlines[-1, -1] = np.nan, np.inf
    scores = balance.advantages(buffer_of(outlines, np.where(np.arange(8) < broken, np.nan, 1.0)), 1.0)
    assert np.isfinite(scores).all()
    assert not scores[:broken].any()


@pytest.mark.parametrize("seed", range(5))
def test_systematic_draws_are_within_one_of_their_expectation(seed):
    rng = np.random.default_rng(seed)
    log_weights = np.append(-np.inf, 3 * rng.normal(size=30))
    counts = np.bincount(systematic(log_weights, 100, rng), minlength=31)
    assert counts[0] == 0
    assert np.abs(counts - 100 * softmax(log_weights)).max() < 1
