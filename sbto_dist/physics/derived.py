"""The constants that MuJoCo derives from a model's inertias, in JAX, for a model whose inertias are traced.

Each is the mean acceleration that a unit force gives, at `qpos0`: of a body's centre and about it, of a joint, and of a
tendon. They set how soft contacts, limits and equalities are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array

from sbto_dist.physics.contact import solve
from sbto_dist.physics.mjx import mjx

DERIVED = ("body_invweight0", "dof_invweight0", "tendon_invweight0")
SLIDES_ALONE = 2
"""The `body_simple` of a body that only slides. MuJoCo takes the inverse of its mass, and leaves out any armature."""


def derived_constants(source: mujoco.MjModel, model: Any) -> Array:
    """The entries of `DERIVED`, end to end. `model` is MJX's form of `source`, with the changes."""
    data = mjx.fwd_position(model, mjx.make_data(model, impl="jax"))
    mobility = jax.vmap(solve, (None, 0))(mjx.full_m(model, data), jnp.eye(source.nv))

    def along(rows: Array) -> Array:
        return jnp.sum(rows @ mobility * rows, axis=1)

    bodies, joints = [], jnp.diag(mobility)
    for body in range(source.nbody):
        moves = jnp.stack([along(part.T).mean() for part in mjx.jac(model, data, data.xipos[body], body)])
        if source.body_simple[body] == SLIDES_ALONE:
            moves = jnp.array([1, 0]) / model.body_mass[body]
            joints = jnp.where(source.dof_bodyid == body, moves[0], joints)
        bodies.append(moves)
    return jnp.concatenate([*bodies, _averaging(source) @ joints, along(data._impl.ten_J)])


def with_derived(model: Any, constants: Array) -> Any:
    ends = np.cumsum([getattr(model, name).size for name in DERIVED])
    parts = zip(DERIVED, jnp.split(constants, ends[:-1]), strict=True)
    return model.replace(**{name: part.reshape(getattr(model, name).shape) for name, part in parts})


def _averaging(source: mujoco.MjModel) -> np.ndarray:
    """A ball joint's three degrees of freedom share one constant, and so do each three of a free joint's."""
    joints = source.dof_jntid
    groups = 2 * joints + (np.arange(source.nv) - source.jnt_dofadr[joints]) // 3
    same = groups[:, None] == groups
    return same / same.sum(axis=1)
