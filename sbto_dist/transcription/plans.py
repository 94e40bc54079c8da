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
        parameters = np.repeat(self.parameters[:, None], self.states.shape[1], 1)
        return np.concatenate([self.states, parameters], axis=2)

    def resampled(self, horizon: int, used: Any = None) -> "Plans":
        """With this many steps, which span the first `used` (M,) of each plan's own; by default all."""
        used = np.broadcast_to(self.controls.shape[1] if used is None else used, len(self.states))[:, None]
        places, rows = np.linspace(0, 1, horizon + 1) * used, np.arange(len(used))[:, None]
        before = np.minimum(places.astype(int), used - 1)
        share = (places - before)[..., None]
        states = (1 - share) * self.states[rows, before] + share * self.states[rows, before + 1]
        middles = ((places[:, :-1] + places[:, 1:]) / 2).astype(int)
        return Plans(states, self.controls[rows, middles], self.parameters)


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
