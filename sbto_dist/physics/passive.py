"""The passive forces that MJX leaves out: an actuator's damping and armature, and polynomial terms.

With coefficients (a, b), a spring adds -(a x^2 + b x^3) to its linear force, and a damper -(a |v| + b v^2) v.
"""

from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np

TO_JOINT = (mujoco.mjtTrn.mjTRN_JOINT.value, mujoco.mjtTrn.mjTRN_JOINTINPARENT.value)
SCALAR_JOINTS = (mujoco.mjtJoint.mjJNT_HINGE.value, mujoco.mjtJoint.mjJNT_SLIDE.value)


def fold_actuators(model: mujoco.MjModel) -> None:
    """Move each actuator's damping and armature onto its joint or tendon, through the square of its gear."""
    for actuator in range(len(model.actuator_trntype)):
        kind, target = model.actuator_trntype[actuator], model.actuator_trnid[actuator, 0]
        if kind in TO_JOINT:
            owner, place = "dof", model.dof_jntid == target
        elif kind == mujoco.mjtTrn.mjTRN_TENDON.value:
            owner, place = "tendon", target
        else:
            continue
        for name in ("damping", "dampingpoly", "armature"):
            own = getattr(model, f"actuator_{name}")
            getattr(model, f"{owner}_{name}")[place] += model.actuator_gear[actuator, 0] ** 2 * own[actuator]
            own[actuator] = 0


def add_polynomials(source: mujoco.MjModel, model: Any, data: Any) -> tuple[Any, Any]:
    """MJX's data with the forces added, and its model with each damper's slope, for the implicit step."""
    force, disabled = data.qfrc_passive, source.opt.disableflags
    if not disabled & mujoco.mjtDisableBit.mjDSBL_DAMPER.value:
        if source.dof_dampingpoly.any():
            drag, slope = _damper(source.dof_dampingpoly, data.qvel)
            force, model = force + drag, model.replace(dof_damping=model.dof_damping + slope)
        if source.tendon_dampingpoly.any():
            drag, slope = _damper(source.tendon_dampingpoly, data._impl.ten_velocity)
            force += drag @ data._impl.ten_J
            model = model.replace(tendon_damping=model.tendon_damping + slope)
    if not disabled & mujoco.mjtDisableBit.mjDSBL_SPRING.value:
        joints = np.isin(source.jnt_type, SCALAR_JOINTS) & source.jnt_stiffnesspoly.any(axis=1)
        if joints.any():
            stretch = (data.qpos - model.qpos_spring)[source.jnt_qposadr[joints]]
            springs = _spring(source.jnt_stiffnesspoly[joints], stretch)
            force = force.at[source.jnt_dofadr[joints]].add(springs)
        if source.tendon_stiffnesspoly.any():
            stretch = data.ten_length - jnp.clip(data.ten_length, *model.tendon_lengthspring.T)
            force += _spring(source.tendon_stiffnesspoly, stretch) @ data._impl.ten_J
    return model, data.replace(qfrc_passive=force)


def _damper(coefficients: np.ndarray, velocity: Any) -> tuple[Any, Any]:
    square, cube = coefficients[:, 0] * jnp.abs(velocity), coefficients[:, 1] * velocity**2
    return -(square + cube) * velocity, 2 * square + 3 * cube


def _spring(coefficients: np.ndarray, stretch: Any) -> Any:
    return -(coefficients[:, 0] + coefficients[:, 1] * stretch) * stretch**2
