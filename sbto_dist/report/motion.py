"""A plan as a GIF, or as a model for MuJoCo's viewer that has a keyframe for each state."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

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
from sbto_dist.report.film import Carried, Film

MOTION = "motion.mjb"
"""In a run folder."""
FRAME = 0.05
"""In seconds, of an arm's film."""


def write_motion(
    path: str | os.PathLike[str],
    model: ModelSource | Arm | Sequence[Arm],
    result: Result | Sequence[Result],
    index: int | None = None,
    world: World | None = None,
) -> None:
    """Write one plan of a MuJoCo model or an `Arm` to a `.gif`, or to a `.mjb` for `sbto play` and MuJoCo's viewer.

    It needs no display. The plan's states must begin with the model's `qpos`, or the arm's angles.
    For an arm's motions one after another, give a list of results, and the arm of each with what it holds.

    Args:
        index: Of the plan. By default the best.
        world: To draw in the GIF.
    """
    if world is not None and not (isinstance(world, World) and world.broad_phase.dimension != 2):
        raise InputError("world must be a World in 3D")
    if (path := Path(path).expanduser()).suffix.lower() not in (".gif", ".mjb"):
        raise InputError(f"{path} must end in .gif or .mjb")
    carried: list[Carried] = []
    if isinstance(model, Arm | list | tuple):
        model, qpos, times, world, carried = _of_arms(
            model, result, index, world or World(()), path.suffix.lower() == ".gif"
        )
    else:
        model = load_model(model, kinematic=True)  # type: ignore[arg-type]
        qpos, times = _frames(result, index, model.nq, False)
    with replacing(path) as draft:
        if path.suffix.lower() == ".gif":
            Film(model, qpos, times, world if world and world.solids else None, carried).write_gif(draft)
        else:
            write_keyframes(draft, model, qpos, times)


def _of_arms(arms: Any, results: Any, index: int | None, world: World, evenly: bool) -> tuple[Any, ...]:
    """The model, the frames and their times, the world in the frame of its root, and what is carried."""
    results = results if isinstance(results, list | tuple) else [results]
    arms = arms if isinstance(arms, list | tuple) else [arms] * len(results)
    if not (
        0 < len(arms) == len(results)
        and all(isinstance(arm, Arm) and arm.stager is arms[0].stager for arm in arms)
    ):
        raise InputError("write_motion takes an Arm for each of the results, all from one Arm by `holding`")
    frames, times, carried = list[np.ndarray](), [0.0], list[Carried]()
    for arm, result in zip(arms, results, strict=True):
        robot, placed, loads = arm.among(world)
        angles, own = _frames(result, index, len(robot.joints), evenly)
        span = len(frames), len(frames) + len(own) - 1
        carried += [
            Carried(load.grip.body, cover.solid, *span) for load in loads for cover, _ in load.suit.covers
        ]
        frames, times = [*frames, *robot.qpos(angles)], [*times, *times[-1] + own]
    return robot.model, np.array(frames), np.array(times[1:]), placed, carried


def _frames(result: Any, index: Any, positions: int, evenly: bool) -> tuple[np.ndarray, np.ndarray]:
    """With their times. They are the plan's states, unless they are to be spread `evenly` and can be."""
    if not isinstance(result, Result) or result.states.shape[2] < positions:
        raise InputError(
            f"write_motion takes a Result whose states begin with the model's {positions} positions"
        )
    index, count = result.best if index is None else index, len(result.costs)
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise InputError(f"index must be that of one of the {count} plans, not {index!r}")
    if not np.isfinite(states := result.states[index, :, :positions]).all():
        raise InputError(f"plan {index} is not finite")
    times = result.times[index]
    if evenly and result.motion and result.feasible[index]:
        times = np.linspace(0, times[-1], int(times[-1] / FRAME) + 2)
        states = result.at(times, int(index))[0][:, :positions]
    return states, times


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
