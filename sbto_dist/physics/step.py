"""A MuJoCo step in JAX, for the kernels: MJX's smooth stages, with a law of ours in place of its solver."""

import copy
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from sbto_dist.collision.geoms import Geom
from sbto_dist.errors import ProblemError
from sbto_dist.physics.changes import INERTIAL, Changes
from sbto_dist.physics.contact import ClosedForm, Convex, solve
from sbto_dist.physics.derived import derived_constants, with_derived
from sbto_dist.physics.mjx import mjx
from sbto_dist.physics.models import model_digest
from sbto_dist.physics.passive import SCALAR_JOINTS, add_polynomials, fold_actuators

ContactLaw = ClosedForm | Convex
Integrator, Enable = mujoco.mjtIntegrator, mujoco.mjtEnableBit
NO_EFFECT = sum(bit.value for bit in (Enable.mjENBL_ENERGY, Enable.mjENBL_FWDINV, Enable.mjENBL_INVDISCRETE))
"""Flags that change only what MuJoCo reports."""
SOLVER_FLAGS = Enable.mjENBL_DIAGEXACT.value | Enable.mjENBL_SPECULATIVE.value


class MjxStep:
    """`(state, control) -> state`, where a state is qpos, qvel and act end to end.

    It computes in float32 if given float32, and in float64 if given that. With `changes`, it also takes their values,
    and what is `derived` from those.
    """

    def __init__(self, model: mujoco.MjModel, law: ContactLaw, changes: Changes | None = None) -> None:
        _require_support(model)
        self.model, self.law, self.changes = model, law, changes
        self._inertial = bool(changes and {*changes.fields} & {*INERTIAL})
        if self._inertial and np.any(model.actuator_gaintype == mujoco.mjtGain.mjGAIN_MUSCLE.value):
            raise ProblemError(
                "a muscle's strength follows from the inertias, so the kernels cannot change those"
            )
        self._traced = cache(self._trace)

    def __call__(self, state: Array, control: Array, *changed: Array) -> Array:
        state = jnp.asarray(state)
        return self._call(
            self._step, state, *(jnp.asarray(part, state.dtype) for part in (control, *changed))
        )

    def derived(self, values: Array) -> Array:
        """The constants that follow from these values of the changes."""
        return self._call(self._derive, values) if self._inertial else values[:0]

    def varying(self, changes: Changes) -> "MjxStep":
        return MjxStep(self.model, self.law, changes)

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """Equal for equal steps, in any process."""
        return model_digest(self.model), self.law, self.changes

    def _call(self, method: Callable[..., Array], *arrays: Array) -> Array:
        return self._traced(method, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))(*arrays)[0]

    def _trace(self, method: Callable[..., Array], *arguments: jax.ShapeDtypeStruct) -> Any:
        """Tracing MJX takes seconds and follows the global precision, so it is done once for each."""
        source = for_mjx(self.model, self.law)
        if self.changes and "dof_frictionloss" in self.changes.fields:
            # MJX has a row only where there is a loss now.
            source.dof_frictionloss[:] = 1.0
        with jax.enable_x64(bool(arguments[0].dtype == np.float64)):
            try:
                with jax.ensure_compile_time_eval():
                    constants = mjx.put_model(source, impl="jax")
                return jax.jit(jaxpr_as_fun(jax.make_jaxpr(partial(method, source, constants))(*arguments)))
            except NotImplementedError as error:
                raise ProblemError(f"the model uses a feature that MJX lacks: {error}") from None

    def _step(
        self, source: mujoco.MjModel, model: Any, state: Array, control: Array, *changed: Array
    ) -> Array:
        if changed:
            model = self._changed(source, model, changed[0])
            model = with_derived(model, changed[1]) if self._inertial else model
        return _advance(source, model, self.law, self.model.opt.integrator, state, control)

    def _derive(self, source: mujoco.MjModel, model: Any, values: Array) -> Array:
        return derived_constants(source, self._changed(source, model, values))

    def _changed(self, source: mujoco.MjModel, model: Any, values: Array) -> Any:
        """Each field is treated as `for_mjx` treats the model's own."""
        assert self.changes is not None
        arrays = self.changes.arrays(source, values)
        for name in arrays:
            if name in ("dof_damping", "dof_armature"):
                arrays[name] += (getattr(source, name) - getattr(self.model, name)).astype(values.dtype)
            elif name in ("geom_friction", "pair_friction"):
                arrays[name] = jnp.maximum(arrays[name], mujoco.mjMINMU)
        return model.replace(**arrays)


def _require_support(model: mujoco.MjModel) -> None:
    colliding = (model.geom_contype | model.geom_conaffinity) > 0
    features = {
        "the discrete integrator": model.opt.integrator == Integrator.mjINT_DISCRETE,
        "an actuator with several inputs": np.any(model.actuator_ctrlnum != 1),
        "a colliding height field": np.any(colliding & (model.geom_type == Geom.mjGEOM_HFIELD.value)),
        "flex bodies": model.nflex > 0,
        "plugins": model.nplugin > 0,
    }
    if used := [name for name, present in features.items() if present]:
        raise ProblemError(f"the model uses {', '.join(used)}, which the kernels lack")


