"""Each algorithm through `init` and `step` alone, against a law that is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.config import SamplerConfig
from sbto_dist.lanes.compiling import concatenate
from sbto_dist.sampler import asbs, rasbs
from sbto_dist.sampler.networks import Sampler, Source
from sbto_dist.sampler.state import Epoch, Stream
from sbto_dist.transcription.transcribe import density_of

pytestmark = pytest.mark.usefixtures("float64")
CONFIG = SamplerConfig(chunk_size=128, steps=32, noise=1.5, final_noise=0.3, width=32, clip=100.0)
MEAN, SPREAD = np.array([1.0, -2.0]), np.array([0.5, 1.0])
GAUSSIAN = sbto.Target(lambda x: jnp.sum(((x - MEAN) / SPREAD) ** 2) / 2, start=np.zeros(2))
FISHER = sbto.Target(lambda x: -2 * x[2], lambda x: x @ x - 1, np.array([1.0, 0.0, 0.0]))


def sampler_of(target):
    size = len(target.start)
    source = Source(jnp.asarray(target.start[None]), jnp.array(0.5), jnp.zeros(size), jnp.ones(size))
    return Sampler(CONFIG, density_of(target, "rollout"), source)


def ends_after_training(algorithm, target, epochs=120):
    sampler, rng = sampler_of(target), np.random.default_rng(0)
    state = algorithm.init(sampler, rng)
    for number, rate in enumerate(np.geomspace(3e-3, 1e-4, epochs)):
        state, _ = algorithm.step(sampler, state, Epoch(0, number, temperature=1.0, learning_rate=rate))
    return np.concatenate([algorithm.rollout(sampler, state.weights, rng).points[:, -1] for _ in range(32)])


def test_asbs_learns_a_gaussian():
    points = ends_after_training(asbs, GAUSSIAN)
    np.testing.assert_allclose(points.mean(axis=0), MEAN, atol=0.08)
    np.testing.assert_allclose(points.std(axis=0), SPREAD, rtol=0.08)


def test_rasbs_learns_the_von_mises_fisher_law():
    points = ends_after_training(rasbs, FISHER)
    assert np.abs(np.sum(points**2, axis=1) - 1).max() <= rasbs.TOLERANCE
    np.testing.assert_allclose(points.mean(axis=0), [0, 0, 1 / np.tanh(2) - 1 / 2], atol=0.06)


@pytest.mark.parametrize(("algorithm", "target"), [(asbs, GAUSSIAN), (rasbs, FISHER)], ids=["asbs", "rasbs"])
def test_a_step_is_pure_and_the_same_when_workers_fill_its_buffer(algorithm, target):
    sampler, epoch = sampler_of(target), Epoch(3, 7, temperature=1.0, learning_rate=1e-3)
    state = algorithm.init(sampler, np.random.default_rng(0))
    alone = algorithm.step(sampler, state, epoch)
    paths = [algorithm.rollout(sampler, state.weights, epoch.rng(Stream.PATHS, chunk)) for chunk in (0, 1)]
    buffer = concatenate([algorithm.label(sampler, state.weights, paths[c], epoch, c) for c in (0, 1)])
    jax.tree.map(np.testing.assert_array_equal, algorithm.step(sampler, state, epoch, buffer), alone)
    assert alone[0].control.parameters["output"]["kernel"].any()
