"""Trajectories in the user's own variables."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Plans(NamedTuple):
    states: Any
    """(M, T + 1, n)."""
    controls: Any
    """(M, T, m)."""
    parameters: Any
    """(M, p)."""

    @property
    def seen(self) -> np.ndarray:
        """What the problem's functions get as x: each state, followed by the parameters."""
        return np.concatenate(
            [self.states, np.repeat(self.parameters[:, None], self.states.shape[1], 1)], axis=2
        )


def take(tree: Any, rows: Any) -> Any:
    """Some of the samples of a pytree whose leaves have the samples first."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: Any, values: Any) -> Any:
    """A copy of the pytree, with other samples in these rows."""

    def one(leaf: np.ndarray, new: np.ndarray) -> np.ndarray:
        leaf = np.array(leaf)
        leaf[rows] = new
        return leaf

    return jax.tree.map(one, tree, values)
