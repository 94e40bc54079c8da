"""Whether a plan passes through an obstacle between two steps, where no constraint looks."""

from functools import partial

import jax
import numpy as np
from jax import Array

from sbto_dist.compiling import compiled, in_batches
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.problem.validation import call
from sbto_dist.transcription.freeze import STATE_BOUNDS
from sbto_dist.transcription.model import Block, Model

POINTS = 32
"""On the line from a state to the next."""
OPPOSED = -0.1
"""The cosine between the obstacle's normals where the line enters and leaves. Above it, only a corner is cut."""
BATCH = 1024


def jump_warnings(model: Model, states: np.ndarray, controls: np.ndarray) -> list[str]:
    """For the best plan, whose states are followed by its parameters."""
    return [
        f"the best plan jumps through {block.label} between steps {step} and {step + 1}. Give that Inequality "
        "`between=`, or take shorter steps"
        for block, active in zip(model.path, model.active().T, strict=True)
        if block.strict and block.name != STATE_BOUNDS and block.function.reads(0)
        for step in _jumps(block, states, controls, np.flatnonzero(active))[:1]
    ]


def _jumps(block: Block, states: np.ndarray, controls: np.ndarray, steps: np.ndarray) -> list[int]:
    def rows(points: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Of points (K, P, n), where each K has its own step."""
        count, each, n = points.shape
        at = np.repeat(at, each)
        values = in_batches(partial(_rows, block.function), (points.reshape(-1, n), controls[at], at), BATCH)
        return values.reshape(count, each, -1)

    lines = np.linspace(states[steps], states[steps + 1], POINTS, axis=1)
    values = rows(lines, steps)
    inside = values > 1e-6 * np.nan_to_num(np.abs(values)).max(axis=1, keepdims=True) + 1e-8
    line, row = np.nonzero(inside.any(axis=1) & ~inside[:, 0] & ~inside[:, -1])
    if not len(line):
        return []
    crossed, normals = inside[line, :, row], []
    nudges = np.vstack(
        [np.zeros(states.shape[1]), 1e-4 * np.diag(np.ptp(states, axis=0) + 1e-3 * np.ptp(states))]
    )
    for place in (crossed.argmax(axis=1) - 1, POINTS - crossed[:, ::-1].argmax(axis=1)):
        near = rows(lines[line, place][:, None] + nudges, steps[line])[np.arange(len(line)), :, row]
        normals.append((near[:, 1:] - near[:, :1]) / nudges.sum(axis=0))
    lengths = np.prod(np.linalg.norm(normals, axis=2), axis=0)
    return steps[line[np.sum(normals[0] * normals[1], axis=1) < OPPOSED * lengths]].tolist()


@partial(compiled, static_argnums=(0,))
def _rows(function: Snapshot, arguments: tuple[Array, Array, Array]) -> Array:
    return jax.vmap(partial(call, function))(*arguments)
