"""Whether a plan passes through an obstacle between two steps, where no constraint looks."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.lanes.compiling import compiled
from sbto_dist.problem.validation import call
from sbto_dist.transcription.freeze import STATE_BOUNDS
from sbto_dist.transcription.model import Block, Model

POINTS = 16
"""On the line from a state to the next."""
OPPOSED = -0.1
"""The cosine between the obstacle's normals where the line enters and leaves. Above it, only a corner is cut."""


class _Inside(NamedTuple):
    """What the points so far have shown of each row."""

    size: Any
    points: Any
    """How many break it."""
    first: Any
    last: Any
    """The shares of the line at which those lie."""


def jump_warnings(model: Model, states: np.ndarray, controls: np.ndarray, moves: Any = None) -> list[str]:
    """For the best plan, whose states are followed by its parameters. `moves` are the user's steps, if not all are."""
    moves = slice(None) if moves is None else moves
    return [
        f"the best plan jumps through {block.label} between steps {step} and {step + 1}. Raise that Inequality's "
        "`between=`, or take shorter steps"
        for block, active in zip(model.path, model.active().T, strict=True)
        if block.strict and block.name != STATE_BOUNDS and not block.of_its_steps
        for step in np.flatnonzero(
            (active & np.asarray(_jumps(block, model.state_dim, states, controls)))[moves]
        )[:1]
    ]


@partial(compiled, static_argnums=(0, 1), whole=True)
def _jumps(block: Block, state_dim: int, states: Array, controls: Array) -> Array:
    """For each step. Those are in the lanes, and the loop is along the line."""
    steps = states[:-1].T, states[1:, :state_dim].T, controls.T, np.arange(len(controls))
    shares = np.linspace(0, 1, POINTS)[[0, -1, *range(1, POINTS - 1)]]
    unseen = _Inside(*np.zeros((4, block.size, len(controls))))
    (_, inside), _ = lanes.scan(partial(_at_point, block), (), (steps, unseen), shares, ())
    return lanes.scan(partial(_opposed, block), (), (steps, inside), np.zeros(1), ())[1][0]


def _rows(block: Block, step: Any, x: Array) -> Array:
    start, _, u, t = step
    return call(block.function, jnp.concatenate([x, start[len(x) :]]), u, t)


def _on_line(step: Any, share: Array) -> Array:
    start, end, *_ = step
    return (1 - share) * start[: len(end)] + share * end


def _at_point(block: Block, _: Any, carry: Any, share: Array, __: Any) -> Any:
    """The two ends come first. A row that is broken at one of them is never counted."""
    step, seen = carry
    values = _rows(block, step, _on_line(step, share))
    size = jnp.maximum(seen.size, jnp.abs(values))
    inside = values > 1e-6 * size + 1e-8
    points = seen.points + jnp.where(inside, jnp.where((share == 0) | (share == 1), -POINTS, 1.0), 0.0)
    first = jnp.where(inside & (seen.points == 0), share, seen.first)
    last = jnp.where(inside, share, seen.last)
    return (step, _Inside(size, points, first, last)), ()


def _opposed(block: Block, _: Any, carry: Any, *__: Any) -> Any:
    step, seen = carry
    chosen = np.arange(block.size) == seen.points.argmax()

    def normal(shares: Array, beyond: int) -> Array:
        x = _on_line(step, jnp.where(chosen, shares, 0.0).sum() + beyond / (POINTS - 1))
        return jnp.where(chosen[:, None], jax.jacfwd(partial(_rows, block, step))(x), 0.0).sum(axis=0)

    before, after = normal(seen.first, -1), normal(seen.last, 1)
    opposed = before @ after < OPPOSED * jnp.sqrt((before @ before) * (after @ after))
    return carry, opposed & (seen.points.max() > 0)
