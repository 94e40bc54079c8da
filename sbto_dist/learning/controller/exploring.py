"""A window under noise that is wider and slower where things go badly.

White noise shakes a fallen robot, and never turns it over. But noise that would do so spoils a gait. So each episode
gets its own, by how near its cost to go is to that of random controls.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.control.closing import Cases
from sbto_dist.lanes.compiling import hot
from sbto_dist.learning.controller.adjoints import Appraisal
from sbto_dist.learning.controller.critic import Wiring, critic_features
from sbto_dist.learning.controller.rollouts import Chance, Moment, Rollout, roll
from sbto_dist.learning.controller.tuning import tuning_for

WIDENING, PERSISTENCE = 2.0, 0.8
"""In the worst trouble: the factor on the noise, and its correlation from one step to the next."""


@partial(hot, static=1)
def explored(
    wiring: Wiring,
    terms: Appraisal,
    random_cost: Array,
    exact_weight: Array,
    cases: Cases,
    start: Moment,
    steps: Array,
    chances: Chance,
) -> tuple[Chance, Rollout]:
    """And the chances that it had. The exact adjoint needs no such noise, so that fades as it gains weight."""
    if tuning_for(wiring.plant).flails:
        features = critic_features(wiring, cases, start.x, start.commanded, steps, terms.row_scales)
        trouble = (1 - exact_weight) * trouble_of(terms.critic.value(features), random_cost)
        chances = chances._replace(exploring=flailing(chances.exploring, trouble))
    return chances, roll(wiring, terms.policy, cases, start, steps, chances)


def trouble_of(values: Array, random_cost: Array) -> Array:
    """From 0 for the best of the episodes, to 1 for any other that does no better than random controls."""
    best = jnp.nanmin(values)
    return jnp.nan_to_num(jnp.clip((values - best) / jnp.maximum(random_cost - best, 0.0), 0.0, 1.0)) ** 2


def flailing(white: Array, trouble: Array) -> Array:
    """Of noise (steps, episodes, controls)."""
    kept = PERSISTENCE * trouble[:, None]

    def onward(last: Array, fresh: Array) -> tuple[Array, Array]:
        return (kept * last + jnp.sqrt(1 - kept**2) * fresh,) * 2

    slow = jnp.concatenate([white[:1], jax.lax.scan(onward, white[0], white[1:])[1]])
    return (1 + (WIDENING - 1) * trouble[:, None]) * slow
