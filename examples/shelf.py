"""A Panda reaches into a shelf, between two cans. Metres, radians and seconds. It writes shelf.gif."""

import numpy as np
from robots import model_path

import sbto_dist as sbto

START = [1.6, -0.785, 0, -2.356, 0, 1.571, 0.785]
SPEED, ACCELERATION = [2.175] * 4 + [2.61] * 3, [15, 7.5, 10, 12.5, 15, 20, 20]
INWARD = [[0, 0, 1], [0, -1, 0], [1, 0, 0]]


def shelf():
    boards = [sbto.Box([0.55, -0.4, height], [0.85, 0.4, height + 0.02]) for height in (0.2, 0.56, 0.92)]
    sides = [sbto.Box([0.55, side, 0], [0.85, side + 0.02, 0.94]) for side in (-0.42, 0.4)]
    cans = [sbto.Cylinder([0.62, along, 0.65], 0.035, 0.14) for along in (-0.25, 0.25)]
    return sbto.World(boards + sides + cans)


if __name__ == "__main__":
    arm, world = sbto.Arm(model_path("panda"), speed=SPEED, acceleration=ACCELERATION), shelf()
    result = arm.plan(START, sbto.Pose("right_hand", [0.68, 0, 0.72], np.array(INWARD)), world)
    print(*result.routes, sep="\n")
    sbto.write_motion("shelf.gif", arm, result, world=world)
