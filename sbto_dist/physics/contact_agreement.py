"""The force of each pair of geoms, by the kernels' contact rows and by MuJoCo.

Both get a model whose solids are small spheres, since the two choose different points where faces meet. All else about
a geom stays, known to us or not. Our rows are judged at MuJoCo's acceleration, so no solver need converge.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array

from sbto_dist.collision.geoms import Geom
from sbto_dist.physics.contact import Convex
from sbto_dist.physics.mjx import mjx
from sbto_dist.physics.models import touching_pairs
from sbto_dist.physics.step import ContactLaw, for_mjx

RADIUS = 0.01
"""Small, so that few spheres touch but the pair on trial."""
DEPTHS = (2e-4, 7e-4, 3e-3)
"""Of a pair's overlap. A contact stiffens over its first millimetre, by default."""
SPREAD = 0.1
"""Of the random positions and velocities. At low speed a contact pushes rather than parts."""
CANCELLING = 1e-7
"""A rigid row's force is the difference of two huge terms. One below this share of them has too few digits to judge."""
PLACEMENT = ("qvel", "geom_xpos", "geom_xmat", "subtree_com", "cdof")
"""What the rows take from MuJoCo. The comparison of whole steps has covered it."""
Disable = mujoco.mjtDisableBit
OTHER_WORK = (
    Disable.mjDSBL_LIMIT,
    Disable.mjDSBL_EQUALITY,
    Disable.mjDSBL_FRICTIONLOSS,
    Disable.mjDSBL_SENSOR,
)


def contact_gaps(
    source: mujoco.MjModel, law: ContactLaw, jit: Callable[..., Any]
) -> dict[tuple[int, int], float]:
    """For each pair that may touch, the largest difference in the joints' forces, as a share of the largest force."""
    if not (pairs := touching_pairs(source)):
        return {}
    model, rng = _with_spheres(source, pairs, law), np.random.default_rng(0)
    ours, gaps = jit(partial(_push, mjx.put_model(model, impl="jax"))), dict.fromkeys(pairs, 0.0)
    for pair in pairs:
        for data, theirs in _trials(model, pair, rng):
            found = ours({name: getattr(data, name) for name in PLACEMENT}, data.qacc)
            terms = CANCELLING * np.abs(data.efc_D * data.efc_aref).max(initial=0)
            size = max(np.abs([theirs, data.qfrc_smooth]).max(), terms, 1e-6)
            gap = np.abs(np.asarray(found) - theirs).max() / size
            gaps[pair] = max(gaps[pair], float(np.nan_to_num(gap, nan=np.inf)))
    return gaps


def _with_spheres(source: mujoco.MjModel, pairs: list[tuple[int, int]], law: ContactLaw) -> mujoco.MjModel:
    model = for_mjx(source, Convex())
    solids = [geom for geom in np.unique(pairs) if model.geom_type[geom] != Geom.mjGEOM_PLANE.value]
    model.geom_type[solids], model.geom_dataid[solids] = Geom.mjGEOM_SPHERE.value, -1
    model.geom_size[solids], model.geom_rbound[solids] = (RADIUS, 0, 0), RADIUS
    model.geom_aabb[solids], model.geom_sameframe[solids] = (0, 0, 0, RADIUS, RADIUS, RADIUS), 0
    # The midphase has boxes round the geoms where they were.
    model.opt.disableflags |= sum(bit.value for bit in (*OTHER_WORK, Disable.mjDSBL_MIDPHASE))
    model.opt.noslip_iterations = 0
    if law.lookahead:
        # That law has its own margin in the place of these.
        model.geom_margin[:] = model.pair_margin[:] = model.geom_gap[:] = model.pair_gap[:] = 0
    return model


def _trials(
    model: mujoco.MjModel, pair: tuple[int, int], rng: np.random.Generator
) -> Iterator[tuple[mujoco.MjData, np.ndarray]]:
    """Random states in which one geom is moved to touch the other, and all that contact adds to the joints' forces."""
    still, moved = sorted(pair, key=lambda geom: model.geom_type[geom] != Geom.mjGEOM_PLANE.value)
    if model.geom_type[moved] == Geom.mjGEOM_PLANE.value:
        return
    body, home, flags = model.geom_bodyid[moved], model.geom_pos[moved].copy(), model.opt.disableflags
    reach = max(
        model.geom_margin.max() + model.geom_gap.max(), np.max(model.pair_margin + model.pair_gap, initial=0)
    )
    data = mujoco.MjData(model)
    for depth in (*DEPTHS, *(-reach * rng.random(len(DEPTHS)) if reach else ())):
        mujoco.mj_resetData(model, data)
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), SPREAD)
        data.qvel[:] = SPREAD * rng.normal(size=model.nv)
        mujoco.mj_kinematics(model, data)
        if model.geom_type[still] == Geom.mjGEOM_PLANE.value:
            offset = data.geom_xmat[still].reshape(3, 3) @ [*SPREAD * rng.normal(size=2), RADIUS - depth]
        else:
            offset = (2 * RADIUS - depth) * (way := rng.normal(size=3)) / np.linalg.norm(way)
        model.geom_pos[moved] = (data.geom_xpos[still] + offset - data.xpos[body]) @ data.xmat[body].reshape(
            3, 3
        )
        model.opt.disableflags = flags | Disable.mjDSBL_CONTACT.value
        mujoco.mj_forward(model, data)
        free, model.opt.disableflags = data.qfrc_smooth.copy(), flags
        mujoco.mj_forward(model, data)
        model.geom_pos[moved] = home
        yield data, data.qfrc_constraint + data.qfrc_smooth - free


def _push(model: Any, placement: dict[str, Array], acceleration: Array) -> Array:
    data = mjx.make_data(model, impl="jax")
    data = data.replace(**{name: part.reshape(getattr(data, name).shape) for name, part in placement.items()})
    rows = mjx.make_constraint(model, mjx.collision(model, data))._impl
    return jnp.maximum(rows.efc_D * (rows.efc_aref - rows.efc_J @ acceleration), 0) @ rows.efc_J
