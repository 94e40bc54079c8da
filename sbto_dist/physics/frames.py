"""Forward kinematics in JAX. The model's numbers are constants, so a kernel drops their zeros and ones."""

from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

from sbto_dist.collision.geoms import Placing

Joint = mujoco.mjtJoint
CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 1, 0)
"""`CROSS @ a` is the matrix of the cross product by a."""


class Frames:
    """The poses of a model's parts at one `qpos`. Each body is placed once, and only if it is needed."""

    def __init__(self, model: mujoco.MjModel, qpos: Any) -> None:
        self._model, self._qpos = model, qpos
        self._bodies = {0: Placing(np.zeros(3), np.eye(3))}
        self._before: dict[int, Placing] = {}

    def of(self, kind: str, index: int) -> Placing:
        """`kind` is "body", "site" or "geom"."""
        if kind == "body":
            return self._body(index)
        owners, positions, turns = (getattr(self._model, f"{kind}_{of}") for of in ("bodyid", "pos", "quat"))
        return self._body(int(owners[index])).then(positions[index], turns[index])

    def twist(self, joint: int) -> Any:
        """For a unit of a hinge or a slide: the velocity of the point at the origin, and then the angular one."""
        model = self._model
        self._body(int(model.jnt_bodyid[joint]))
        position, rotation = self._before[joint]
        axis = rotation @ model.jnt_axis[joint]
        if model.jnt_type[joint] == Joint.mjJNT_SLIDE.value:
            return jnp.append(axis, np.zeros(3))
        return jnp.append(jnp.cross(position + rotation @ model.jnt_pos[joint], axis), axis)

    def _body(self, index: int) -> Placing:
        model = self._model
        if index not in self._bodies:
            parent = self._body(int(model.body_parentid[index]))
            pose = parent.then(model.body_pos[index], model.body_quat[index])
            for joint in range(model.body_jntadr[index], model.body_jntadr[index] + model.body_jntnum[index]):
                self._before[joint], pose = pose, self._moved(pose, joint)
            self._bodies[index] = pose
        return self._bodies[index]

    def _moved(self, pose: Placing, joint: int) -> Placing:
        model, qpos = self._model, self._qpos
        kind, first, axis = Joint(int(model.jnt_type[joint])), model.jnt_qposadr[joint], model.jnt_axis[joint]
        if kind == Joint.mjJNT_FREE:
            return Placing(qpos[first : first + 3], _matrix(qpos[first + 3 : first + 7]))
        offset = qpos[first] - model.qpos0[first]
        if kind == Joint.mjJNT_SLIDE:
            return Placing(pose.position + pose.rotation @ axis * offset, pose.rotation)
        if kind == Joint.mjJNT_BALL:
            turn = _matrix(qpos[first : first + 4])
        else:
            along = np.outer(axis, axis)
            turn = along + jnp.cos(offset) * (np.eye(3) - along) + jnp.sin(offset) * (CROSS @ axis)
        rotation, anchor = pose.rotation @ turn, model.jnt_pos[joint]
        position = pose.position + (pose.rotation - rotation) @ anchor if anchor.any() else pose.position
        return Placing(position, rotation)


def _matrix(quaternion: Any) -> Any:
    """It need not be of unit length."""
    cross = CROSS @ quaternion[1:]
    return np.eye(3) + 2 / (quaternion @ quaternion) * (quaternion[0] * cross + cross @ cross)
