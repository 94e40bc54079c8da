"""Algorithm 1 of the paper: adjoint Schrödinger bridge sampling (ASBS), in flat space.

The diffusion dX = sigma(t) u(t, X) dt + sigma(t) dW starts at X0 from the source. The control u and the
corrector h are fitted in turn, until the end X1 has the law exp(-E). Line numbers are the paper's.

    state = init(sampler, rng)
    for epoch in epochs:
        state, losses = step(sampler, state, epoch)
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import norm, where
from sbto_dist.lanes.compiling import compiled
from sbto_dist.sampler import balance, regression
from sbto_dist.sampler.buffer import Buffer, Paths, filled, labelled
from sbto_dist.sampler.energy_gradient import draw_probes, energy_gradient
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.regression import Minibatch
from sbto_dist.sampler.state import Epoch, Losses, State, Stream, Weights


def init(sampler: Sampler, rng: np.random.Generator) -> State:
    """Line 1. Both networks start at zero."""
    control, corrector = (regression.untrained(sampler, rng) for _ in range(2))
    return State(control, corrector, np.zeros(len(sampler.source.starts)))


def step(sampler: Sampler, state: State, epoch: Epoch, buffer: Buffer | None = None) -> tuple[State, Losses]:
    """One epoch of adjoint matching (lines 4 to 14), of corrector matching (17 to 26), or of both.

    Pass `buffer` if workers have already filled it, by the same `rollout` and `label`.
    """
    config, rate = sampler.config, epoch.learning_rate
    buffer = buffer or filled(rollout, label, sampler, state.weights, epoch)
    source, path_weights = balance.rebalance(config, state.source, buffer, epoch)
    control, corrector, control_loss, corrector_loss = state.control, state.corrector, None, None
    if epoch.fit_control:
        rng = epoch.rng(Stream.UPDATES, 0)
        normals = rng.standard_normal((config.updates, config.batch_size, sampler.density.size), np.float32)
        batches = regression.control_minibatches(config, rng, path_weights)._replace(normals=normals)
        control, control_loss = regression.descend(adjoint_matching, sampler, control, buffer, batches, rate)
    if epoch.fit_corrector:
        batches = regression.corrector_minibatches(config, epoch.rng(Stream.UPDATES, 1))
        corrector, corrector_loss = regression.descend(
            corrector_matching, sampler, corrector, buffer, batches, rate
        )
    return State(control, corrector, source), Losses(control_loss, corrector_loss)


def rollout(sampler: Sampler, weights: Weights, rng: np.random.Generator) -> Paths:
    """Lines 6 and 19, for one chunk: X0 from the source, and X1 by Euler-Maruyama steps."""
    config = sampler.config
    origins = balance.choose_starts(config, weights.source, rng)
    normals = rng.standard_normal((config.steps + 1, config.chunk_size, sampler.density.size), np.float32)
    return _rollout(sampler, weights.control, origins, normals)


@compiled
def _rollout(sampler: Sampler, control: Parameters, origins: Array, normals: Array) -> Paths:
    def advance(point: Array, inputs: Any) -> tuple[Array, tuple[Array, Array]]:
        (time, gain, spread), normal = inputs
        push = sampler.control(control, jnp.full(len(point), time), sampler.inputs(point))
        following = point + (gain * push.astype(float) + spread * normal.astype(float))
        finite = jnp.isfinite(norm(following))
        point = where(finite, following, point)
        return point, (point, finite)

    # The grid's first step has no drift: it turns a start into X0.
    end, (points, moved) = jax.lax.scan(advance, sampler.source.starts[origins], (sampler.grid(), normals))
    # Line 20, with the sign that line 25 gives it.
    score = -(end - points[0]) / sampler.noise.variance(1.0)
    return Paths(jnp.stack([points[0], end], axis=1), moved[1:].T, score, origins)


def label(sampler: Sampler, weights: Weights, paths: Paths, epoch: Epoch, chunk: int) -> Buffer:
    """Lines 7 and 8: the adjoint a = clip(grad E(X1)) + h(X1). `weights` are those that drew the paths."""
    probes = draw_probes(sampler, epoch.rng(Stream.LABELS, chunk))
    return _label(sampler, weights.corrector, paths, epoch.temperature, epoch.progress, probes)


@compiled
def _label(
    sampler: Sampler, corrector: Parameters, paths: Paths, temperature: float, progress: float, probes: Any
) -> Buffer:
    end = sampler.density.geometry.linearize(paths.points[:, -1])
    costs, gradient = energy_gradient(sampler, end, temperature, progress, probes)
    adjoint = gradient + sampler.corrector(corrector, sampler.inputs(end.point)).astype(float)
    return labelled(sampler, paths, adjoint[:, None], costs)


def adjoint_matching(
    sampler: Sampler, control: Parameters, buffer: Buffer, batch: Minibatch
) -> tuple[Array, Parameters]:
    """Lines 11 to 13: |u(t, Xt) + sigma(t) a|^2, with Xt on the Brownian bridge from X0 to X1."""
    path, time = batch.paths, batch.times
    point = sampler.noise.bridge(buffer.points[path, 0], buffer.points[path, 1], time, batch.normals)
    inputs = sampler.inputs(point)
    target = -sampler.noise.level(time)[:, None] * buffer.adjoints[path, 0]
    field = partial(sampler.control, time=time, inputs=inputs)
    return regression.squared_error(sampler, field, control, point, target, buffer.valid[path])


def corrector_matching(
    sampler: Sampler, corrector: Parameters, buffer: Buffer, batch: Minibatch
) -> tuple[Array, Parameters]:
    """Lines 24 and 25: |h(X1) + (X1 - X0) / total variance|^2."""
    end = buffer.points[batch.paths, -1].astype(float)
    inputs, target, usable = sampler.inputs(end), buffer.score[batch.paths], buffer.valid[batch.paths]
    field = partial(sampler.corrector, inputs=inputs)
    return regression.squared_error(sampler, field, corrector, end, target, usable)
