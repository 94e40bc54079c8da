"""Adjoint matching: the controller is fitted to actions moved down their adjoints, and the critic to the returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.control.policy import Layers, Policy, Standardiser, excited
from sbto_dist.lanes.compiling import hot
from sbto_dist.learning.controller.optimiser import Trainee, descended

OVERSHOOT, WALL = 1.0, 0.1
"""How far past a bound an action may be wanted, in deviations of the noise, and the weight of going further. Out there
nothing would explore."""
PRIOR = 0.4
"""The pull toward the middle of a control's range, for each unit of noise. Where the adjoints say nothing, it keeps an
action from drifting to a bound."""
DROWSY, WAKING, CRITIC_WAKING = -0.5, 0.5, 0.02
"""A hidden unit whose mean sum falls below the first is pushed back, with these weights. Under noisy adjoints nearly
all would else fall silent for good, and leave a linear law."""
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


@hot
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
        wanted, sums = excited(jnp, layers, policy.inputs(batch.features))
        moved = (wanted - batch.means) / noise
        outside = (wanted - jnp.clip(wanted, low - OVERSHOOT * noise, high + OVERSHOOT * noise)) / noise
        errors = (
            (moved + rates.reach * batch.adjoints) ** 2
            + WALL * outside**2
            + PRIOR * noise * jnp.sqrt(1 + wanted**2)
        )
        error, distance = (jnp.mean(batch.valid[:, None] * part) for part in (errors, moved**2))
        return error + WAKING * _asleep(sums), distance

    def critic_loss(layers: Layers, batch: Lessons) -> tuple[Array, Array]:
        values, sums = excited(jnp, layers, critic_scales[0](batch.critic_features))
        loss = jnp.mean(batch.valid * (values[:, 0] - critic_scales[1](batch.returns)) ** 2)
        return loss + CRITIC_WAKING * _asleep(sums), loss

    def update(fits: tuple[Trainee, Trainee], rows: Array) -> Any:
        batch = jax.tree.map(lambda part: part[rows], joined)
        control, moved = _descended(fits[0], control_loss, batch, rates.control)
        critic, loss = _descended(fits[1], critic_loss, batch, rates.critic)
        return (control, critic), jnp.stack([moved, loss])

    fits, measures = jax.lax.scan(update, fits, minibatches)
    return fits, measures.mean(axis=0)


def _asleep(sums: list[Array]) -> Array:
    return jnp.stack([jnp.minimum(each.mean(axis=0) - DROWSY, 0.0) ** 2 for each in sums]).mean()


def _descended(trainee: Trainee, loss: Any, batch: Lessons, rate: Array) -> tuple[Trainee, Array]:
    gradient, measure = jax.grad(loss, has_aux=True)(trainee.layers, batch)
    return descended(
        trainee, gradient, dict.fromkeys(gradient, rate) | {"direct": DIRECT_RATE * rate}
    ), measure
