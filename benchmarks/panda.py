"""MotionBenchMaker's problems for a Panda, judged by MuJoCo, beside RRTConnect with its simplifier and TOPP-RA."""

import argparse
import csv
import os
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from benchmarks.common import ask, require_ompl, timed, use_one_core
from benchmarks.peers.connect import timed_motion, touches
from benchmarks.results import Results, add_options, keep_apart, missing
from sbto_dist.collision.pieces import checked

SPEED = np.array([2.175] * 4 + [2.61] * 3)
ACCELERATION = np.array([15, 7.5, 10, 12.5, 15, 20, 20])
INSTANT, PEER_SECONDS, PEER_EVERY = 1e-3, 5.0, 5
FIRST_PLAN = """
import time; began = time.perf_counter()
import sys, pathlib, benchmarks.panda as panda
arm = panda.arm_of(pathlib.Path(sys.argv[1]))
arm.plan(*panda.query(arm, pathlib.Path(sys.argv[2]), 1))
print(time.perf_counter() - began)
"""


def arm_of(folder):
    return sbto.Arm(folder / "panda_spherized.urdf", folder / "panda.srdf", SPEED, ACCELERATION)


def query(arm, scene, index):
    world = sbto.World.from_planning_scene(scene / f"scene{index:04}.yaml")
    request = yaml.safe_load((scene / f"request{index:04}.yaml").read_text())
    state, goal = request["start_state"]["joint_state"], request["goal_constraints"][0]["joint_constraints"]
    start = dict(zip(state["name"], state["position"], strict=True))
    ends = start, {each["joint_name"]: each["position"] for each in goal}
    return *(np.array([end[joint] for joint in arm.joints]) for end in ends), world


def among(robot, srdf, world, **compiler):
    """A URDF as MuJoCo itself reads it, among the world's solids."""
    for link in robot.iter("link"):
        link[:] = [part for part in link if part.tag != "visual"]
    ElementTree.SubElement(
        ElementTree.SubElement(robot, "mujoco"), "compiler", fusestatic="false", **compiler
    )
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(robot, "unicode"))
    for pair in ElementTree.parse(srdf).iter("disable_collisions"):
        spec.add_exclude(bodyname1=pair.get("link1"), bodyname2=pair.get("link2"))
    for solid in (checked(each, np) for each in world.solids):
        box = isinstance(solid, sbto.TurnedBox)
        spec.worldbody.add_geom(
            type=mujoco.mjtGeom.mjGEOM_BOX if box else mujoco.mjtGeom.mjGEOM_CYLINDER,
            size=np.divide(solid.size, 2) if box else [solid.radius, solid.height / 2, 0],
            pos=solid.centre,
            quat=Rotation.from_matrix(solid.rotation).as_quat(scalar_first=True),
        )
    return spec


def spec_of(folder, world):
    return among(ElementTree.parse(folder / "panda_spherized.urdf").getroot(), folder / "panda.srdf", world)


def in_mujoco(folder, world):
    return spec_of(folder, world).compile()


def is_clear(model, angles):
    data = mujoco.MjData(model)
    return not any(touches(model, data) for data.qpos[:] in angles)


def ours(arm, model, start, goal, world):
    """The seconds, the duration, and whether MuJoCo finds it clear, and it is within all limits."""
    try:
        seconds, result = timed(arm.plan, start, goal, world)
    except sbto.ProblemError:
        return None
    duration = result.times[result.best, -1]
    states, controls = result.at(np.append(np.arange(0, duration, INSTANT), duration))
    low, high = model.jnt_range.T
    excesses = (
        low - states[:, :7],
        states[:, :7] - high,
        np.abs(states[:, 7:]) - SPEED,
        np.abs(controls) - ACCELERATION,
    )
    sound = np.max(excesses) < 1e-7 and np.abs(states[-1] - [*goal, *np.zeros(7)]).max() < 1e-7
    return seconds, float(duration), bool(sound and is_clear(model, states[:, :7]))


def theirs(model, start, goal):
    seconds, found = timed(timed_motion, model, start, goal, SPEED, ACCELERATION, PEER_SECONDS)
    return found and (seconds, float(found[1]), is_clear(model, found[0](np.arange(0, found[1], INSTANT))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="with the URDF, the SRDF, problems.tar.bz2 and reference.csv"
    )
    parser.add_argument("--every", type=int, default=1, help="problem, for a trial")
    parser.add_argument("--alone", action="store_true", help="without the peer, which needs the ompl extra")
    parser.add_argument("--core", type=int, help="by default the last")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "every")
    if not arguments.alone:
        require_ompl(parser)
    use_one_core(arguments.core)
    warnings.simplefilter("ignore")
    folder, results = arguments.folder.resolve(), Results("panda", arguments.results)
    references = list(csv.DictReader((folder / "reference.csv").read_text().splitlines()))
    arm = arm_of(folder)
    keys = [{"scene": scene} for scene in sorted({row["scene"] for row in references})]
    with tempfile.TemporaryDirectory() as unpacked, tarfile.open(folder / "problems.tar.bz2") as archive:
        archive.extractall(unpacked, filter="data")
        for key in missing(results, arguments.again, keys):
            scene, row = Path(unpacked, "problems", f"{key['scene']}_panda"), {"ours": [], "theirs": []}
            if key == keys[0]:
                row["first"] = ask("-c", FIRST_PLAN, folder, scene, SBTO_CACHE_DIR=f"{unpacked}/cache")
            arm.plan(*query(arm, scene, 1))
            own = [each for each in references if each["scene"] == key["scene"]][:: arguments.every]
            for number, reference in enumerate(own):
                start, goal, world = query(arm, scene, int(reference["index"]))
                row["ours"].append(ours(arm, model := in_mujoco(folder, world), start, goal, world))
                if not (arguments.alone or number % PEER_EVERY):
                    row["theirs"].append(theirs(model, start, goal))
            means = {
                name: np.mean([float(each[f"{name}_seconds"]) for each in own])
                for name in ("free", "vamp_toppra")
            }
            results.add(**key, **row, **means)


if __name__ == "__main__":
    main()
    sys.stdout.flush()
    # OMPL would crash in the usual exit.
    os._exit(0)