def for_mjx(source: mujoco.MjModel, law: ContactLaw) -> mujoco.MjModel:
    """Without what concerns only MuJoCo's solver and sensors, some of which MJX would refuse."""
    model = copy.copy(source)
    option = model.opt
    # A dense mass matrix flattens to fewer operations than MJX's sparse routines do.
    option.jacobian, option.solver = mujoco.mjtJacobian.mjJAC_DENSE, mujoco.mjtSolver.mjSOL_NEWTON
    option.cone = mujoco.mjtCone.mjCONE_PYRAMIDAL
    option.enableflags &= ~(NO_EFFECT | SOLVER_FLAGS)
    model.sensor_type[:] = mujoco.mjtSensor.mjSENS_CLOCK.value
    if option.integrator in (Integrator.mjINT_RK4, Integrator.mjINT_IMPLICIT):
        # They are built from plain Euler steps.
        option.integrator = Integrator.mjINT_EULER
        option.disableflags |= mujoco.mjtDisableBit.mjDSBL_EULERDAMP.value
    for friction in (model.geom_friction, model.pair_friction):
        # MuJoCo raises it so at each contact, and MJX does not.
        friction[:] = np.maximum(friction, mujoco.mjMINMU)
    if law.lookahead:
        model.geom_margin[:] = model.pair_margin[:] = law.lookahead
    fold_actuators(model)
    return model


def _advance(
    source: mujoco.MjModel, model: Any, law: ContactLaw, integrator: int, state: Array, control: Array
) -> Array:
    """`model` is MJX's form of `source`."""
    qpos, qvel, act = jnp.split(state, [model.nq, model.nq + model.nv])
    start = mjx.make_data(model, impl="jax").replace(qpos=qpos, qvel=qvel, act=act, ctrl=control)
    if integrator == Integrator.mjINT_RK4:
        data = _runge_kutta(source, model, law, start)
        return jnp.concatenate([data.qpos, data.qvel, data.act])
    placed = mjx.fwd_position(model, start)
    sloped, data = _smooth(source, model, placed)
    h, mass = model.opt.timestep, mjx.full_m(model, data)
    implicit = not model.opt.disableflags & (mjx.DisableBit.EULERDAMP | mjx.DisableBit.DAMPER)
    damped = mass + implicit * h * jnp.diag(sloped.dof_damping)
    data = data.replace(qfrc_constraint=law.force(data, mass, damped, h))
    force = data.qfrc_smooth + data.qfrc_constraint
    if integrator == Integrator.mjINT_IMPLICITFAST:
        data = mjx.implicit(_without_saturated(sloped, data), data.replace(qacc=solve(mass, force)))
    elif integrator == Integrator.mjINT_IMPLICIT:
        slope = jax.jacfwd(lambda v: _smooth(source, model, placed.replace(qvel=v))[1].qfrc_smooth)(qvel)
        data = _euler(model, data, jnp.linalg.solve(mass - h * slope, force))
    else:
        data = _euler(model, data, solve(damped, force))
    return jnp.concatenate([data.qpos, data.qvel, data.act])


def _smooth(source: mujoco.MjModel, model: Any, placed: Any) -> tuple[Any, Any]:
    """The model with each damper's present slope, and the data with all forces but the constraints'."""
    model, data = add_polynomials(source, model, mjx.fwd_velocity(model, placed))
    return model, mjx.fwd_acceleration(model, mjx.fwd_actuation(model, data))


def _euler(model: Any, data: Any, acceleration: Array) -> Any:
    options = model.opt.replace(disableflags=model.opt.disableflags | mjx.DisableBit.EULERDAMP)
    return mjx.euler(model.replace(opt=options), data.replace(qacc=acceleration))


def _runge_kutta(source: mujoco.MjModel, model: Any, law: ContactLaw, start: Any) -> Any:
    h = model.opt.timestep

    def rates(qpos: Array, qvel: Array, act: Array, push: Array | None) -> tuple[Array, ...]:
        placed = mjx.fwd_position(model, start.replace(qpos=qpos, qvel=qvel, act=act))
        _, data = _smooth(source, model, placed)
        mass = mjx.full_m(model, data)
        push = law.force(data, mass, mass, h) if push is None else push
        return solve(mass, data.qfrc_smooth + push), data.act_dot, push, data.actuator_length

    def moved(velocity: Array, act_dot: Array, lengths: Array) -> Any:
        data = start.replace(qvel=velocity, act_dot=act_dot, actuator_length=lengths)
        return _euler(model, data, jnp.zeros_like(velocity))

    traced_once: Callable[..., Any] = jax.jit(rates)
    acceleration, act_dot, push, lengths = traced_once(start.qpos, start.qvel, start.act, None)
    # The closed form is the force for a whole step.
    held, stages = push if isinstance(law, ClosedForm) else None, [(start.qvel, acceleration, act_dot)]
    for share in (0.5, 0.5, 1.0):
        velocity, acceleration, act_dot = (share * rate for rate in stages[-1])
        qvel = start.qvel + h * acceleration
        found = traced_once(moved(velocity, act_dot, lengths).qpos, qvel, start.act + h * act_dot, held)
        stages.append((_rate_of_turn(source, h * velocity, qvel), *found[:2]))
    means = [(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(*stages, strict=True)]
    velocity, acceleration, act_dot = means
    return moved(velocity, act_dot, lengths).replace(qvel=start.qvel + h * acceleration)


def _rate_of_turn(source: mujoco.MjModel, turned: Array, qvel: Array) -> Array:
    """`qvel`, with each angular velocity as the rate of the rotation vector by which its joint has `turned`."""
    for joint in np.flatnonzero(~np.isin(source.jnt_type, SCALAR_JOINTS)):
        first = source.jnt_dofadr[joint] + 3 * (source.jnt_type[joint] == mujoco.mjtJoint.mjJNT_FREE.value)
        own = slice(first, first + 3)
        turn = turned[own]
        across = jnp.cross(turn, qvel[own])
        qvel = qvel.at[own].add(across / 2 + (1 / 12 + turn @ turn / 720) * jnp.cross(turn, across))
    return qvel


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
