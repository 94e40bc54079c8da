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
    def queries(self) -> Any:
        """(M, 0), but for `PosedPlans`."""
        return self.parameters[:, :0]

    @property
    def constants(self) -> Any:
        return namespace(self.states).concatenate([self.parameters, self.queries], axis=1)

    @property
    def seen(self) -> np.ndarray:
        """What the problem's functions get as x: each state, followed by the parameters and the query."""
        return followed_by(self.states, self.constants)

    def posed(self, queries: Any) -> Any:
        """As plans of a family, for one query or for one each. An empty query leaves them as they are."""
        shape = len(self.states), queries.shape[-1]
        return PosedPlans(*self[:3], namespace(queries).broadcast_to(queries, shape)) if shape[1] else self

    def resampled(self, horizon: int, used: Any = None) -> "Plans":
        """With this many steps, which span the first `used` (M,) of each plan's own; by default all."""
        used = np.broadcast_to(self.controls.shape[1] if used is None else used, len(self.states))[:, None]
        places, rows = np.linspace(0, 1, horizon + 1) * used, np.arange(len(used))[:, None]
        before = np.minimum(places.astype(int), used - 1)
        share = (places - before)[..., None]
        states = (1 - share) * self.states[rows, before] + share * self.states[rows, before + 1]
        middles = ((places[:, :-1] + places[:, 1:]) / 2).astype(int)
        # A step that spans several takes the mean of their controls, which moves a state about as far as they did.
        sums = np.cumsum(np.pad(self.controls, ((0, 0), (1, 0), (0, 0))), axis=1)
        means = (
            np.diff(sums[rows, before] + share * self.controls[rows, before], axis=1)
            * horizon
            / used[..., None]
        )
        controls = np.where(used[..., None] > horizon, means, self.controls[rows, middles])
        return self._replace(states=states, controls=controls)


class PosedPlans(NamedTuple):
    """A family's `Plans`. Those of a result have three fields, which programs unpack."""

    states: Any
    controls: Any
    parameters: Any
    queries: Any

    constants, seen, posed, resampled = Plans.constants, Plans.seen, Plans.posed, Plans.resampled  # type: ignore[misc]


def followed_by(states: Any, constants: Any) -> Any:
    xp = namespace(states)
    return xp.concatenate([states, xp.repeat(constants[:, None], states.shape[1], 1)], axis=2)


def query_in(seen: Any, size: int) -> Any:
    """For code that has only what a problem's functions are given, which ends with the query."""
    return seen[..., seen.shape[-1] - size :]


def namespace(array: Any) -> Any:
    """NumPy, or for a traced array JAX's. An exported planner runs the same conversions as one in Python."""
    return jax.numpy if isinstance(array, jax.core.Tracer) else np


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
