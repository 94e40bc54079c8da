"""Algorithm 1 of the paper for a family: one diffusion for all conditions, anchored by ends that are known to be good.

The energy is the distance to where Newton's method retracts a point: grad E(X1) = (X1 - retracted) / VARIANCE. That
gradient sees only the basin that a draw is in, so the anchors choose the basins, and the first buffer must be empty.
Line numbers are the paper's.

    state = init(bridge, rng)
    for epoch in epochs:
        buffer = label(conditions, rollout(bridge, state.average, conditions, rng), retract)
        state, losses = step(bridge, state, buffer, anchors, schedule, rng)
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled, in_batches
from sbto_dist.sampler.bridge import NOISE, Bridge, Crossings, draw
from sbto_dist.sampler.networks import Parameters
from sbto_dist.sampler.regression import ADAM, CORRECTOR_UPDATES
from sbto_dist.sampler.state import Fit, Losses

VARIANCE = 0.01
"""Of the law about a retracted point."""
WEIGHT_DECAY = 0.02
AVERAGING = 0.995
"""What the averaged parameters, which make the draws, keep of themselves in an update."""


class Networks(NamedTuple):
    control: Fit
    average: Parameters
    corrector: Fit | None


class Labelled(NamedTuple):
    """The paths that have landed."""

    conditions: Any
    sources: Any
    ends: Any
    """Only the entries whose noise matters."""
    retracted: Any


class Schedule(NamedTuple):
    updates: int
    batch_size: int
    anchors: int
    """In each minibatch."""
    rate: float
    weights: np.ndarray
    """Of the entries' squared errors."""


class Examples(NamedTuple):
    paths: Labelled
    times: Any
    normals: Any
    own: Any
    """Whether it is a path of the sampler's, and no anchor."""


Anchors = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
"""So many conditions, each with a good end."""


def init(bridge: Bridge, corrector: bool, rng: np.random.Generator) -> Networks:
    """Line 1."""
    control = bridge.untrained(rng)
    return Networks(control, control.parameters, _corrector_of(bridge).untrained(rng) if corrector else None)


def rollout(
    bridge: Bridge, parameters: Parameters, conditions: np.ndarray, rng: np.random.Generator, batch: int
) -> Crossings:
    """Line 6: a path for each condition."""
    normals = bridge.normals(len(conditions), rng)
    return Crossings(
        normals[:, 0], in_batches(partial(draw, bridge, parameters), (conditions, normals), batch)
    )


