"""Inverse dynamics, by Newton and Euler's recursion (Luh, Walker and Paul, 1980).

Each joint that moves has a frame, which holds all that moves with it. Where the angles are zero, every such frame has
the root's axes. So a joint's own turn is all that parts it from its parent's, and a kernel drops most of that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist.arms.inertias import NOTHING, Inertia
from sbto_dist.arms.robot import Robot
from sbto_dist.physics.frames import CROSS, Joint

ROUNDED = 1e-9
"""What a file's right angles leave of a zero."""


class Burden(NamedTuple):
    """All that the torques depend on besides the motion. It is data."""

    gravity: Any
    loads: tuple[Inertia, ...]
    """For each grip, in the frame of its joint."""


class _Jointed(NamedTuple):
    parent: int
    """Its joint; -1 for the root."""
    offset: np.ndarray
    axis: np.ndarray
    slides: bool


class InverseDynamics:
    def __init__(self, robot: Robot, inertias: Sequence[Inertia]) -> None:
        self._robot, self._data = robot, robot.posed(np.zeros(len(robot.joints)))
        model, anchors, driven = robot.model, self._data.xanchor, np.count_nonzero(robot.gears, axis=1)
        chains = [
            [-1, *(int(j) for j in robot.shapes.chain(body) if driven[j])] for body in range(model.nbody)
        ]
        self._joint_of, self._segments = [chain[-1] for chain in chains], dict[int, _Jointed]()
        for joint in np.flatnonzero(driven).tolist():
            parent = (chain := chains[model.jnt_bodyid[joint]])[chain.index(joint) - 1]
            offset = _snapped(anchors[joint] - anchors[parent] * (parent >= 0))
            axis = _snapped(self._data.xaxis[joint])
            self._segments[joint] = _Jointed(
                parent, offset, axis, model.jnt_type[joint] == Joint.mjJNT_SLIDE.value
            )
        self._inertias = dict.fromkeys(self._segments, NOTHING)
        for body, joint in enumerate(self._joint_of):
            if joint >= 0:
                self._inertias[joint] = self._inertias[joint].plus(self._at_its_joint(body, inertias[body]))

    def burden(self, loads: Sequence[Inertia], base: np.ndarray) -> Burden:
        """From the loads in their bodies' frames, and the placing (4, 4) of the root."""
        own = map(self._at_its_joint, (grip.body for grip in self._robot.grips), loads)
        return Burden(self._robot.model.opt.gravity @ base[:3, :3], tuple(own))

    def __call__(self, motion: Array, burden: Burden) -> Array:
        """The joints' torques, from their angles, speeds and accelerations (3, n)."""
        angles, speeds, accelerations = motion @ self._robot.gears.T
        inertias, frames = dict(self._inertias), {-1: (np.zeros(3), np.zeros(3), -burden.gravity)}
        for grip, load in zip(self._robot.grips, burden.loads, strict=True):
            inertias[self._joint_of[grip.body]] = load.plus(inertias[self._joint_of[grip.body]])
        placed, wrenches = {}, {-1: (np.zeros(3), np.zeros(3))}
        for joint, (parent, offset, axis, slides) in self._segments.items():
            along, angle = np.outer(axis, axis), angles[joint]
            turn = (
                np.eye(3)
                if slides
                else along + jnp.cos(angle) * (np.eye(3) - along) + jnp.sin(angle) * (CROSS @ axis)
            )
            offset = offset + angle * axis if slides else offset
            spin, spin_rate, push = frames[parent]
            push = (push + _cross(spin_rate, offset) + _cross(spin, _cross(spin, offset))) @ turn
            spin, spin_rate, own = spin @ turn, spin_rate @ turn, speeds[joint] * axis
            change = accelerations[joint] * axis + (1 + slides) * _cross(spin, own)
            frames[joint] = (
                (spin, spin_rate, push + change) if slides else (spin + own, spin_rate + change, push)
            )
            (spin, spin_rate, push), (mass, moment, tensor) = frames[joint], inertias[joint]
            force = mass * push + _cross(spin_rate, moment) + _cross(spin, _cross(spin, moment))
            wrenches[joint] = force, tensor @ spin_rate + _cross(spin, tensor @ spin) + _cross(moment, push)
            placed[joint] = offset, turn
        torques = [*(self._robot.model.dof_armature * accelerations)]
        for joint, (parent, _, axis, slides) in reversed(self._segments.items()):
            (force, torque), (offset, turn) = wrenches[joint], placed[joint]
            torques[joint] += axis @ (force if slides else torque)
            force, (pull, twist) = turn @ force, wrenches[parent]
            wrenches[parent] = pull + force, twist + turn @ torque + _cross(offset, force)
        return jnp.stack(torques) @ self._robot.gears

    def _at_its_joint(self, body: int, inertia: Inertia) -> Inertia:
        data, joint = self._data, self._joint_of[body]
        return inertia.moved(data.xpos[body] - data.xanchor[joint], _snapped(data.xmat[body].reshape(3, 3)))


def _cross(a: Any, b: Any) -> Any:
    """As products of small matrices, which are far quicker to trace."""
    return (CROSS @ a) @ b


def _snapped(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values - values.round()) < ROUNDED, values.round(), values)
