"""A UR5e carries an upright cup past a leaning post and into a shelf. Metres, radians and seconds.

`sbto.Arm` states the motion and keeps it clear, and `sbto.Kinematics` tells how the cup is tilted.
It writes cup.gif and cup.mjb. `sbto train examples/cup.py:family` learns to reach any place on the shelf.
"""

from dataclasses import replace
from functools import cache

import mujoco
import numpy as np
from robots import model_path

import sbto_dist as sbto

START = np.array([1.85, -1.1, 1.9, -0.8, 1.5, 0.0])
GOAL, SHELF = np.array([0.25, 0.64, 0.37]), ([0.05, 0.6, 0.36], [0.45, 0.68, 0.46])
SPEED, ACCELERATION, TILT, MARGIN = 1.5, 4.0, 0.15, 0.02


@cache
def model():
    spec, shape = mujoco.MjSpec.from_file(model_path("ur5e")), mujoco.mjtGeom
    world, wood = spec.worldbody, [0.72, 0.55, 0.35, 1]
    world.add_geom(name="table", type=shape.mjGEOM_PLANE, size=[1, 1, 0.1], pos=[0, 0, -0.03])
    world.add_geom(
        name="post", type=shape.mjGEOM_CAPSULE, size=[0.04, 0, 0], fromto=[0.57, 0.02, 0, 0.66, 0.02, 0.44]
    )
    for name, height in (("board", 0.26), ("roof", 0.64)):
        world.add_geom(
            name=name, type=shape.mjGEOM_BOX, size=[0.3, 0.12, 0.01], pos=[0.25, 0.66, height], rgba=wood
        )
    cup = spec.body("wrist_3_link").add_body(name="cup", pos=[0, 0.14, 0], quat=[0, 0, 1, 0])
    cup.add_geom(
        name="cup", type=shape.mjGEOM_CYLINDER, size=[0.035, 0.05, 0], rgba=[0.85, 0.15, 0.15, 1], mass=0.2
    )
    return spec.compile()


@cache
def parts():
    return sbto.Arm(model(), speed=SPEED, acceleration=ACCELERATION, margin=MARGIN), sbto.Kinematics(model())


def problem(goal=GOAL) -> sbto.Problem:
    """The post and the shelf are in the model, so that the film shows them, and the world is empty."""
    arm, kinematics = parts()
    quickest = arm.problem(START, sbto.Pose("cup", goal), sbto.World([]))

    def tilt(x, *_):
        return np.cos(TILT) - kinematics.rotation(x[:6], "cup")[2, 2]

    upright = sbto.Inequality(tilt, name="upright"), sbto.TerminalInequality(tilt, "upright at the end")
    return replace(quickest, constraints=[*quickest.constraints, *upright])


def family() -> sbto.Family:
    return sbto.Family(problem, lambda rng: {"goal": rng.uniform(*SHELF)})


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=16)
    print(*result.routes, sep="\n")
    for name in ("cup.gif", "cup.mjb"):
        sbto.write_motion(name, model(), result)
