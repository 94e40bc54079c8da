"""From any point to a feasible one, by Levenberg-Marquardt on the violated constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sbto_dist.geometry.base import newton_step, norm, where
from sbto_dist.geometry.retraction import tighten
from sbto_dist.lanes.compiling import compiled
from sbto_dist.transcription.density import Density

ITERATIONS = 150
FIRST_MARGIN = 0.05
"""How far inside the inequalities to aim. It shrinks as the search goes on, for narrow sets."""
SOLVED = 1e-9
LONGEST_STEP = 1.0
"""In root mean square: a longer step saturates bounded controls, which then stop responding."""


class _Repair(NamedTuple):
    point: Array
    regularisation: Array
    solved: Array


def repair(density: Density, point: Array) -> Array:
    """The nearest that each point came to feasibility. `density.measure` tells which got there."""
    return point if density.flat else tighten(density.geometry, _repair(density, point))


@compiled
def _repair(density: Density, point: Array) -> Array:
    geometry = density.geometry

    def iterate(carry: tuple[Array, _Repair]) -> tuple[Array, _Repair]:
        count, old = carry
        margin = FIRST_MARGIN * 0.94**count
        point = density.close_slacks(old.point, margin)
        frame = geometry.linearize(point, old.regularisation)
        step = newton_step(geometry, frame, frame.residual)
        step *= jnp.minimum(1.0, LONGEST_STEP * point.shape[1] ** 0.5 / norm(step))[:, None]
        # Half the margin is enough, so the search ends instead of creeping up to it.
        point, trial = (density.close_slacks(each, margin / 2) for each in (point, point + step))
        before, after = (norm(geometry.residual(each)) for each in (point, trial))
        better = after < before
        new = _Repair(
            where(better, trial, point),
            jnp.clip(old.regularisation * jnp.where(better, 0.25, 5.0), 1e-14, 1e12),
            jnp.where(better, after, before) <= SOLVED,
        )
        return count + 1, where(old.solved, old, new)

    start = _Repair(point, jnp.full(len(point), 0.1), ~jnp.isfinite(norm(point)))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < ITERATIONS) & ~jnp.all(carry[1].solved), iterate, (jnp.array(0), start)
    )[1].point
