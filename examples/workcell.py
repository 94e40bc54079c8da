"""A Panda reaches into a shelf whose place, contents and goal vary. Metres, radians and seconds.

It trains a planner on such cells, and sets it beside `Arm.plan` on new ones. `benchmarks.workcell` does so at length.
"""

import jax.numpy as jnp
import numpy as np
from robots import model_path
from shelf import ACCELERATION, INWARD, SPEED

import sbto_dist as sbto

START = np.array([0, -0.785, 0, -2.356, 0, 1.571, 0.785])
DEPTH, WIDTH, GAP, BOARD = 0.3, 0.9, 0.4, 0.02
CANS, CAN = 3, (0.03, 0.16)
"""How many, and the radius and the height of each."""
HAND = 0.15
"""The room that it needs to each side."""


def draw(rng):
    """The shelf's front is at a bearing, a distance and a height. The rest is in its frame: inward, left and up."""
    goal = rng.uniform([0.0, -0.25, 0.16], [0.05, 0.25, 0.22])
    cans = rng.uniform([0.04, -0.4], [0.12, 0.4], (100, 2))
    return {
        "shelf": rng.uniform([-1.5, 0.55, 0.15], [1.5, 0.65, 0.45]),
        "cans": cans[np.abs(cans[:, 1] - goal[1]) > HAND][:CANS],
        "goal": goal,
    }


def cell(shelf, cans, goal, hand, xp=np):
    """The hand's goal, and the world."""
    bearing, distance, height = shelf
    cos, sin = xp.cos(bearing), xp.sin(bearing)
    turn = xp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def placed(inward, left, up):
        return turn @ xp.array([distance + inward, left, height + up])

    boards = [sbto.TurnedBox(placed(DEPTH / 2, 0, up), (DEPTH, WIDTH, BOARD), turn) for up in (0, GAP)]
    sides = [
        sbto.TurnedBox(placed(DEPTH / 2, left, GAP / 2), (DEPTH, BOARD, GAP), turn)
        for left in (-WIDTH / 2, WIDTH / 2)
    ]
    contents = [sbto.Cylinder(placed(*can, (BOARD + CAN[1]) / 2), *CAN) for can in cans]
    return sbto.Pose(hand, placed(*goal), turn @ np.array(INWARD)), sbto.World(boards + sides + contents)


def family(arm, hand):
    return sbto.Family(lambda **query: arm.problem(START, *cell(**query, hand=hand, xp=jnp)), draw)


if __name__ == "__main__":
    panda, rng = (
        sbto.Arm(model_path("panda"), speed=SPEED, acceleration=ACCELERATION),
        np.random.default_rng(1),
    )
    planner = sbto.learn(family(panda, "right_hand"), epochs=4)
    for query in (draw(rng) for _ in range(5)):
        learned, searched = planner.plan(query), panda.plan(START, *cell(**query, hand="right_hand"))
        print(
            f"{learned.costs[learned.best]:.3f} s by the planner, {searched.costs[searched.best]:.3f} s by the trees"
        )
