"""Whether plans are good, judged from their controls alone."""

import jax
import numpy as np

from sbto_dist.tasks import drones, push_t
from sbto_dist.tasks.maze_map import read_map


def clear_of_obstacles(task, states):
    """`task` is the config's section. The AUV's obstacles are constraints, so nothing is left to check."""
    with jax.enable_x64(True):
        if task["name"] == "maze":
            return _clear_of_walls(states, task["map"])
        if task["name"] == "push_t":
            return np.asarray(jax.vmap(jax.vmap(push_t.gaps))(states)).min(axis=(1, 2)) > 0
        if task["name"] == "drones":
            bodies = np.asarray(jax.vmap(jax.vmap(drones.bodies))(states))
            centres = np.asarray(jax.vmap(drones.obstacles)(np.linspace(0, drones.DURATION, states.shape[1])))
            distances = np.linalg.norm(bodies[:, :, :, None] - centres[:, None], axis=4)
            return distances.min(axis=(1, 2, 3)) > drones.RADIUS
    return np.ones(len(states), bool)


def _clear_of_walls(states, rows):
    """Along each step too, and by 2 cm, so that squeezing between two corners does not count."""
    walls = np.argwhere(read_map(rows))
    points = np.concatenate(
        [states[:, :-1] + share * np.diff(states, axis=1) for share in np.arange(8) / 8], axis=1
    )
    return np.array([(np.abs(path[:, None] - walls).max(axis=2) > 0.52).all() for path in points])
