"""The conditional sampler, on laws that are known."""

from functools import partial

import numpy as np
import pytest

from sbto_dist.sampler import conditional
from sbto_dist.sampler.bridge import NOISE, Bridge

COUNT = 2048


def trained(rounds, anchors, share, retract, corrector=False, steps=16, updates=40):
    """Paths for the condition 0.5. `share` is that of the anchors."""
    bridge, rng = Bridge(1, 1, 1, 32, 2, steps), np.random.default_rng(0)
    state = conditional.init(bridge, corrector, rng)
    schedule = conditional.Schedule(updates, 256, int(256 * share), 3e-3, np.ones(1, np.float32))
    for retraction in [nothing_lands] * (share > 0) + [retract] * rounds:
        conditions = uniform(COUNT, rng)
        paths = conditional.rollout(bridge, state.average, conditions, rng, COUNT)
        buffer = conditional.label(conditions, paths, partial(retraction, conditions=conditions))
        state = conditional.step(bridge, state, buffer, anchors, schedule, rng)[0]
    return conditional.rollout(bridge, state.average, np.full((4 * COUNT, 1), 0.5, np.float32), rng, COUNT)


def uniform(count, rng):
    return rng.uniform(-1, 1, (count, 1)).astype(np.float32)


def two_modes(count, rng):
    conditions = uniform(count, rng)
    return conditions, conditions + np.where(rng.random((count, 1)) < 0.3, -1, 1).astype(np.float32)


def nothing_lands(ends, conditions):
    return ends * np.nan, np.zeros(len(ends), bool)


def test_anchors_alone_keep_two_modes_with_their_masses():
    ends = trained(30, two_modes, 0.5, nothing_lands).ends
    assert np.mean(np.abs(ends + 0.5) < 0.2) == pytest.approx(0.3, abs=0.06)
    assert np.mean(np.abs(ends - 1.5) < 0.2) == pytest.approx(0.7, abs=0.06)


@pytest.mark.slow
def test_a_few_anchors_choose_the_basin_and_retraction_teaches_the_conditions_between():
    """The minima are a curve plus any even number. An untrained sampler is in the basin of zero."""

    def curve(conditions):
        return 0.3 * np.sin(3 * np.pi * conditions)

    def anchors(count, rng):
        conditions = rng.choice(np.linspace(-1, 1, 7, dtype=np.float32), (count, 1))
        return conditions, curve(conditions) + 2

    def nearest(ends, conditions):
        minima = curve(conditions) + 2 * np.round((ends - curve(conditions)) / 2)
        return minima, np.abs(minima - ends)[:, 0] < 0.6

    def error(share, retract):
        return np.median(trained(20, anchors, share, retract, steps=4, updates=100).ends) - curve(0.5) - 2

    assert abs(error(0.5, nearest)) < 0.05 < abs(error(0.5, nothing_lands))


@pytest.mark.slow
def test_with_the_corrector_the_pairs_are_the_schroedinger_bridge(monkeypatch):
    """To a Gaussian about the condition. The covariance of a bridge between Gaussians has a closed form."""
    variance = 0.5
    monkeypatch.setattr(conditional, "VARIANCE", variance)

    def retract(ends, conditions):
        return conditions, np.ones(len(ends), bool)

    sources, ends = trained(100, two_modes, 0, retract, corrector=True, steps=32)
    # Each step leaves out the variance of the predicted end, so the law comes out a little narrow.
    assert ends.mean() == pytest.approx(0.5, abs=0.05) and 0.8 < ends.var() / variance < 1.05
    covariance = ((4 * variance + NOISE**4) ** 0.5 - NOISE**2) / 2
    assert np.mean(sources * ends) == pytest.approx(covariance, rel=0.1)
