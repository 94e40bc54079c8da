"""PPO (Schulman and others, 2017) on our kernels: our rollouts, networks, scales, noise and trials, with its update.

That is the clipped surrogate, over several passes of Adam.
"""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sbto_dist.control.policy import network
from sbto_dist.lanes.compiling import hot
from sbto_dist.learning.controller import fitting, tuning, work

CONTROL = {"adjoint": "score", "episodes": 128, "batch_size": 512, "learning_rate": 2e-3}
PASSES, CLIP = 3, 0.2


@contextmanager
def as_ppo():
    """Within it, `learn` is PPO if it is given these keys of `control`."""
    with (
        patch.object(work, "harvest", partial(_harvest, work.harvest)),
        patch.multiple(fitting, fit=_fit, _realigned=lambda fits: fits, MOST_MOVED=np.inf),
        # Its ratios of likelihoods are those of white noise.
        patch.object(tuning, "RECOVERING", tuning.RECOVERING._replace(flails=False)),
    ):
        yield CONTROL


def _harvest(ours, closed, setup, wiring, brief, episodes, paths, rng):
    """The place of the adjoints is taken by the noise that was drawn."""
    found = ours(closed, setup, wiring, brief, episodes, paths, rng)
    noise = paths.chances.exploring.reshape(found.examples.means.shape) / brief.terms.noise
    return found._replace(examples=found.examples._replace(adjoints=noise))


@hot
def _fit(fits, policy, noise, critic_scales, examples, minibatches, rates):
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *examples)

    def errors(layers, batch):
        values = network(jnp, layers, critic_scales[0](batch.critic_features))[:, 0]
        return batch.valid * (critic_scales[1](batch.returns) - values)

    excess = errors(fits[1].layers, joined)
    excess = joined.valid * (excess - excess.mean()) / (excess.std() + 1e-8)

    def surrogate(layers, batch, excess):
        moved = (network(jnp, layers, policy.inputs(batch.features)) - batch.means) / noise
        ratio = jnp.exp(jnp.sum(moved * (batch.adjoints - moved / 2), axis=1).clip(max=5))
        return jnp.maximum(ratio * excess, ratio.clip(1 - CLIP, 1 + CLIP) * excess).mean()

    def update(fits, rows):
        batch = jax.tree.map(lambda part: part[rows], joined)
        loss, gradient = jax.value_and_grad(lambda layers: jnp.mean(errors(layers, batch) ** 2))(
            fits[1].layers
        )
        control = _adam(fits[0], jax.grad(surrogate)(fits[0].layers, batch, excess[rows]), rates.control)
        return (control, _adam(fits[1], gradient, rates.critic)), jnp.stack([0 * loss, loss])

    fits, measures = jax.lax.scan(update, fits, jnp.tile(minibatches, (PASSES, 1)))
    return fits, measures.mean(axis=0)


def _adam(descent, gradient, rate):
    gradient, _ = optax.clip_by_global_norm(1.0).update(gradient, ())
    state = optax.ScaleByAdamState(descent.count.astype(jnp.int32), descent.mean, descent.square)
    steps, state = optax.scale_by_adam().update(gradient, state)
    layers = optax.tree.add_scale(descent.layers, -rate, steps)
    return descent._replace(layers=layers, count=descent.count + 1, mean=state.mu, square=state.nu)
