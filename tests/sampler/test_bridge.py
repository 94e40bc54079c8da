"""The conditional bridge, on laws that are known."""

import numpy as np

from sbto_dist.sampler.bridge import Bridge, Examples, draw, fit

SHAPE = (50, 256)


def trained(adjoint, examples, rounds):
    """`examples(conditions, own draws)` gives the ends and their forces."""
    bridge, rng = Bridge(1, 1, 1, 32, 2, 16, adjoint), np.random.default_rng(0)
    first = bridge.untrained(rng)
    state = first, first.parameters

    def drawn(conditions):
        return np.asarray(draw(bridge, state[1], (conditions, bridge.normals(len(conditions), rng))))

    for _ in range(rounds):
        conditions = rng.uniform(-1, 1, (*SHAPE, 1)).astype(np.float32)
        own = drawn(conditions.reshape(-1, 1)).reshape(conditions.shape) if adjoint else None
        times, normals = (
            rng.integers(16, size=SHAPE).astype(np.float32) / 16,
            rng.standard_normal(conditions.shape, np.float32),
        )
        batches = Examples(conditions, *examples(conditions, own, rng), times, normals)
        state = fit(bridge, state, batches, np.ones(1, np.float32), np.float32(3e-3))[0]
    return drawn(np.full((np.prod(SHAPE), 1), 0.5, np.float32))


def test_bridge_matching_keeps_two_modes_with_their_masses():
    def examples(conditions, _, rng):
        return conditions + np.where(rng.random(conditions.shape) < 0.3, -1, 1).astype(np.float32), None

    ends = trained(False, examples, 30)
    assert (
        abs(np.mean(np.abs(ends + 0.5) < 0.2) - 0.3) < 0.06
        and abs(np.mean(np.abs(ends - 1.5) < 0.2) - 0.7) < 0.06
    )


def test_adjoint_matching_finds_a_gaussian_from_its_energy():
    """Its mean is the condition, and its variance a half."""
    ends = trained(True, lambda conditions, own, _: (own, own - 2 * (own - conditions)), 15)
    assert abs(ends.mean() - 0.5) < 0.05 and abs(ends.std() - 0.5**0.5) < 0.07
