"""A window of steps for a chunk of episodes, under the controller and its noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.control.closing import Cases
from sbto_dist.control.motion import Held
from sbto_dist.control.policy import Policy
from sbto_dist.learning.controller.critic import Wiring


class Moment(NamedTuple):
    """All that changes within a window. Each array has the episodes first."""

    x: Any
    memory: Any
    commanded: Any
    """The latest controls, from the last back, as far as the longest delay and one more."""


class Chance(NamedTuple):
    """A window's random numbers. Each array has the steps first."""

    exploring: Any
    """Added to the action."""
    sensing: Any
    """Added to the observation. None if there is no such noise."""
    keys: Any


class Decision(NamedTuple):
    features: Any
    mean: Any
    """The action that the network wanted."""
    memory: Any
    commanded: Any
    control: Any
    """The one that acts now."""


class Rollout(NamedTuple):
    moments: Moment
    """Before each step."""
    last: Moment
    visited: Any
    """The state before each substep."""
    features: Any
    means: Any
    failed: Any
    diverged: Any
    """Each after its step."""
    derived: Any


def decide(wiring: Wiring, policy: Policy, cases: Cases, moment: Moment, chance: Chance) -> Decision:
    recall, (x, memory, commanded) = wiring.recall, moment
    seen = wiring.plant.observations(x, cases.parameters).astype(jnp.float32)
    seen = seen if chance.sensing is None else seen + chance.sensing
    features = recall.features(jnp, memory, seen)
    mean = policy.wanted(jnp, features)
    action = policy.outputs.action(jnp, mean + chance.exploring)
    control = (policy.outputs.centre + policy.outputs.spread * action).astype(x.dtype)
    commanded = jnp.concatenate([control[:, None], commanded[:, :-1]], axis=1)
    return Decision(
        features, mean, recall.remember(jnp, memory, seen, action), commanded, acting(cases, commanded)
    )


def acting(cases: Cases, commanded: Array) -> Array:
    due = cases.delay[:, None, None] == jnp.arange(commanded.shape[1])[:, None]
    control = jnp.where(due, commanded, 0.0).sum(axis=1)
    # A clip would halve the slope of a control that is on its bound.
    return jnp.where(control < cases.low, cases.low, jnp.where(control > cases.high, cases.high, control))


def roll(
    wiring: Wiring, policy: Policy, cases: Cases, start: Moment, steps: Array, chances: Chance
) -> Rollout:
    """An episode that ends within the window runs on, and its later steps are passed over by what labels them."""
    plant = wiring.plant
    derived = plant.motion.derived(cases.parameters)

    def onward(carry: tuple[Moment, Array], chance: Chance) -> Any:
        moment, step = carry
        decision = decide(wiring, policy, cases, moment, chance)
        x, visited = plant.motion.advance(moment.x, Held(decision.control, step, cases.parameters, derived))
        x = plant.disturbed(x, chance.keys)
        ends = plant.failures(x), plant.motion.diverged(x)
        after = Moment(x, decision.memory, decision.commanded)
        return (after, step + 1), (moment, visited, decision.features, decision.mean, *ends)

    (last, _), (moments, *rest) = jax.lax.scan(onward, (start, steps), chances)
    return Rollout(moments, last, *rest, derived)  # type: ignore[call-arg]
