"""The labels of a window: each step's cost to go, and two estimates of that cost's slope by the step's action.

With c a step's priced cost, V the critic, g the discount and l the trust in the rollout, going back from the end:

    return    R = c + g ((1 - l) V' + l R')
    score     (R - V) e / s^2, for the exploring noise e of deviation s
    exact     the derivative of that same recursion, through the dynamics, the controller and its memory

The score-function adjoint is unbiased and noisy. The exact one is quiet, but sees a fall only through V, and is
clipped at every step, since through contact it may grow without bound.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.control.closing import Cases
from sbto_dist.control.motion import Held
from sbto_dist.control.policy import Policy
from sbto_dist.learning.controller.critic import Critic, Prices, Wiring, critic_features, misses
from sbto_dist.learning.controller.rollouts import Chance, Moment, Rollout, acting, decide
from sbto_dist.learning.controller.tuning import tuning_for


class Appraisal(NamedTuple):
    """What a window is labelled by."""

    policy: Policy
    noise: Any
    """The deviation of the exploring noise, for each control."""
    critic: Critic
    prices: Prices
    row_scales: Any
    weight: Any
    """Of a step's cost, in the critic's units."""
    discount: Any


class Labels(NamedTuple):
    """Each array has the steps first, and then the episodes. Those that are not `valid` are zero."""

    valid: Any
    features: Any
    means: Any
    critic_features: Any
    returns: Any
    costs: Any
    """With the prices of constraints, and without what the end of an episode adds."""
    final_costs: Any
    """What it would add."""
    advantages: Any
    exact: Any
    """In units of the exploring noise. None unless it was asked for."""
    clipped: Any = None
    """A number: the share of the exact adjoints' lengths that clipping took, at the mean step."""


class _Step(NamedTuple):
    moment: Moment
    reached: Any
    visited: Any
    number: Any
    chance: Chance
    ends: Any
    """Whether the episode does, at this step."""


