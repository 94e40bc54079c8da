"""A Panda's motions for a drive: with a load, jerk and torque in MotionBenchMaker's scenes; against Ruckig; and picks
and places. MuJoCo judges them every millisecond."""

import argparse
import csv
import runpy
import sys
import tarfile
import tempfile
import warnings
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np
from ruckig import InputParameter, Ruckig, Trajectory

import sbto_dist as sbto
from benchmarks import panda
from benchmarks.common import timed, use_one_core
from benchmarks.panda import INSTANT, SPEED
from benchmarks.results import Results, add_options, keep_apart, missing

EXAMPLES = Path(__file__).parents[1] / "examples"
ACCELERATION, JERK, TORQUE = 15.0, 500.0, np.array([87.0] * 4 + [12.0] * 3)
MASS, CENTRE = 3.0, np.array([0, 0, 0.1])
WITHIN = 1.001
"""Of each limit."""
PARTS = ("loaded", "Ruckig", "pick and place")


def example():
    sys.path.insert(0, str(EXAMPLES))
    return runpy.run_path(str(EXAMPLES / "pick_and_place.py"))


def with_true_inertias(folder, into):
    """The spheres' URDF has made-up ones, so it gets those of example-robot-data's."""
    robot, true = (
        ElementTree.parse(path).getroot()
        for path in (folder / "panda_spherized.urdf", example()["PANDA"] / "urdf/panda.urdf")
    )
    for link in robot.iter("link"):
        link[:] = [part for part in link if part.tag != "inertial"]
        link.extend(true.findall(f"link[@name='{link.get('name')}']/inertial"))
    ElementTree.ElementTree(robot).write(into / "panda_spherized.urdf")
    (into / "panda.srdf").write_bytes((folder / "panda.srdf").read_bytes())
    return into


def sampled(result):
    """(instants, 4, joints): from the angles to the jerks."""
    duration = result.times[result.best, -1]
    return np.hstack(result.at(np.append(np.arange(0, duration, INSTANT), duration))).reshape(-1, 4, 7)


def torques(model, motion):
    """By MuJoCo's own recursion, which knows no friction."""
    data, found = mujoco.MjData(model), np.zeros((len(motion), model.nv))
    for (data.qpos[:7], data.qvel[:7], data.qacc[:7], _), own in zip(motion, found, strict=True):
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_comVel):
            stage(model, data)
        mujoco.mj_rne(model, data, 1, own)
    return found[:, :7]


def within_limits(model, motion):
    rates = np.abs(motion[:, 1:]) / np.array(np.broadcast_arrays(SPEED, ACCELERATION, JERK))
    low, high = model.jnt_range[:7].T
    inside = np.all((motion[:, 0] >= low - 1e-7) & (motion[:, 0] <= high + 1e-7))
    return bool(inside and max(rates.max(), np.max(np.abs(torques(model, motion)) / TORQUE)) <= WITHIN)


def carrying(spec, mass, centre):
    load = spec.body("panda_hand").add_body(name="load")
    load.mass, load.ipos, load.inertia, load.explicitinertial = mass, centre, np.full(3, 1e-12), True
    return load


def planned(arm, *query, **asked):
    """The seconds, and the result or the error's words."""
    try:
        return timed(arm.plan, *query, **asked)
    except sbto.ProblemError as error:
        return None, str(error)


@cache
def arms_of(folder):
    files = folder / "panda_spherized.urdf", folder / "panda.srdf"
    arm = sbto.Arm(*files, SPEED, ACCELERATION, jerk=JERK, torque=TORQUE)
    return panda.arm_of(folder), arm.holding("panda_hand", [], MASS, CENTRE)


def loaded(folder, scene, indices):
    (plain, arm), rows = arms_of(folder), []
    for each in (plain, arm):
        planned(each, *panda.query(plain, scene, 1))
    for index in indices:
        start, goal, world = panda.query(plain, scene, index)
        carrying(spec := panda.spec_of(folder, world), MASS, CENTRE)
        model, still = spec.compile(), np.array([start, goal])[:, None] * np.eye(4)[:, :1]
        if np.any(np.abs(torques(model, still)) > TORQUE):
            continue
        row = {"plain": planned(plain, *panda.query(plain, scene, index))[0]}
        row["seconds"], result = planned(arm, start, goal, world)
        if row["seconds"]:
            motion, free = sampled(result), arm.plan(start, goal, sbto.World([]))
            row |= {"duration": result.costs[result.best], "free": free.costs[free.best]}
            row["sound"] = panda.is_clear(model, motion[:, 0]) and within_limits(model, motion)
        rows.append(row)
    return rows


def by_ruckig(x0, goal):
    """Its duration, and its angles on the way."""
    given, found = InputParameter(7), Trajectory(7)
    given.current_position, given.current_velocity, given.current_acceleration = x0.tolist()
    given.target_position, given.max_velocity = goal.tolist(), SPEED.tolist()
    given.max_acceleration, given.max_jerk = [ACCELERATION] * 7, [JERK] * 7
    Ruckig(7).calculate(given, found)
    return found.duration, np.array([found.at_time(time)[0] for time in np.linspace(0, found.duration, 200)])


