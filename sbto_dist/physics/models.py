"""Loading a MuJoCo model, and what it lets collide."""

import copy
import hashlib
import itertools
import os
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

import mujoco
import numpy as np

from sbto_dist.errors import ProblemError
from sbto_dist.formats.urdf import Urdf, is_urdf
from sbto_dist.physics.quiet import no_log_file
from sbto_dist.physics.urdf import model_of

ModelSource: TypeAlias = str | os.PathLike[str] | mujoco.MjModel


def urdf_of(source: ModelSource) -> Urdf | None:
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    return Urdf(path) if path and os.path.isfile(path) and is_urdf(path) else None


@no_log_file()
def load_model(source: ModelSource, kinematic: bool = False) -> mujoco.MjModel:
    """A private copy. If it is only `kinematic`, a URDF needs no masses."""
    if isinstance(source, mujoco.MjModel):
        return copy.copy(source)
    if not (isinstance(source, str | os.PathLike) and os.path.isfile(path := Path(source).expanduser())):
        raise ProblemError(f"{str(source)[:200]} is neither an MJCF file nor a mujoco.MjModel")
    if urdf := urdf_of(path):
        return model_of(urdf, kinematic)
    try:
        binary = path.suffix.lower() == ".mjb"
        return (mujoco.MjModel.from_binary_path if binary else mujoco.MjModel.from_xml_path)(str(path))
    except ValueError as error:
        raise ProblemError(f"MuJoCo cannot load {source}: {str(error).strip()}") from None


def model_digest(model: mujoco.MjModel) -> str:
    """Of the model, and of the versions of what simulates it."""
    saved = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, saved)
    versions = " ".join(map(version, ("mujoco", "mujoco-mjx", "jax")))
    return hashlib.sha256(saved.tobytes() + versions.encode()).hexdigest()


def state_size(model: mujoco.MjModel) -> int:
    """Of qpos, qvel and act, end to end."""
    return model.nq + model.nv + model.na


def colliding_pairs(model: mujoco.MjModel) -> list[tuple[int, int]]:
    """The geoms that MuJoCo would test for contact, with contacts switched on. Each pair is in ascending order."""
    listed = zip(model.pair_geom1.tolist(), model.pair_geom2.tolist(), strict=True)
    pairs = {(min(pair), max(pair)) for pair in listed}
    kinds, affinities, bodies = model.geom_contype, model.geom_conaffinity, model.geom_bodyid.tolist()
    welds, excluded = model.body_weldid.tolist(), set(model.exclude_signature.tolist())
    parents = model.body_weldid[model.body_parentid[welds]].tolist()
    moves = model.body_dofnum[welds] > 0
    spare_parents = not model.opt.disableflags & mujoco.mjtDisableBit.mjDSBL_FILTERPARENT.value
    for first, second in itertools.combinations((kinds | affinities).nonzero()[0].tolist(), 2):
        a, b = bodies[first], bodies[second]
        related = welds[a] and welds[b] and (parents[a] == welds[b] or parents[b] == welds[a])
        if (
            (kinds[first] & affinities[second] or kinds[second] & affinities[first])
            and welds[a] != welds[b]
            and (moves[a] or moves[b])
            and not (spare_parents and related)
            and (a << 16) + b not in excluded
        ):
            pairs.add((first, second))
    return sorted(pairs)


def touching_pairs(model: mujoco.MjModel) -> list[tuple[int, int]]:
    off = mujoco.mjtDisableBit.mjDSBL_CONTACT.value | mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    return [] if model.opt.disableflags & off else colliding_pairs(model)


def visible_geoms(model: mujoco.MjModel) -> list[int]:
    """Those that MuJoCo's viewer shows at first."""
    return np.flatnonzero((model.geom_group < 3) & (colours(model)[:, 3] > 0)).tolist()


def colours(model: mujoco.MjModel) -> np.ndarray:
    """(geoms, 4). A geom whose own colour is the default takes its material's."""
    tints = model.geom_rgba.astype(float)
    plain = (model.geom_matid >= 0) & (tints == [0.5, 0.5, 0.5, 1]).all(axis=1)
    tints[plain] = model.mat_rgba[model.geom_matid[plain]]
    return tints


def joint_names(model: mujoco.MjModel) -> list[str]:
    return [model.joint(joint).name or f"joint {joint}" for joint in range(model.njnt)]


def name_of(model: mujoco.MjModel, kind: str, index: int) -> str:
    """For a message: the name of a joint, a geom and so on, or else its number."""
    name = getattr(model, kind)(int(index)).name
    return f"{kind} {name!r}" if name else f"{kind} {index}"
