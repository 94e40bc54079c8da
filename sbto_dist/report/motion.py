"""A plan as a GIF, or as a model for MuJoCo's viewer that has a keyframe for each state."""

import os
from pathlib import Path

import mujoco
import numpy as np

from sbto_dist.arms.arm import Arm
from sbto_dist.collision.geoms import Geom, mesh_vertices
from sbto_dist.collision.world import World
from sbto_dist.errors import InputError
from sbto_dist.files import replacing
from sbto_dist.physics.models import ModelSource, colours, load_model, visible_geoms
from sbto_dist.physics.quiet import no_log_file
from sbto_dist.plan.result import Result
from sbto_dist.report.film import Film

MOTION = "motion.mjb"
"""In a run folder."""


def write_motion(
    path: str | os.PathLike[str],
    model: ModelSource | Arm,
    result: Result,
    index: int | None = None,
    world: World | None = None,
) -> None:
    """Write one plan of a MuJoCo model or an `Arm` to a `.gif`, or to a `.mjb` for `sbto play` and MuJoCo's viewer.

    It needs no display. The plan's states must begin with the model's `qpos`, or the arm's angles.

    Args:
        index: Of the plan. By default the best.
        world: To draw in the GIF.
    """
    if world is not None and not (isinstance(world, World) and world.broad_phase.dimension != 2):
        raise InputError("world must be a World in 3D")
    path, robot = Path(path).expanduser(), None
    if isinstance(model, Arm):
        robot, world = model.among(world)[:2] if world else (model.robot, None)
    model = robot.model if robot else load_model(model, kinematic=True)
    positions = len(robot.joints) if robot else model.nq
    if path.suffix.lower() not in (".gif", ".mjb"):
        raise InputError(f"{path} must end in .gif or .mjb")
    if not isinstance(result, Result) or result.states.shape[2] < positions:
        raise InputError(
            f"write_motion takes a Result whose states begin with the model's {positions} positions"
        )
    index, count = result.best if index is None else index, len(result.costs)
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise InputError(f"index must be that of one of the {count} plans, not {index!r}")
    if not np.isfinite(qpos := result.states[index, :, :positions]).all():
        raise InputError(f"plan {index} is not finite")
    qpos = robot.qpos(qpos) if robot else qpos
    with replacing(path) as draft:
        if path.suffix.lower() == ".gif":
            Film(model, qpos, result.times[index], world).write_gif(draft)
        else:
            write_keyframes(draft, model, qpos, result.times[index])


@no_log_file()
def write_keyframes(path: Path, model: mujoco.MjModel, qpos: np.ndarray, times: np.ndarray) -> None:
    """A compiled model cannot be given more keyframes, so its bodies, joints and visible geoms are copied to a new
    one. That has no forces, and so stays wherever a keyframe puts it."""
    spec, tints = mujoco.MjSpec(), colours(model)
    spec.compiler.degree, spec.option.gravity, bodies = False, np.zeros(3), [spec.worldbody]
    directional = mujoco.mjtLightType.mjLIGHT_DIRECTIONAL
    spec.worldbody.add_light(type=directional, dir=[0.3, 0.3, -1], castshadow=False)
    weight = {"mass": 1.0, "inertia": np.ones(3), "ipos": np.zeros(3), "explicitinertial": True}
    for body in map(model.body, range(1, model.nbody)):
        parent = bodies[body.parentid[0]]
        bodies.append(parent.add_body(name=body.name, pos=body.pos, quat=body.quat, **weight))
    for joint in map(model.joint, range(model.njnt)):
        owner, kind = bodies[joint.bodyid[0]], mujoco.mjtJoint(int(joint.type[0]))
        owner.add_joint(name=joint.name, type=kind, pos=joint.pos, axis=joint.axis, ref=joint.qpos0[0])
    for geom in map(model.geom, visible_geoms(model)):
        kind, source = Geom(int(geom.type[0])), geom.dataid[0]
        look = {"pos": geom.pos, "quat": geom.quat, "size": geom.size, "rgba": tints[geom.id]}
        if kind in (Geom.mjGEOM_MESH, Geom.mjGEOM_SDF):
            kind, look["meshname"] = Geom.mjGEOM_MESH, f"mesh{source}"
            if spec.mesh(look["meshname"]) is None:
                faces = model.mesh_face[model.mesh_faceadr[source] :][: model.mesh_facenum[source]]
                shell = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
                mesh = spec.add_mesh(name=look["meshname"], inertia=shell)
                mesh.uservert, mesh.userface = mesh_vertices(model, geom.id).ravel(), faces.ravel()
        elif kind == Geom.mjGEOM_HFIELD:
            field, look["hfieldname"] = model.hfield(source), f"field{geom.id}"
            grid = {"nrow": field.nrow[0], "ncol": field.ncol[0], "userdata": field.data.ravel()}
            spec.add_hfield(name=look["hfieldname"], size=field.size, **grid)
        bodies[geom.bodyid[0]].add_geom(name=geom.name, type=kind, contype=0, conaffinity=0, **look)
    for time, positions in zip(times, qpos, strict=True):
        spec.add_key(time=time, qpos=positions)
    mujoco.mj_saveModel(spec.compile(), str(path))
