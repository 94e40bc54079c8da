"""Hamiltonian Monte Carlo on a manifold: RATTLE steps, each checked to be reversible.

Newton's method may find one solution going forward and another, or none, going back. Rejecting such
steps is what makes the chain exact (Lelievre, Rousset and Stoltz, 2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.geometry.base import Frame, Geometry, newton_step, norm, project, where
from sbto_dist.lanes.compiling import compiled
from sbto_dist.sampler.law import Law, Terms

LEAPFROGS = 6
NEWTON_STEPS = 30
TOLERANCE = 1e-10
SAME_POINT = 1e-6


class Transition(NamedTuple):
    points: Array
    terms: Terms
    accepted: Array


def hmc_move(
    law: Law, point: np.ndarray, progress: float, step_size: float, rng: np.random.Generator
) -> Transition:
    """One move of each sample that leaves the law at `progress` unchanged."""
    # Varied steps cope with regions of different stiffness, and break resonances.
    steps = step_size * rng.uniform(0.3, 1.3, (len(point), 1))
    normal, uniform = rng.standard_normal(point.shape), rng.random(len(point))
    return _move(law, point, np.float64(progress), steps, normal, uniform)


@compiled
def _move(law: Law, point: Array, progress: Array, step: Array, normal: Array, uniform: Array) -> Transition:
    geometry, count = law.equalities.geometry, len(point)

    def force(point: Array) -> Array:
        # Any force that depends on the position alone is valid, so walls and volume are left out.
        soft = jnp.where(jnp.isfinite(progress), progress, 1.0)
        return -jax.grad(lambda z: law.terms(z).potential(soft).sum())(point)

    def leapfrog(_: Array, carry: tuple[Frame, Array, Array, Array]) -> tuple[Frame, Array, Array, Array]:
        frame, momentum, pull, reversible = carry
        velocity = project(geometry, frame, momentum + step / 2 * pull).vector
        reached, found = _along_normal(geometry, frame, step * velocity, reversible)
        following = geometry.linearize(where(found, reached, frame.point))
        back = project(geometry, following, frame.point - following.point).vector
        returned, reversible = _along_normal(geometry, following, back, found)
        pull = force(following.point)
        momentum = project(geometry, following, -back / step + step / 2 * pull).vector
        return following, momentum, pull, reversible & (norm(returned - frame.point) < SAME_POINT)

    first = geometry.linearize(point)
    momentum = project(geometry, first, normal).vector
    start = (first, momentum, force(point), jnp.ones(count, bool))
    last, final_momentum, _, reversible = jax.lax.fori_loop(0, LEAPFROGS, leapfrog, start)
    before, after = law.exact_terms(first), law.exact_terms(last)
    gain = before.potential(progress) - after.potential(progress)
    gain += (norm(momentum) ** 2 - norm(final_momentum) ** 2) / 2
    accepted = reversible & (jnp.log(uniform) < gain)
    return Transition(where(accepted, last.point, point), where(accepted, after, before), accepted)


def _along_normal(geometry: Geometry, frame: Frame, step: Array, wanted: Array) -> tuple[Array, Array]:
    """Return to the manifold from `frame.point + step` along the normal space at `frame.point`."""

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, point, residual, going = carry
        point = where(going, point + newton_step(geometry, frame, residual), point)
        new = geometry.residual(point)
        return count + 1, point, new, going & (norm(new) > TOLERANCE) & (norm(new) < 0.7 * norm(residual))

    point = frame.point + step
    residual = geometry.residual(point)
    _, point, residual, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < NEWTON_STEPS) & jnp.any(carry[3]),
        iterate,
        (jnp.array(0), point, residual, wanted & (norm(residual) > TOLERANCE)),
    )
    return point, wanted & (norm(residual) <= TOLERANCE)
