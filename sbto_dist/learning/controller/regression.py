"""Adjoint matching: the controller is fitted to actions moved down their adjoints, and the critic to the returns."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.control.policy import Layers, Policy, Standardiser, network
from sbto_dist.lanes.compiling import compiled
from sbto_dist.learning.controller.optimiser import Trainee, descended

OVERSHOOT, WALL = 1.0, 0.1
"""How far past a bound an action may be wanted, in deviations of the noise, and the weight of going further. Out there
nothing would explore."""
DIRECT_RATE = 0.1
"""The share of the learning rate for the weights from the inputs straight to the outputs, which move those most."""


class Lessons(NamedTuple):
    """Each array has them first."""

    valid: Any
    features: Any
    means: Any
    adjoints: Any
    """In units of the exploring noise."""
    critic_features: Any
    returns: Any


class Rates(NamedTuple):
    control: Any
    critic: Any
    reach: Any
    """From an adjoint to how far it moves its action."""


@partial(compiled, hot=True)
def fit(
    fits: tuple[Trainee, Trainee],
    policy: Policy,
    noise: Array,
    critic_scales: tuple[Standardiser, Standardiser],
    examples: list[Lessons],
    minibatches: Array,
    rates: Rates,
) -> tuple[tuple[Trainee, Trainee], Array]:
    """The controller's and the critic's. Also the means of how far the actions have moved, and of the critic's loss."""
    low, high = policy.outputs.limits
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *examples)

    def control_loss(layers: Layers, batch: Lessons) -> tuple[Array, Array]:
        wanted = network(jnp, layers, policy.inputs(batch.features))
        moved = (wanted - batch.means) / noise
        outside = (wanted - jnp.clip(wanted, low - OVERSHOOT * noise, high + OVERSHOOT * noise)) / noise
        errors = (moved + rates.reach * batch.adjoints) ** 2 + WALL * outside**2
        return jnp.mean(batch.valid[:, None] * errors), jnp.mean(batch.valid[:, None] * moved**2)

    def critic_loss(layers: Layers, batch: Lessons) -> tuple[Array, Array]:
        values = network(jnp, layers, critic_scales[0](batch.critic_features))[:, 0]
        return (jnp.mean(batch.valid * (values - critic_scales[1](batch.returns)) ** 2),) * 2

    def update(fits: tuple[Trainee, Trainee], rows: Array) -> Any:
        batch = jax.tree.map(lambda part: part[rows], joined)
        control, moved = _descended(fits[0], control_loss, batch, rates.control)
        critic, loss = _descended(fits[1], critic_loss, batch, rates.critic)
        return (control, critic), jnp.stack([moved, loss])

    fits, measures = jax.lax.scan(update, fits, minibatches)
    return fits, measures.mean(axis=0)


def _descended(trainee: Trainee, loss: Any, batch: Lessons, rate: Array) -> tuple[Trainee, Array]:
    gradient, measure = jax.grad(loss, has_aux=True)(trainee.layers, batch)
    return descended(
        trainee, gradient, dict.fromkeys(gradient, rate) | {"direct": DIRECT_RATE * rate}
    ), measure
