"""The SMC's batches may be moved in any order, and it goes on from its last stage."""

import numpy as np
import pytest

from sbto_dist.journal import FolderJournal, Journal
from sbto_dist.problem import Target
from sbto_dist.sampler.chain import Crew
from sbto_dist.sampler.smc import temper
from sbto_dist.transcription.transcribe import density_of


class Backwards(Crew):
    rounds, dies_at = 0, None

    def each(self, function, shared, tasks):
        self.rounds += 1
        if self.rounds == self.dies_at:
            raise KeyboardInterrupt
        return super().each(function, shared, tasks[::-1])[::-1]


def test_a_stop_and_another_order_change_no_particle(tmp_path, float64):
    density = density_of(Target(lambda x: 50 * (x[0] - 1) ** 2 + x[1] ** 2 / 2, start=np.zeros(2)), "rollout")
    starts = 3 * np.random.default_rng(0).normal(size=(768, 2))

    def particles(crew, seed=0):
        return temper(crew, starts, starts, 768, 1.0, 12, np.random.default_rng(seed), bool)

    expected, (first, second, other) = (
        particles(Crew(density, Journal())),
        (Backwards(density, FolderJournal(tmp_path)) for _ in range(3)),
    )
    assert expected.mean(axis=0) == pytest.approx([1, 0], abs=0.12)
    assert expected.std(axis=0) == pytest.approx([0.1, 1], rel=0.1)
    first.dies_at = 8
    with pytest.raises(KeyboardInterrupt):
        particles(first)
    np.testing.assert_array_equal(particles(second), expected)
    assert not np.array_equal(particles(other, seed=1), expected) and second.rounds <= other.rounds - 5
