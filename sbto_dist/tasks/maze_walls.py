"""A maze's walls as functions of a point. The cell in row i and column j is a unit square centred on (i, j)."""

from collections import deque
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

CLEARANCE = 0.2
"""The cost begins this far from a wall."""
LEVEL = 0.45
CLEAR = 0.02
"""A plan is clear if it stays this far away, so that squeezing between two corners does not count."""


def _cell(walls: np.ndarray, centre: Array) -> Array:
    """One for a wall. All is floor beyond the map."""
    padded = jnp.asarray(np.pad(walls, 1), float)
    row, column = jnp.clip(centre + 1, 0, np.array(padded.shape) - 1).astype(int)
    return padded[row, column]


def wall_cost(walls: np.ndarray, x: Array) -> Array:
    """The sum over walls of max(CLEARANCE - signed distance, 0)^2. Only four cells can be that near."""
    total = jnp.zeros(())
    for corner in np.ndindex(2, 2):
        centre = jnp.floor(x) + np.array(corner)
        beyond = jnp.abs(x - centre) - 0.5
        outside = jnp.sum(jnp.maximum(beyond, 0) ** 2)
        distance = jnp.where(outside > 0, jnp.sqrt(jnp.where(outside > 0, outside, 1)), beyond.max())
        total += _cell(walls, centre) * jnp.maximum(CLEARANCE - distance, 0) ** 2
    return total


def wall_distance(walls: np.ndarray, x: Array) -> Array:
    """The signed distance to the union of the walls, which has no seams. Its size is capped at one cell."""
    own = jnp.round(x)
    inside, square = _cell(walls, own), jnp.ones(())
    for step in (np.array(each) - 1 for each in np.ndindex(3, 3) if each != (1, 1)):
        gap = jnp.sum((0.5 * np.abs(step) - step * (x - own)) ** 2)
        square = jnp.where((_cell(walls, own + step) != inside) & (gap < square), gap, square)
    return (1 - 2 * inside) * jnp.sqrt(square + 1e-30)


def intrusion(walls: np.ndarray, x: Array, margin: float) -> Array:
    """Negative where x is more than `margin` from the walls. It levels off before the middle of a corridor, where
    the distance has a kink that a barrier would push plans onto."""
    room = LEVEL - wall_distance(walls, x)
    beyond = jnp.where(room > LEVEL, room - LEVEL / 2, jnp.where(room > 0, room**2 / (2 * LEVEL), 0.0))
    return beyond - (LEVEL - margin) ** 2 / (2 * LEVEL)


def clear_of_walls(walls: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For each plan (M, T + 1, 2), whether the straight lines between its states keep `CLEAR` of every wall."""
    padded, clear = np.pad(walls, 1), np.isfinite(states).all(axis=(1, 2))
    for index in np.flatnonzero(clear):
        path = states[index]
        count = int(min(np.abs(np.diff(path, axis=0)).max() / CLEAR, 1000)) + 2
        corners = CLEAR * (2 * np.array([*np.ndindex(2, 2)]) - 1)
        points = np.linspace(path[:-1], path[1:], count).reshape(-1, 1, 2) + corners
        cells = np.clip(np.round(points) + 1, 0, np.array(padded.shape) - 1).astype(int)
        clear[index] = not padded[cells[..., 0], cells[..., 1]].any()
    return clear


def grid_distances(walls: np.ndarray, goal: Any) -> np.ndarray:
    """The fewest moves from each cell to that of the `goal`; infinite where there is no way."""
    distances, first = np.full(walls.shape, np.inf), tuple(np.round(goal).astype(int))
    distances[first], queue = 0, deque([first])
    while queue:
        row, column = queue.popleft()
        for cell in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            within = 0 <= cell[0] < walls.shape[0] and 0 <= cell[1] < walls.shape[1]
            if within and not walls[cell] and distances[cell] == np.inf:
                distances[cell] = distances[row, column] + 1
                queue.append(cell)
    return distances
