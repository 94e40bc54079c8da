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


def test_one_anchor_chooses_the_basin_and_retraction_teaches_every_other_condition():
    """The minima are at the condition plus an even number. An untrained sampler is in the basin of zero."""

    def anchor(count, rng):
        return np.full((count, 1), -0.5, np.float32), np.full((count, 1), 1.5, np.float32)

    def nearest(ends, conditions):
        minima = conditions + 2 * np.round((ends - conditions) / 2)
        return minima, np.abs(minima - ends)[:, 0] < 0.4

    np.testing.assert_allclose(np.quantile(trained(60, anchor, 0.5, nearest).ends, [0.1, 0.9]), 2.5, atol=0.1)


@pytest.mark.slow
def test_with_the_corrector_the_pairs_are_the_schroedinger_bridge(monkeypatch):
    """To a Gaussian about the condition. The covariance of a bridge between Gaussians has a closed form."""
    damping, variance = 0.02, 0.2
    monkeypatch.setattr(conditional, "VARIANCE", damping)

    def descend(ends, conditions):
        return ends - damping * (ends - conditions) / variance, np.ones(len(ends), bool)

    sources, ends = trained(1200, two_modes, 0, descend, corrector=True, steps=20, updates=20)
    assert ends.mean() == pytest.approx(0.5, abs=0.05) and ends.var() == pytest.approx(variance, rel=0.2)
    assert np.mean(sources * ends) == pytest.approx(
        ((4 * variance + NOISE**4) ** 0.5 - NOISE**2) / 2, rel=0.15
    )
