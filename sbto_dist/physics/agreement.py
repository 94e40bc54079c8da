"""Our step against MuJoCo's own, so that a feature which we do not know of is not dropped in silence.

Contacts, limits and equalities are switched off in both, since their law differs by design. What goes into that law
at a contact is compared apart.
"""

import copy
import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.lanes import cache
from sbto_dist.lanes.compiling import QUICK
from sbto_dist.lanes.loop import on_a_gpu
from sbto_dist.physics.contact import ClosedForm
from sbto_dist.physics.contact_agreement import contact_gaps
from sbto_dist.physics.models import model_digest, name_of, state_size
from sbto_dist.physics.passive import SCALAR_JOINTS
from sbto_dist.physics.step import ContactLaw, MjxStep

SPREADS = (0.03, 0.3, 1.0, 3.0) * 4
"""Of the random states, one for each trial."""
STEPS = 4
"""In each trial. MuJoCo keeps its data through them, so whatever it remembers outside the state shows."""
TOLERANCE = 1e-5
"""As a share of the largest change that a step makes, or of the largest force at a contact."""
DIVERGED = 1e4


def require_agreement(model: mujoco.MjModel, law: ContactLaw) -> None:
    """Compiling the step takes a few seconds, so a model that has passed is remembered on disk."""
    if cache.read(key := f"model_{_fingerprint(model, law)[:40]}"):
        return
    smooth = copy.copy(model)
    smooth.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    smooth.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT.value
    # It runs only a few times, so it is not worth optimising.
    options = None if on_a_gpu() else QUICK | {"xla_backend_optimization_level": 0}
    jit = partial(jax.jit, compiler_options=options)
    with jax.enable_x64(True):
        gaps = _gaps(smooth, jit(MjxStep(smooth, ClosedForm())))
        if gaps.max() > TOLERANCE:
            part = f"the simulation of {_owner(model, int(gaps.argmax()))}"
            raise _disagreement(part, f"{100 * gaps.max():.2g}% of a step", _suspects(model))
        contacts = contact_gaps(model, law, jit)
    pair = max(contacts, key=contacts.__getitem__, default=None)
    if pair and contacts[pair] > TOLERANCE:
        part = f"the contact of {' with '.join(name_of(model, 'geom', geom) for geom in pair)}"
        raise _disagreement(part, f"{100 * contacts[pair]:.3g}% of the force", _contact_suspects(model, pair))
    cache.write(key, b"passed")


def _disagreement(part: str, size: str, suspects: Iterator[str]) -> ProblemError:
    causes = list(suspects) or ["a feature that MJX lacks or computes differently"]
    return ProblemError(
        f"{part} differs from MuJoCo's, by {size}, so plans would not hold there. The likely cause is "
        f"{', or '.join(causes[:4])}, which the kernels lack"
    )


def _gaps(model: mujoco.MjModel, step: Callable[..., jax.Array]) -> np.ndarray:
    """The largest relative difference in each entry of the state."""
    gaps = np.zeros(state_size(model))
    for before, control, after in _transitions(model):
        gap = np.abs(np.asarray(step(before, control)) - after) / (np.abs(after - before).max() + 1e-6)
        gaps = np.maximum(gaps, np.nan_to_num(gap, nan=np.inf, posinf=np.inf))
    return gaps


def _transitions(model: mujoco.MjModel) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A state, a control and MuJoCo's next state."""
    rng, data = np.random.default_rng(0), mujoco.MjData(model)
    low, high = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-1.0, 1.0]).T
    for spread in SPREADS:
        mujoco.mj_resetData(model, data)
        mujoco.mj_integratePos(model, data.qpos, rng.normal(size=model.nv), spread / 3)
        data.qvel[:], data.act[:] = spread * rng.normal(size=model.nv), spread / 3 * rng.random(model.na)
        for _ in range(STEPS):
            before, control = np.concatenate([data.qpos, data.qvel, data.act]), rng.uniform(low, high)
            data.ctrl[:] = control
            # A step would print a warning, and write a log file, on an acceleration that has diverged.
            mujoco.mj_forward(model, data)
            if not (np.abs(before).max() < DIVERGED and np.abs(data.qacc).max() < 1e10):
                break
            mujoco.mj_step(model, data)
            yield before, control, np.concatenate([data.qpos, data.qvel, data.act])


def _owner(model: mujoco.MjModel, entry: int) -> str:
    """The joint or actuator to which an entry of the state belongs."""
    if entry < model.nq:
        return name_of(model, "joint", np.flatnonzero(model.jnt_qposadr <= entry)[-1])
    if entry < model.nq + model.nv:
        return name_of(model, "joint", model.dof_jntid[entry - model.nq])
    first, act = model.actuator_actadr, entry - model.nq - model.nv
    return name_of(model, "actuator", np.flatnonzero((first >= 0) & (first <= act))[-1])


def _suspects(model: mujoco.MjModel) -> Iterator[str]:
    """The model's features that are known to be simulated differently, at least in some uses."""
    rotating = ~np.isin(model.jnt_type, SCALAR_JOINTS)
    implicit = model.opt.integrator == mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    free = model.jnt_type == mujoco.mjtJoint.mjJNT_FREE.value
    muscle = model.actuator_gaintype == mujoco.mjtGain.mjGAIN_MUSCLE.value
    disabled = model.opt.disableactuator >> model.actuator_group.clip(0) & 1
    for feature, kind, present in (
        ("the delay of {}", "actuator", model.actuator_delay > 0),
        ("actearly in {}", "actuator", model.actuator_actearly),
        ("the disabled group of {}", "actuator", disabled),
        ("the polynomial stiffness of {}", "joint", rotating & model.jnt_stiffnesspoly.any(axis=1)),
        ("the yield of {}", "tendon", model.tendon_plasticadr >= 0),
        ("the ellipsoid fluid model of {}", "geom", model.geom_fluid[:, 0] > 0),
        ("implicitfast on the free {} (use Euler)", "joint", implicit & free),
        ("implicitfast on the muscle {} (use Euler)", "actuator", implicit & muscle),
        ("implicitfast on {} (use Euler)", "tendon", implicit & np.ones(model.ntendon, bool)),
        ("the armature of {}", "tendon", model.tendon_armature > 0),
    ):
        for index in np.flatnonzero(present)[:1]:
            yield feature.format(name_of(model, kind, index))


def _contact_suspects(model: mujoco.MjModel, pair: tuple[int, int]) -> Iterator[str]:
    for geom in pair:
        for feature in ("surfacevel", "adhesion", "gap"):
            if getattr(model, f"geom_{feature}")[geom].any():
                yield f"the {feature} of {name_of(model, 'geom', geom)}"


def _fingerprint(model: mujoco.MjModel, law: ContactLaw) -> str:
    """Of all that the verdict depends on: the model, the kind of law, the two simulators and this package."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join([f"{model_digest(model)} {type(law)}".encode(), *sources])).hexdigest()
