"""Newton's method from a nearby point back onto the manifold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import Frame, Geometry, newton_step, norm, where
from sbto_dist.lanes.compiling import compiled

FAST = 0.35
"""A factorisation is reused while each step shrinks the residual to this share or less."""
STEPS_PER_FACTORISATION = 10
SHORTEST_STEP = 1 / 64


class Retraction(NamedTuple):
    frame: Frame
    """At the new point; where Newton failed, at the point that the step left from."""
    converged: Array


class _NewtonState(NamedTuple):
    point: Array
    residual: Array
    length: Array
    """The share of a full Newton step to try next."""

    def unfinished(self, tolerance: float | Array) -> Array:
        return (norm(self.residual) > tolerance) & (self.length >= SHORTEST_STEP)


def retract(
    geometry: Geometry, frame: Frame, step: Array, tolerance: float | Array, factorisations: int = 6
) -> Retraction:
    """Move from `frame.point` by `step`, then cancel the residual until its norm is within `tolerance`.

    The first Newton steps reuse `frame`. A step that does not lower the residual is halved.
    """
    point = frame.point + step
    if not frame.residual.shape[1]:
        finite = jnp.isfinite(norm(point))
        return Retraction(geometry.linearize(where(finite, point, frame.point)), finite)

    def going(carry: tuple[Array, _NewtonState, Frame]) -> Array:
        return (carry[0] == 0) | jnp.any(carry[1].unfinished(tolerance))

    def round_(carry: tuple[Array, _NewtonState, Frame]) -> tuple[Array, _NewtonState, Frame]:
        count, iterate, current = carry
        iterate = _chord_steps(geometry, current, iterate, tolerance, fresh=count > 0)
        iterate = iterate._replace(length=jnp.where(count < factorisations, iterate.length, 0.0))
        kept = iterate.unfinished(tolerance) | (norm(iterate.residual) <= tolerance)
        return count + 1, iterate, geometry.linearize(where(kept, iterate.point, frame.point))

    start = _NewtonState(point, geometry.residual(point), jnp.ones(len(point)))
    _, iterate, final = jax.lax.while_loop(going, round_, (jnp.array(0), start, frame))
    return Retraction(final, norm(iterate.residual) <= tolerance)


@compiled
def tighten(geometry: Geometry, point: Array) -> Array:
    """Take points that are on the manifold to a tolerance as close as rounding allows."""

    def round_(_: Array, point: Array) -> Array:
        frame = geometry.linearize(point)
        moved = point + newton_step(geometry, frame, frame.residual)
        return where(norm(geometry.residual(moved)) < norm(frame.residual), moved, point)

    return jax.lax.fori_loop(0, 4, round_, point)


def _chord_steps(
    geometry: Geometry, frame: Frame, iterate: _NewtonState, tolerance: float | Array, fresh: Array
) -> _NewtonState:
    """Newton steps on one factorisation. `fresh` says that it was made at `iterate.point`."""

    def step(carry: tuple[Array, _NewtonState, Array, Array]) -> tuple[Array, _NewtonState, Array, Array]:
        count, old, going, fresh = carry
        point = old.point + old.length[:, None] * newton_step(geometry, frame, old.residual)
        residual = geometry.residual(point)
        before, after = norm(old.residual), norm(residual)
        better = going & (after < before)
        # A stale factorisation that fails says nothing about the step length.
        shorten = going & fresh & ~better
        kept = old._replace(length=jnp.where(shorten, old.length / 2, old.length))
        new = where(better, _NewtonState(point, residual, jnp.minimum(2 * old.length, 1.0)), kept)
        going = (better & (after < FAST * before) & (after > tolerance)) | shorten
        return count + 1, new, going & (new.length >= SHORTEST_STEP), shorten

    going = iterate.unfinished(tolerance)
    start = jnp.array(0), iterate, going, going & fresh
    return jax.lax.while_loop(lambda c: (c[0] < STEPS_PER_FACTORISATION) & jnp.any(c[2]), step, start)[1]