def beside_ruckig(folder, count, rng):
    """Half of the starts move, at up to 80% of each limit. The moves are from a hundredth of the ranges to all."""
    arm = sbto.Arm(folder / "panda_spherized.urdf", folder / "panda.srdf", SPEED, ACCELERATION, jerk=JERK)
    model, rows = panda.in_mujoco(folder, sbto.World([])), []
    # The URDF's soft limits, which MuJoCo does not read.
    low, high = arm.stager.description.limits[:2]
    while len(rows) < count:
        (start, far), moving = rng.uniform(low, high, (2, 7)), len(rows) % 2
        goal = start + (far - start) * 10 ** rng.uniform(-2, 0)
        x0 = np.array([start, *moving * rng.uniform(-0.8, 0.8, (2, 7)) * [SPEED, [ACCELERATION] * 7]])
        theirs, angles = by_ruckig(x0, goal)
        if np.all((angles > low) & (angles < high)) and panda.is_clear(model, angles):
            seconds, result = planned(
                arm, start, goal, sbto.World([]), start_speeds=x0[1], start_accelerations=x0[2]
            )
            rows.append({"moving": moving, "ratio": seconds and result.costs[result.best] / theirs})
    return rows


def in_the_cell(cell, world):
    """The example's Panda with its meshes and its load, by MuJoCo's own reading."""
    robot = ElementTree.parse(cell["PANDA"] / "urdf/panda.urdf").getroot()
    for mesh in robot.iter("mesh"):
        mesh.set("filename", str(cell["PANDA"] / mesh.get("filename").split("panda_description/")[1]))
    spec = panda.among(robot, cell["PANDA"] / "srdf/panda.srdf", world, strippath="false")
    low, high = np.array(cell["CARTON"].low), np.array(cell["CARTON"].high)
    load = carrying(spec, cell["MASS"], (low + high) / 2)
    load.add_geom(name="load", type=mujoco.mjtGeom.mjGEOM_BOX, size=(high - low) / 2, pos=(low + high) / 2)
    for finger in ("panda_leftfinger", "panda_rightfinger"):
        spec.add_exclude(bodyname1="load", bodyname2=finger)
    return spec.compile()


def judged(cell, model, motion):
    """How far it is off its two lines, its largest tilt, and the deepest contact on the lines and off them."""
    data, places, turns, depths = mujoco.MjData(model), [], [], []
    for data.qpos[:] in np.pad(motion[:, 0], ((0, 0), (0, 2)), constant_values=cell["OPENING"]):
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        places.append(data.body("panda_hand").xpos.copy())
        turns.append(data.body("panda_hand").xmat.reshape(3, 3).copy())
        depths.append(-data.contact.dist.min(initial=0.0))
    places, turns, depths, off, straight = (
        *map(np.array, (places, turns, depths)),
        0.0,
        np.zeros(len(places), bool),
    )
    for way in (1, -1):
        own = (places[::way] - places[::way][0]) @ turns[::way][0]
        count = np.argmax(-own[:, 2] >= cell["STRAIGHT"])
        off = max(off, np.linalg.norm(own[:count, :2], axis=1).max() if count else np.inf)
        straight[::way][:count] = True
    tilt = np.arccos(np.clip(-turns[:, 2, 2], -1, 1)).max()
    return {"off": off, "tilt": tilt, "resting": depths[straight].max(), "contact": depths[~straight].max()}


def picks_and_places(count, rng):
    """The arm is first planned to the pick, which gives its angles there. A draw that it cannot reach is dropped."""
    cell, rows = example(), []
    arm, carrier = cell["arms"]()
    while len(rows) < count:
        world, pick, place = cell["draw"](rng)
        reaching = [
            planned(arm, cell["HOME"], pose, world, approach=cell["STRAIGHT"]) for pose in (pick, place)
        ]
        if not all(seconds for seconds, _ in reaching):
            continue
        start = reaching[0][1].states[reaching[0][1].best, -1, :7]
        seconds, result = planned(carrier, start, place, world, **cell["CARRYING"])
        rows.append({"seconds": seconds} if seconds else {"seconds": None, "error": result})
        if seconds:
            model, motion = in_the_cell(cell, world), sampled(result)
            rows[-1] |= judged(cell, model, motion) | {"limits": within_limits(model, motion)}
            rows[-1] |= {"duration": result.costs[result.best], "tilt": rows[-1]["tilt"] / cell["TILT"]}
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="as for benchmarks.panda")
    parser.add_argument("--every", type=int, default=1, help="problem, for a trial")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--core", type=int, help="by default the last")
    add_options(parser)
    arguments = parser.parse_args()
    keep_apart(parser, arguments, "every")
    use_one_core(arguments.core)
    warnings.simplefilter("ignore")
    results, every = Results("drives", arguments.results), arguments.every
    references = list(csv.DictReader((arguments.folder / "reference.csv").read_text().splitlines()))
    with (
        tempfile.TemporaryDirectory() as unpacked,
        tarfile.open(arguments.folder / "problems.tar.bz2") as archive,
    ):
        archive.extractall(unpacked, filter="data")
        folder = with_true_inertias(arguments.folder, Path(unpacked))
        for key in missing(results, arguments.again, [{"part": part} for part in arguments.parts]):
            rng, rows = np.random.default_rng(arguments.seed), []
            if key["part"] == "loaded":
                for scene in sorted({row["scene"] for row in references}):
                    indices = [int(row["index"]) for row in references if row["scene"] == scene][::every]
                    rows += loaded(folder, folder / "problems" / f"{scene}_panda", indices)
            else:
                rows = (
                    beside_ruckig(folder, 200 // every, rng)
                    if key["part"] == "Ruckig"
                    else picks_and_places(100 // every, rng)
                )
            results.add(**key, rows=rows)


if __name__ == "__main__":
    main()