def label(
    conditions: np.ndarray, paths: Crossings, retract: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> Labelled:
    """Lines 7 and 8. `retract` also says which points have landed; the others' steps would mislead."""
    retracted, landed = retract(paths.ends)
    parts = conditions, paths.sources, paths.ends[:, : paths.sources.shape[1]], retracted
    return Labelled(*(part[landed] for part in parts))


def step(
    bridge: Bridge,
    state: Networks,
    buffer: Labelled,
    anchors: Anchors,
    schedule: Schedule,
    rng: np.random.Generator,
) -> tuple[Networks, Losses]:
    """One epoch of adjoint matching (lines 10 to 14), and of corrector matching (23 to 26) if there is a corrector."""
    batches, rate = _minibatches(bridge, buffer, anchors, schedule, rng), np.float32(schedule.rate)
    state, control_loss = _fit_control(bridge, state, batches, schedule.weights, rate)
    if state.corrector is None or not len(buffer.ends):
        return state, Losses(control_loss)
    rows = rng.integers(
        len(buffer.ends), size=(-(-schedule.updates // CORRECTOR_UPDATES), schedule.batch_size)
    )
    paths = jax.tree.map(lambda part: part[rows], buffer._replace(retracted=None))
    corrector, corrector_loss = _fit_corrector(bridge, state.corrector, paths, rate)
    return state._replace(corrector=corrector), Losses(control_loss, corrector_loss)


def adjoint_matching(
    bridge: Bridge, corrector: Fit | None, weights: Array, control: Parameters, batch: Examples
) -> Array:
    """Lines 11 to 13, damped. The predicted end is fitted to

        X1 - (grad E(X1) + h(X1) + (X1 - Xt) / left) / (1 / VARIANCE + 1 / left),    left = sigma^2 (1 - t),

    which is Newton's step toward the paper's fixed point, u = -sigma a. With no corrector the law is taken to have no
    width, and this is the retracted end. For an anchor it is bridge matching.
    """
    (conditions, sources, ends, target), time = batch.paths, batch.times[:, None]
    point = (1 - time) * sources + time * ends + NOISE * jnp.sqrt(time * (1 - time)) * batch.normals
    if corrector is not None:
        retracted, left = target[:, : bridge.noisy], NOISE**2 * (1 - time)
        adjoint = (ends - retracted) / VARIANCE + _correction(bridge, corrector.parameters, batch.paths)
        stepped = ends - (adjoint + (ends - point) / left) / (1 / VARIANCE + 1 / left)
        target = target.at[:, : bridge.noisy].set(jnp.where(batch.own[:, None], stepped, retracted))
    return jnp.mean((bridge.predict(control, batch.times, point, conditions) - target) ** 2 @ weights)


def corrector_matching(bridge: Bridge, corrector: Parameters, paths: Labelled) -> Array:
    """Lines 24 and 25: |h(X1) + (X1 - X0) / sigma^2|^2."""
    errors = _correction(bridge, corrector, paths) + (paths.ends - paths.sources) / NOISE**2
    return jnp.mean(jnp.sum(errors**2, axis=1))


def _correction(bridge: Bridge, corrector: Parameters, paths: Labelled) -> Array:
    """h(X1). Its network predicts the source point, as the control's predicts the end."""
    time = jnp.ones(len(paths.ends), jnp.float32)
    return (
        _corrector_of(bridge).predict(corrector, time, paths.ends, paths.conditions) - paths.ends
    ) / NOISE**2


def _corrector_of(bridge: Bridge) -> Bridge:
    return replace(bridge, size=bridge.noisy, depth=1, paired=False, residual=False)


def _minibatches(
    bridge: Bridge, buffer: Labelled, anchors: Anchors, schedule: Schedule, rng: np.random.Generator
) -> Examples:
    """Stacked. A path keeps its own source point, and an anchor gets a fresh one."""
    shape = schedule.updates, schedule.batch_size
    own = np.broadcast_to(np.arange(shape[1]) >= (schedule.anchors if len(buffer.ends) else shape[1]), shape)
    conditions, ends = anchors(int(np.sum(~own)), rng)
    sources = rng.standard_normal((len(ends), bridge.noisy), np.float32)
    rows = np.empty(shape, int)
    rows[own] = np.resize(rng.permutation(len(buffer.ends)), own.sum())
    rows[~own] = len(buffer.ends) + np.arange(len(ends))
    both = zip(buffer, (conditions, sources, ends[:, : bridge.noisy], ends), strict=True)
    paths = Labelled(*(np.concatenate(pair)[rows] for pair in both))
    times = rng.integers(bridge.steps, size=shape).astype(np.float32) / bridge.steps
    return Examples(paths, times, rng.standard_normal((*shape, bridge.noisy), np.float32), own.copy())


@partial(compiled, static_argnums=(0,))
def _fit_control(
    bridge: Bridge, state: Networks, batches: Examples, weights: Array, rate: Array
) -> tuple[Networks, Array]:
    def update(state: Networks, batch: Examples) -> tuple[Networks, Array]:
        loss = partial(adjoint_matching, bridge, state.corrector, weights)
        control, value = _update(loss, rate, state.control, batch)
        count = control.optimiser.count
        kept = jnp.minimum(AVERAGING, count / (count + 9)).astype(jnp.float32)
        average = jax.tree.map(lambda a, p: kept * a + (1 - kept) * p, state.average, control.parameters)
        return Networks(control, average, state.corrector), value

    state, values = jax.lax.scan(update, state, batches)
    return state, values.mean()


@partial(compiled, static_argnums=(0,))
def _fit_corrector(bridge: Bridge, corrector: Fit, batches: Labelled, rate: Array) -> tuple[Fit, Array]:
    corrector, values = jax.lax.scan(
        partial(_update, partial(corrector_matching, bridge), rate), corrector, batches
    )
    return corrector, values.mean()


def _update(loss: Callable[[Parameters, Any], Array], rate: Array, fit: Fit, batch: Any) -> tuple[Fit, Array]:
    value, gradient = jax.value_and_grad(loss)(fit.parameters, batch)
    direction, optimiser = ADAM.update(gradient, fit.optimiser)
    parameters = jax.tree.map(lambda p, d: p - rate * (d + WEIGHT_DECAY * p), fit.parameters, direction)
    return Fit(parameters, optimiser), value
