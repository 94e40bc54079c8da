"""Algorithm 2 of the paper: Extended R-ASBS, on the manifold where the constraints hold.

Each step of the diffusion is projected onto the tangent space by P, and retracted onto the manifold. There is
no closed-form bridge, so the adjoint is carried back along each path. Line numbers are the paper's.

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

from sbto_dist.geometry.base import Frame, project
from sbto_dist.geometry.retraction import retract
from sbto_dist.geometry.transport import transport
from sbto_dist.lanes.compiling import compiled
from sbto_dist.sampler import balance, regression
from sbto_dist.sampler.bootstrap import bootstrap_back
from sbto_dist.sampler.buffer import Buffer, Paths, filled, labelled
from sbto_dist.sampler.energy_gradient import draw_probes, energy_gradient
from sbto_dist.sampler.networks import Parameters, Sampler
from sbto_dist.sampler.regression import Minibatch
from sbto_dist.sampler.state import Epoch, Losses, State, Stream, Weights

TOLERANCE = 1e-6
"""Of the retraction. It is enough along the way: the samples that are returned are tightened to rounding."""


def init(sampler: Sampler, rng: np.random.Generator) -> State:
    """Line 1. The control u and the corrector h start at zero."""
    control, corrector = (regression.untrained(sampler, rng) for _ in range(2))
    return State(control, corrector, np.zeros(len(sampler.source.starts)))


def step(sampler: Sampler, state: State, epoch: Epoch, buffer: Buffer | None = None) -> tuple[State, Losses]:
    """One epoch, lines 3 to 17. The fresh paths of line 15 are those of an epoch that fits h alone.

    Pass `buffer` if workers have already filled it, by the same `rollout` and `label`.
    """
    config, rate = sampler.config, epoch.learning_rate
    buffer = buffer or filled(rollout, label, sampler, state.weights, epoch)
    source, path_weights = balance.rebalance(config, state.source, buffer, epoch)
    control, corrector, control_loss, corrector_loss = state.control, state.corrector, None, None
    if epoch.fit_control:
        batches = regression.control_minibatches(config, epoch.rng(Stream.UPDATES, 0), path_weights)
        control, control_loss = regression.descend(adjoint_matching, sampler, control, buffer, batches, rate)
    if epoch.fit_corrector:
        batches = regression.corrector_minibatches(config, epoch.rng(Stream.UPDATES, 1))
        corrector, corrector_loss = regression.descend(
            corrector_matching, sampler, corrector, buffer, batches, rate
        )
    return State(control, corrector, source), Losses(control_loss, corrector_loss)


def rollout(sampler: Sampler, weights: Weights, rng: np.random.Generator) -> Paths:
    """Lines 3 to 8, for one chunk: X0 from the source, then projected Euler-Maruyama steps."""
    config = sampler.config
    origins = balance.choose_starts(config, weights.source, rng)
    normals = rng.standard_normal((config.steps + 1, config.chunk_size, sampler.density.size), np.float32)
    return _rollout(sampler, weights.control, origins, normals)


@compiled
def _rollout(sampler: Sampler, control: Parameters, origins: Array, normals: Array) -> Paths:
    config, geometry, starts = sampler.config, sampler.density.geometry, sampler.source.starts[origins]
    # The corrector's target is the score of the heat kernel. Line 16 takes the chord for it, which is exact
    # only in flat space. Bismut's estimate takes the sum of the transported steps.
    bismut = config.transport == "curvature" and config.corrector

    def advance(carry: tuple[Frame, Array], inputs: Any) -> tuple[tuple[Frame, Array], tuple[Array, Array]]:
        (frame, displacement), ((time, gain, spread), normal, begun) = carry, inputs
        push = sampler.control(control, jnp.full(len(starts), time), sampler.inputs(frame.point))
        tangent = project(geometry, frame, gain * push.astype(float) + spread * normal.astype(float)).vector
        following, moved = retract(geometry, frame, tangent, TOLERANCE)
        if bismut:
            back = project(geometry, following, frame.point - following.point).vector
            carried = transport(geometry, frame.point, following, displacement, "curvature")
            displacement = begun * (carried - back)
        return (following, displacement), (following.point, moved)

    # The grid's first step has no drift. It is FeasibleSource, lines 22 to 24, with a start as the nominal.
    inputs = (sampler.grid(), normals, jnp.arange(config.steps + 1) > 0)
    first = geometry.linearize(starts), jnp.zeros_like(starts)
    (end, displacement), (points, moved) = jax.lax.scan(advance, first, inputs)
    if not bismut:
        displacement = project(geometry, end, end.point - points[0]).vector
    return Paths(points.swapaxes(0, 1), moved[1:].T, -displacement / sampler.noise.variance(1.0), origins)


def label(sampler: Sampler, weights: Weights, paths: Paths, epoch: Epoch, chunk: int) -> Buffer:
    """Lines 9 to 12: the adjoint P (grad E + h) at X1, carried back. `weights` are those that drew the paths."""
    probes = draw_probes(sampler, epoch.rng(Stream.LABELS, chunk))
    return _label(sampler, weights, paths, epoch.temperature, epoch.progress, probes)


@compiled
def _label(
    sampler: Sampler, weights: Weights, paths: Paths, temperature: float, progress: float, probes: Any
) -> Buffer:
    density, geometry = sampler.density, sampler.density.geometry
    end = geometry.linearize(paths.points[:, -1])
    costs, gradient = energy_gradient(sampler, end, temperature, progress, probes)
    correction = sampler.corrector(weights.corrector, sampler.inputs(end.point)).astype(float)
    adjoint = gradient + project(geometry, end, correction).vector
    if sampler.config.bootstrap:
        energies = costs / temperature + density.prior(end.point)
        return labelled(sampler, paths, bootstrap_back(sampler, weights, paths, adjoint, energies), costs)
    return labelled(sampler, paths, carry_back(sampler, paths, adjoint), costs)


def carry_back(sampler: Sampler, paths: Paths, adjoint: Array) -> Array:
    """Lines 10 to 12: each path's adjoint at the start of each step, (B, steps, d)."""
    geometry, points = sampler.density.geometry, paths.points.swapaxes(0, 1)

    def step_back(later: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        start, following = ends
        earlier = transport(geometry, following, geometry.linearize(start), later, sampler.config.transport)
        return earlier, earlier

    return jax.lax.scan(step_back, adjoint, (points[:-1], points[1:]), reverse=True)[1].swapaxes(0, 1)


def adjoint_matching(
    sampler: Sampler, control: Parameters, buffer: Buffer, batch: Minibatch
) -> tuple[Array, Parameters]:
    """Line 13: |P u(t, Xt) + sigma(t) a(t)|^2, at a random step of each path."""
    path, place = batch.paths, (batch.times * sampler.config.steps).astype(int)
    time, point = sampler.step_times()[place], buffer.points[path, place].astype(float)
    inputs, usable = sampler.inputs(point), buffer.valid[path] & buffer.moved[path, place]
    target = -sampler.noise.level(time)[:, None] * buffer.adjoints[path, place]
    field = partial(sampler.control, time=time, inputs=inputs)
    return regression.squared_error(sampler, field, control, point, target, usable)


def corrector_matching(
    sampler: Sampler, corrector: Parameters, buffer: Buffer, batch: Minibatch
) -> tuple[Array, Parameters]:
    """Line 17: |P h(X1) - s|^2, for the score s that `rollout` gave."""
    end = buffer.points[batch.paths, -1].astype(float)
    inputs, target, usable = sampler.inputs(end), buffer.score[batch.paths], buffer.valid[batch.paths]
    field = partial(sampler.corrector, inputs=inputs)
    return regression.squared_error(sampler, field, corrector, end, target, usable)