def label(
    wiring: Wiring,
    exact: bool,
    terms: Appraisal,
    cases: Cases,
    steps: Array,
    chances: Chance,
    window: Rollout,
) -> Labels:
    plant, count = wiring.plant, len(window.means)
    tuning = tuning_for(plant)
    numbers = steps + jnp.arange(count, dtype=steps.dtype)[:, None]
    finished = (numbers >= plant.horizon - 1) & (not plant.endless)
    ends = window.failed | finished
    after = jax.tree.map(lambda a, last: jnp.concatenate([a[1:], last[None]]), window.moments, window.last)
    rows = _Step(window.moments, after.x, window.visited, numbers, chances, ends)

    def valued(x: Array, commanded: Array, number: Array) -> tuple[Array, Array]:
        features = critic_features(wiring, cases, x, commanded, number, terms.row_scales)
        return terms.critic.value(features), features

    def outcome(
        step: _Step, visited: Array, reached: Array, commanded: Array, earlier: Array, share: Array
    ) -> Any:
        """What the step itself adds to the exact adjoint's recursion, and then its parts."""
        held = Held(acting(cases, commanded), step.number, cases.parameters, window.derived)
        charge = plant.charges(visited, held, acting(cases, earlier), reached)
        priced = terms.prices.constraints[plant.owners] * misses(plant, charge.rows / terms.row_scales)
        along = sum(block.size for block in plant.path)
        cost = (
            charge.running + charge.smoothness + (priced * plant.active(step.number))[:, :along].sum(axis=1)
        )
        final = charge.terminal + priced[:, along:].sum(axis=1)
        last = (step.number == plant.horizon - 1) & (not plant.endless)
        own = (terms.weight * (cost + jnp.where(last, final, 0.0))).astype(jnp.float32)
        value, features = valued(reached, commanded, step.number + 1)
        total = jnp.sum(own + jnp.where(step.ends, 0.0, share * terms.discount * value))
        return total, (own, value, features, cost.astype(jnp.float32), final.astype(jnp.float32))

    def backward(later: Moment, row: tuple[_Step, Array, Array]) -> Any:
        step, commanded, trust = row
        arguments = step.visited, step.reached, commanded, step.moment.commanded, 1 - trust
        if not exact:
            return later, (outcome(step, *arguments)[1], None, 0.0)
        slopes, parts = jax.grad(partial(outcome, step), (0, 1, 2, 3), has_aux=True)(*arguments)
        by_visited, by_reached, by_commanded, by_earlier = slopes
        later = _scaled(later, jnp.where(step.ends, 0.0, trust * terms.discount))

        def steer(moment: Moment, exploring: Array) -> Any:
            decision = decide(wiring, terms.policy, cases, moment, step.chance._replace(exploring=exploring))
            return decision.control, decision.memory, decision.commanded

        (control, *_), pull = jax.vjp(steer, step.moment, step.chance.exploring)
        held = Held(control, step.number, cases.parameters, window.derived)
        by_state, by_control = plant.motion.pull_back(step.visited, held, later.x + by_reached, by_visited)
        adjoint, by_action = pull((by_control, later.memory, later.commanded + by_commanded))
        adjoint = adjoint._replace(x=adjoint.x + by_state, commanded=adjoint.commanded + by_earlier)
        factors, clipped = _shrinking(adjoint.x, tuning.longest)
        adjoint, by_action = _scaled((adjoint, by_action), factors)
        return adjoint, (parts, _scaled(by_action, _shrinking(by_action, tuning.longest)[0]), clipped)

    trusts = jnp.where(jnp.arange(count) < count - 1, jnp.float32(tuning.trust), 0.0)
    nothing = jax.tree.map(jnp.zeros_like, window.last)
    _, (parts, slopes, clipped) = jax.lax.scan(
        backward, nothing, (rows, after.commanded, trusts), reverse=True
    )
    own, following, features, costs, finals = parts
    first, first_features = valued(window.moments.x[0], window.moments.commanded[0], steps)
    features = jnp.concatenate([first_features[None], features[:-1]])
    values = jnp.concatenate([first[None], following[:-1]])

    cut_off = 1.0 if plant.endless else terms.weight * (plant.horizon - 1 - numbers)
    ending = cut_off * terms.prices.failure + terms.weight * terms.prices.unfinished
    ending = jnp.where(window.failed, ending, 0.0).astype(jnp.float32)

    def earlier(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        own, following, ends, ending = row
        rest = jnp.where(ends, ending, following + tuning.trust * (later - following))
        return (own + terms.discount * rest,) * 2

    returns = jax.lax.scan(earlier, following[-1], (own, following, ends, ending), reverse=True)[1]
    alive = jnp.cumsum(ends, axis=0) - ends == 0
    faulty = window.diverged | ~jnp.isfinite(
        returns + values + window.features.sum(axis=2) + features.sum(axis=2)
    )
    valid = alive & ~(alive & faulty).any(axis=0)
    slopes = None if slopes is None else slopes * terms.noise
    parts = window.features, window.means, features, returns, costs, finals, returns - values, slopes
    return Labels(valid, *_scaled(parts, valid))._replace(clipped=clipped.mean())


def geometric_mean(values: Array, counted: Array) -> Array:
    """Of those that are `counted`. It is 1 if none is."""
    return jnp.exp(jnp.where(counted, jnp.log(values), 0.0).sum() / jnp.maximum(counted.sum(), 1))


def _scaled(tree: Any, factors: Array) -> Any:
    """A factor of zero gives zero, whatever it multiplies."""

    def one(leaf: Array) -> Array:
        own = factors.reshape(factors.shape + (1,) * (leaf.ndim - factors.ndim))
        return jnp.where(own > 0, leaf * own.astype(leaf.dtype), 0.0)

    return jax.tree.map(one, tree)


def _shrinking(adjoints: Array, longest: float) -> tuple[Array, Array]:
    """The factor that clips each, or drops one that is not finite; and the share of their lengths that this takes.

    The typical length is a geometric mean.
    """
    lengths = jnp.sqrt(jnp.sum(adjoints**2, axis=1))
    sound = jnp.isfinite(lengths) & (lengths > 0)
    typical = geometric_mean(lengths, sound)
    factors = jnp.where(sound, jnp.minimum(1.0, longest * typical / lengths), lengths == 0)
    whole, lost = (jnp.where(sound, part, 0.0).sum() for part in (lengths, (1 - factors) * lengths))
    return factors, jnp.where(whole > 0, lost / whole, 0.0)
