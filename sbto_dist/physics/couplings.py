"""Joints that follow others: a URDF's mimics, and an MJCF's linear joint equalities."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError


class Gearing(NamedTuple):
    """A model's `qpos`, from some of its entries."""

    own: np.ndarray
    """Their places in it."""
    gears: np.ndarray
    offsets: np.ndarray

    def qpos(self, positions: Any) -> Any:
        return positions @ self.gears.T + self.offsets

    def holding(self, held: dict[int, float]) -> "Gearing":
        """With those of these numbers, among its own, at fixed positions."""
        kept = np.delete(np.arange(len(self.own)), [*held])
        offsets = self.offsets + self.gears[:, [*held]] @ np.array([*held.values()])
        return Gearing(self.own[kept], self.gears[:, kept], offsets)


def gearing_of(model: mujoco.MjModel, origin: str) -> Gearing:
    """From the entries that follow no other."""
    direct, offsets, followers = np.eye(model.nq), np.zeros(model.nq), list[int]()
    for index in np.flatnonzero((model.eq_type == mujoco.mjtEq.mjEQ_JOINT.value) & model.eq_active0):
        (offset, gear, *higher), leader = model.eq_data[index, :5], model.eq_obj2id[index]
        if leader >= 0 and not any(higher):
            own, leader = model.jnt_qposadr[[model.eq_obj1id[index], leader]]
            direct[own], offsets[own] = gear * np.eye(model.nq)[leader], model.qpos0[own] + offset
            offsets[own] -= gear * model.qpos0[leader]
            followers.append(own)
    gears, total = direct, offsets
    for _ in followers:
        gears, total = direct @ gears, direct @ total + offsets
    if (circular := gears[:, followers].any(axis=1)).any():
        name = model.joint(model.jnt_qposadr.tolist().index(circular.argmax())).name
        raise ProblemError(f"{origin}: joint {name!r} mimics one that does not move by itself")
    own = np.delete(np.arange(model.nq), followers)
    return Gearing(own, gears[:, own], total)
