"""A UR5e carries an upright cup past a leaning post and into a shelf. Metres, radians and seconds.

The arm touches nothing, so its joints are double integrators, and the model serves only `sbto.Kinematics`.
It writes cup.gif and cup.mjb. `sbto train examples/cup.py:family` learns to reach any place on the shelf.
"""

from functools import cache

import jax.numpy as jnp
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
def kinematics():
    return sbto.Kinematics(model())


def problem(goal=GOAL) -> sbto.Problem:
    arm, (low, high) = kinematics(), model().jnt_range.T
    return sbto.from_ode(
        lambda x, u, time: jnp.concatenate([x[6:], u]),
        x0=np.append(START, np.zeros(6)),
        control_dim=6,
        steps=32,
        duration=(1, 4),
        running_cost=lambda x, u, time: 1 + 0.05 * u @ u,
        control_bounds=(-ACCELERATION, ACCELERATION),
        state_bounds=(np.append(low, [-SPEED] * 6), np.append(high, [SPEED] * 6)),
        constraints=[
            sbto.TerminalEquality(lambda x: arm.position(x[:6], "cup") - goal, "goal"),
            sbto.TerminalEquality(lambda x: x[6:], "at rest"),
            sbto.Inequality(
                lambda x, u, time: np.cos(TILT) - arm.rotation(x[:6], "cup")[2, 2], name="upright"
            ),
            sbto.Inequality(lambda x, u, time: MARGIN - arm.clearances(x[:6]), name="clear"),
        ],
    )


def family() -> sbto.Family:
    return sbto.Family(problem, lambda rng: {"goal": rng.uniform(*SHELF)})


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=64)
    print(*result.routes, sep="\n")
    for name in ("cup.gif", "cup.mjb"):
        sbto.write_motion(name, model(), result)
