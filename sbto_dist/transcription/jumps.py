"""Whether a plan passes through an obstacle between two steps, where no constraint looks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem.validation import call
from sbto_dist.transcription.freeze import STATE_BOUNDS
from sbto_dist.transcription.model import Block, Model

POINTS = 16
"""On the line from a state to the next."""
OPPOSED = -0.1
"""The cosine between the obstacle's normals where the line enters and leaves. Above it, only a corner is cut."""


def jump_warnings(model: Model, states: np.ndarray, controls: np.ndarray) -> list[str]:
    """For the best plan, whose states are followed by its parameters."""
    return [
        f"the best plan jumps through {block.label} between steps {step} and {step + 1}. Raise that Inequality's "
        "`between=`, or take shorter steps"
        for block, active in zip(model.path, model.active().T, strict=True)
        if block.strict and block.name != STATE_BOUNDS and not block.is_clear
        for step in np.flatnonzero(active & np.asarray(_jumps(block, model.state_dim, states, controls)))[:1]
    ]


@partial(compiled, static_argnums=(0, 1))
def _jumps(block: Block, state_dim: int, states: Array, controls: Array) -> Array:
    def jumps(start: Array, end: Array, u: Array, t: Array) -> Array:
        def rows(x: Array) -> Array:
            return call(block.function, jnp.concatenate([x, start[state_dim:]]), u, t)

        line = jnp.linspace(start[:state_dim], end[:state_dim], POINTS)
        values = jax.vmap(rows)(line)
        inside = values > 1e-6 * jnp.abs(values).max(axis=0) + 1e-8
        row = jnp.argmax(inside.sum(axis=0) * ~(inside[0] | inside[-1]))
        crossed = inside[:, row]
        edges = line[jnp.stack([crossed.argmax() - 1, POINTS - crossed[::-1].argmax()])]
        before, after = jax.vmap(jax.jacfwd(rows))(edges)[:, row]
        opposed = before @ after < OPPOSED * jnp.linalg.norm(before) * jnp.linalg.norm(after)
        return crossed.any() & ~crossed[0] & ~crossed[-1] & opposed

    return jax.vmap(jumps)(states[:-1], states[1:], controls, jnp.arange(len(controls)))
