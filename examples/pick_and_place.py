"""A Panda takes a carton of 3 kg from a bin to a shelf, upright, and goes home. Metres, radians and seconds.

It writes pick_and_place.gif, and a JointTrajectory for each of the three motions. `make models` installs the robot.
"""

from importlib.metadata import distribution
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import sbto_dist as sbto

ROBOTS = distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots")
PANDA = Path(str(ROBOTS)) / "panda_description"
HOME = [0, -0.785, 0, -2.356, 0, 1.571, 0.785]
CARTON, MASS, OPENING = sbto.Box([-0.03, -0.03, 0.08], [0.03, 0.03, 0.2]), 3.0, 0.035
TILT, STRAIGHT = 0.1, 0.1
CARRYING = {"keep": [sbto.Upright("panda_hand", [0, 0, -1], TILT)], "retreat": STRAIGHT, "approach": STRAIGHT}


def arms():
    """With an empty hand, and with the carton."""
    arm = sbto.Arm(
        PANDA / "urdf/panda.urdf",
        srdf=PANDA / "srdf/panda.srdf",
        group="arm",
        locked={"panda_finger_joint1": OPENING},
        acceleration=15,
        jerk=500,
        torque="model",
    )
    return arm, arm.holding("panda_hand", [CARTON], mass=MASS)


def over(spot, yaw):
    """The hand's pose, where the carton stands on that spot."""
    downward = Rotation.from_euler("xz", [np.pi, yaw]).as_matrix()
    return sbto.Pose("panda_hand", np.add(spot, [0, 0, CARTON.high[2]]), downward)


def draw(rng):
    """A world, and the hand's poses in its bin and on its shelf."""
    x, y, rim = rng.uniform([0.35, -0.45, 0.1], [0.45, -0.35, 0.18])
    walls = [sbto.Box([x - 0.2, y + side, 0], [x + 0.2, y + side + 0.01, rim]) for side in (-0.2, 0.19)]
    walls += [sbto.Box([x + side, y - 0.2, 0], [x + side + 0.01, y + 0.2, rim]) for side in (-0.2, 0.19)]
    floor = sbto.Box([x - 0.2, y - 0.2, -0.02], [x + 0.2, y + 0.2, 0])
    near, height, post = rng.uniform([0.35, 0.15, 0.2], [0.42, 0.35, 0.45])
    shelf = [sbto.Box([-0.05, near, level - 0.02], [0.5, near + 0.3, level]) for level in (0, height)]
    shelf += [sbto.Box([side, near, 0], [side + 0.02, near + 0.3, height + 0.15]) for side in (-0.07, 0.5)]
    world = sbto.World([floor, *walls, *shelf, sbto.Cylinder([0.5, 0, post / 2], 0.04, post)])
    pick = over([*rng.uniform(-0.07, 0.07, 2) + np.array([x, y]), 0], rng.uniform(-1, 1))
    return (
        world,
        pick,
        over([rng.uniform(0.1, 0.33), near + rng.uniform(0.06, 0.14), height], rng.uniform(0, 1.6)),
    )


if __name__ == "__main__":
    (arm, carrier), (world, pick, place) = arms(), draw(np.random.default_rng(0))
    steps = {
        "reach": (arm, pick, {"approach": STRAIGHT}),
        "carry": (carrier, place, CARRYING),
        "leave": (arm, HOME, {"retreat": STRAIGHT, "along": "panda_hand"}),
    }
    angles, results = HOME, []
    for name, (mover, goal, asked) in steps.items():
        results.append(result := mover.plan(angles, goal, world, **asked))
        angles = result.states[result.best, -1, :7]
        sbto.write_trajectory(f"{name}.yaml", mover, result, period=0.004)
        print(f"{name}: {result.times[result.best, -1]:.3f} s")
    sbto.write_motion("pick_and_place.gif", [mover for mover, _, _ in steps.values()], results, world=world)
