"""MJX's smooth stages, with an explicit force on each constraint row in place of its solver.

For a row with Jacobian J, gap g and MuJoCo's weight w, over a step h:

    v = J (qvel + h a)        f = -w (stiffness (g + h v) + damping v) / h

where a is the acceleration without constraints. f is cut off at zero except on equality rows.
This is the contact law of ComFree (Borse et al., 2026). It has no iteration, so reverse mode goes
straight through it. By default a contact keeps only the normal part of J a.
"""

import contextlib
import copy
import io
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.scipy.linalg import cho_factor, cho_solve

from sbto_dist.errors import ProblemError
from sbto_dist.physics.passive import add_polynomials, fold_actuators

# MJX prints a line for each optional backend that it does not find.
with contextlib.redirect_stdout(io.StringIO()):
    from mujoco import mjx

LOOKAHEAD = 0.05
"""A contact is a row from this distance on, so that its force can act in the step that would close the gap."""


@dataclass(frozen=True)
class Contact:
    """Too high, and the simulation diverges."""

    stiffness: float = 2.5
    damping: float = 0.005
    """In seconds. The stiffness damps too, by its value times the step; a negative damping takes from that."""
    joint_stiffness: float = 2.5
    """Of joint limits and equalities."""
    joint_damping: float = 0.005
    slip_prediction: float = 0.0
    """The share of the tangential part of J a to keep. Light feet grip better, but a body at rest may splay."""


class Step:
    """`(state, control) -> state`, where a state is qpos, qvel and act end to end.

    It computes in float32 if given float32, and in float64 if given that.
    """

    def __init__(self, model: mujoco.MjModel, contact: Contact) -> None:
        self.model, self.contact = model, contact
        self._traced = cache(self._trace)

    def __call__(self, state: Array, control: Array) -> Array:
        state = jnp.asarray(state)
        return self._traced(state.dtype)(state, jnp.asarray(control, state.dtype))[0]

    def _trace(self, dtype: np.dtype) -> Any:
        """Tracing MJX takes seconds and follows the global precision, so it is done once for each."""
        model = copy.copy(self.model)
        model.geom_margin[:] = LOOKAHEAD
        fold_actuators(model)
        arguments = [
            jax.ShapeDtypeStruct((size,), dtype) for size in (model.nq + model.nv + model.na, model.nu)
        ]
        with jax.enable_x64(bool(dtype == np.float64)):
            try:
                with jax.ensure_compile_time_eval():
                    constants = mjx.put_model(model, impl="jax")
                return jax.jit(
                    jaxpr_as_fun(
                        jax.make_jaxpr(partial(_advance, model, constants, self.contact))(*arguments)
                    )
                )
            except NotImplementedError as error:
                raise ProblemError(f"the model uses a feature that MJX lacks: {error}") from None


def _advance(source: mujoco.MjModel, model: Any, contact: Contact, state: Array, control: Array) -> Array:
    """`model` is MJX's form of `source`."""
    qpos, qvel, act = jnp.split(state, [model.nq, model.nq + model.nv])
    data = mjx.make_data(model, impl="jax").replace(qpos=qpos, qvel=qvel, act=act, ctrl=control)
    model, data = add_polynomials(source, model, mjx.fwd_velocity(model, mjx.fwd_position(model, data)))
    data = mjx.fwd_acceleration(model, mjx.fwd_actuation(model, data))
    if source.opt.disableflags & mjx.DisableBit.DAMPER:
        # MJX's Euler step would still damp.
        model = model.replace(dof_damping=jnp.zeros_like(model.dof_damping))
    # MJX keeps the constraint rows in a private field, and zeroes the Jacobian of inactive ones.
    rows, h = data._impl, model.opt.timestep
    # The integrator takes joint damping implicitly, so the prediction does too.
    implicit = not model.opt.disableflags & mjx.DisableBit.EULERDAMP
    inertia = cho_factor(mjx.full_m(model, data) + implicit * h * jnp.diag(model.dof_damping))
    place, gap = np.arange(len(rows.efc_pos)), rows.efc_pos
    gained = h * rows.efc_J @ cho_solve(inertia, data.qfrc_smooth)
    normal = (gained + gained[_opposite_edges(rows)]) / 2
    speed = rows.efc_J @ data.qvel + normal + contact.slip_prediction * (gained - normal)
    joint = place < rows.ne + rows.nl
    stiffness = jnp.where(joint, contact.joint_stiffness, contact.stiffness)
    damping = jnp.where(joint, contact.joint_damping, contact.damping)
    force = -rows.efc_D * (stiffness * (gap + h * speed) + damping * speed) / h
    push = jnp.where((place < rows.ne) | (force > 0), force, 0.0) @ rows.efc_J
    qacc = cho_solve(inertia, data.qfrc_smooth + push)
    data = data.replace(qfrc_constraint=push, qacc=qacc)
    if model.opt.integrator == mjx.IntegratorType.EULER:
        data = mjx.euler(model, data)
    else:
        data = mjx.implicit(_without_saturated(model, data), data)
    return jnp.concatenate([data.qpos, data.qvel, data.act])


def _without_saturated(model: Any, data: Any) -> Any:
    """A force at its limit does not change with velocity. MuJoCo's implicit step knows that, and MJX's not."""
    if not model.actuator_forcelimited.any():
        return model
    low, high = model.actuator_forcerange.T
    held = model.actuator_forcelimited & ((data.actuator_force <= low) | (data.actuator_force >= high))
    return model.replace(
        actuator_gainprm=jnp.where(held[:, None], 0, model.actuator_gainprm),
        actuator_biasprm=jnp.where(held[:, None], 0, model.actuator_biasprm),
    )


def _opposite_edges(rows: Any) -> np.ndarray:
    """For each edge of a friction pyramid, the one across from it; any other row is its own."""
    opposite = np.arange(len(rows.efc_pos))
    for first, dimension in zip(rows.contact.efc_address, rows.contact.dim, strict=True):
        edges = np.arange(2 * (dimension - 1))
        opposite[first + edges] = first + (edges ^ 1)
    return opposite
