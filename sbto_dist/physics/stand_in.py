"""Whether a kernel can do MuJoCo's work on a model, and which of its contacts that kernel can afford."""

import copy
from collections import Counter
from typing import NamedTuple

import mujoco
import numpy as np

from sbto_dist.collision.geoms import Geom
from sbto_dist.errors import ProblemError
from sbto_dist.physics.agreement import require_agreement
from sbto_dist.physics.contact import Convex
from sbto_dist.physics.models import name_of, touching_pairs
from sbto_dist.physics.step import MjxStep

POINTS = {
    (Geom.mjGEOM_PLANE, Geom.mjGEOM_SPHERE): 1,
    (Geom.mjGEOM_PLANE, Geom.mjGEOM_CAPSULE): 2,
    (Geom.mjGEOM_PLANE, Geom.mjGEOM_ELLIPSOID): 1,
    (Geom.mjGEOM_PLANE, Geom.mjGEOM_CYLINDER): 3,
    (Geom.mjGEOM_PLANE, Geom.mjGEOM_BOX): 4,
    (Geom.mjGEOM_SPHERE, Geom.mjGEOM_SPHERE): 1,
    (Geom.mjGEOM_SPHERE, Geom.mjGEOM_CAPSULE): 1,
    (Geom.mjGEOM_CAPSULE, Geom.mjGEOM_CAPSULE): 1,
}
"""The contact points of the pairs that are cheap. A kernel computes all of them at every step."""
MOST_POINTS = 32
MOST_WORK = {True: 2_000, False: 130_000}
"""Of the cube of the degrees of freedom, times the evaluations in one kernel: with hard constraints, and without."""


class StandIn(NamedTuple):
    step: MjxStep
    partial: bool
    """Whether it lacks contacts, or has other friction cones."""


def stand_in_for(model: mujoco.MjModel, substeps: int, constrained: bool) -> StandIn:
    """With hard constraints, a kernel holds all of a control's substeps and their Jacobian.

    Raises `ProblemError` with what to change, if there is none.
    """
    stages = 4 if model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4 else 1
    if stages * substeps**constrained * max(model.nv, 3) ** 3 > MOST_WORK[constrained]:
        advice = "fix the joints that do not matter" + ", or use Euler in place of RK4" * (stages > 1)
        raise ProblemError(f"its {model.nv} degrees of freedom are too many for a kernel; {advice}")
    kept = pairs = touching_pairs(model)
    if _points(model, kept) > MOST_POINTS:
        # A plan seldom relies on a robot's contacts with itself.
        kept = [pair for pair in pairs if np.ptp(model.body_rootid[model.geom_bodyid[[*pair]]])]
    if _points(model, kept) > MOST_POINTS or (kept != pairs and model.npair):
        raise ProblemError(_too_dear(model, pairs if model.npair else kept))
    step = MjxStep(model if kept == pairs else _with_only(model, kept), Convex())
    require_agreement(step.model, step.law)
    return StandIn(step, kept != pairs or bool(kept and model.opt.cone == mujoco.mjtCone.mjCONE_ELLIPTIC))


def _too_dear(model: mujoco.MjModel, pairs: list[tuple[int, int]]) -> str:
    advice = "set contype and conaffinity to 0 on the geoms that need not collide"
    for pair in pairs:
        if _points(model, [pair]) == np.inf:
            kinds = (
                Geom(int(kind)).name.removeprefix("mjGEOM_").lower() for kind in model.geom_type[[*pair]]
            )
            names = " and ".join(name_of(model, "geom", geom) for geom in pair)
            return f"{names} may touch, as {' and '.join(kinds)}; make them spheres or capsules, or {advice}"
    return f"it has {_points(model, pairs)} points of contact, and a kernel takes {MOST_POINTS}; {advice}"


def _points(model: mujoco.MjModel, pairs: list[tuple[int, int]]) -> float:
    kinds = np.sort(model.geom_type[np.array(pairs, int).reshape(-1, 2)], axis=1).tolist()
    return sum(POINTS.get((Geom(a), Geom(b)), np.inf) for a, b in kinds)


def _with_only(source: mujoco.MjModel, pairs: list[tuple[int, int]]) -> mujoco.MjModel:
    """The geom that is in most of the pairs gets a bit of its own, and so on."""
    model, kinds, affinities = copy.copy(source), *np.zeros((2, source.ngeom), np.uint32)
    for bit in 1 << np.arange(MOST_POINTS, dtype=np.uint32):
        if pairs:
            ((hub, _),) = Counter(geom for pair in pairs for geom in pair).most_common(1)
            kinds[hub] = bit
            affinities[[sum(pair) - hub for pair in pairs if hub in pair]] |= bit
            pairs = [pair for pair in pairs if hub not in pair]
    model.geom_contype[:], model.geom_conaffinity[:] = kinds.view(np.int32), affinities.view(np.int32)
    return model
