"""MuJoCo's own engine, for batches of rollouts on threads, and as a JAX function with slopes by differences."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from mujoco.batch import Batch, SimulationError

from sbto_dist.lanes.callbacks import on_host
from sbto_dist.physics.changes import Changes
from sbto_dist.physics.models import state_size
from sbto_dist.settings import threads

STATE = sum(getattr(mujoco.mjtState, f"mjSTATE_{part}").value for part in ("QPOS", "QVEL", "ACT"))
REMEMBERING = mujoco.mjtEnableBit.mjENBL_SLEEP.value | mujoco.mjtEnableBit.mjENBL_IPC.value
"""With these, or with a plugin, each rollout needs an `MjData` of its own."""
DIFFERENCE = 1e-7
MOST_RECORDS = 2**22
"""Numbers, in one call of MuJoCo."""

_lock = threading.Lock()


class NativeEngine:
    """A rollout is what `mj_step` gives from a new `MjData`, to the last bit. One that diverges is NaN throughout.

    With `changes`, each start is followed by their values.
    """

    def __init__(self, model: mujoco.MjModel, changes: Changes | None = None) -> None:
        self.model, self.changes, self._size = model, changes, state_size(model)
        self._persistent = bool(model.opt.enableflags & REMEMBERING or model.nplugin)
        self._batch: Batch | None = None
        self._values = np.zeros((0, 0))
        """Those that each simulation of the batch has now."""

    def varying(self, changes: Changes) -> "NativeEngine":
        return NativeEngine(self.model, changes)

    def path(self, state: Array, controls: Array, hold: int) -> Array:
        """`play` for one sample, in JAX."""
        return _path(self, hold, state, controls.astype(state.dtype))

    def play(self, starts: np.ndarray, controls: np.ndarray, hold: int) -> np.ndarray:
        """From (B, n), the states (B, K, n) after each of the controls (B, K, m) has been held for `hold` steps."""
        steps = controls.shape[1] * hold
        room = 32 if self._persistent else int(np.clip(MOST_RECORDS // (steps * self._size), 32, 4096))
        states = np.full((*controls.shape[:2], self._size), np.nan)
        sound = np.flatnonzero(np.isfinite(starts).all(axis=1) & np.isfinite(controls).all(axis=(1, 2)))
        with _lock, _quietly():
            for first in range(0, len(sound), room):
                rows = sound[first : first + room]
                substeps = self._rollouts(starts[rows], controls[rows].repeat(hold, 1))
                states[rows] = substeps[:, hold - 1 :: hold]
        return states

    def slopes(self, states: np.ndarray, controls: np.ndarray, hold: int) -> np.ndarray:
        """(B, n, n + m): of the state after one control, by the state and the control."""
        points, values = np.hstack([states[:, : self._size], controls]), states[:, self._size :]
        # A step past a control's range would be clamped.
        middle = np.append(np.zeros(self._size), self.model.actuator_ctrlrange.mean(axis=1))
        steps = DIFFERENCE * np.where(points > middle, -1, 1) * np.maximum(np.abs(points), 1)
        probes = np.concatenate(points[:, None] + steps[:, None] * np.eye(len(middle) + 1, len(middle), -1))
        starts = np.hstack([probes[:, : self._size], values.repeat(len(middle) + 1, 0)])
        ends = self.play(starts, probes[:, None, self._size :], hold).reshape(len(points), -1, self._size)
        return ((ends[:, 1:] - ends[:, :1]) / steps[:, :, None]).swapaxes(1, 2)

    def _rollouts(self, starts: np.ndarray, controls: np.ndarray) -> np.ndarray:
        starts, values = np.hsplit(starts, [self._size])
        if self._batch is None or self._batch.nsim < len(starts):
            self._batch = Batch(self.model, len(starts), threads(), self._persistent)
            self._values = np.full_like(values, np.nan)
        batch, ids, model = self._batch, np.arange(len(starts)), self.model
        refused = self._change(batch, values)
        batch.reset(ids, stage=mujoco.mjtStage.mjSTAGE_NONE.value)
        parts = np.hsplit(starts, [model.nq, model.nq + model.nv])
        for name, part in zip(("qpos", "qvel", "act"), parts, strict=True):
            batch.bind(name)[ids] = part
        states = np.empty((*controls.shape[:2], self._size))
        with suppress(SimulationError):
            batch.rollout(controls.shape[1], controls, record=[STATE], ids=ids, out={STATE: states})
        states[(batch.status[ids] != 0) | batch.warning[ids].reshape(len(ids), -1).any(axis=1)] = np.nan
        states[refused] = np.nan
        return states

    def _change(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """Give the first simulations these values. Returns those for which MuJoCo refuses them."""
        new = np.flatnonzero((values != self._values[: len(values)]).any(axis=1))
        if not (self.changes and len(new)):
            return new
        for name, array in self.changes.arrays(self.model, values[new]).items():
            batch.expand(name)[new] = array
        with suppress(SimulationError):
            batch.set_const(new)
        refused = batch.status[new] != 0
        self._values[new] = np.where(refused[:, None], np.nan, values[new])
        return new[refused]


@contextmanager
def _quietly() -> Iterator[None]:
    """MuJoCo would print each divergence, and write it to a file in the working folder."""
    earlier = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(earlier)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _path(engine: NativeEngine, hold: int, state: Array, controls: Array) -> Array:
    return on_host(
        partial(engine.play, hold=hold), (len(controls), state_size(engine.model)), state, controls
    )


@_path.defjvp
def _path_tangents(engine: NativeEngine, hold: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The values of any changes count as constants."""
    (state, controls), states, n = primals, _path(engine, hold, *primals), state_size(engine.model)
    starts = jnp.hstack([jnp.vstack([state[:n], states[:-1]]), jnp.tile(state[n:], (len(controls), 1))])
    before, shape = jax.lax.stop_gradient((starts, controls)), (n, n + controls.shape[1])
    slopes = jax.vmap(partial(on_host, partial(engine.slopes, hold=hold), shape))(*before)

    def advance(tangent: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] @ jnp.concatenate([tangent, step[1]]),) * 2

    return states, jax.lax.scan(advance, tangents[0][:n], (slopes, tangents[1]))[1]
