"""A controller that rights the quadruped and makes it run: the Control Suite's task, from a drop in any attitude."""

from dataclasses import dataclass

import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array

from sbto_dist import Kinematics, Loop
from sbto_dist.tasks.suite import suite_model
from sbto_dist.tasks.suite_loops import EPISODE, compiled_model, suite_loop
from sbto_dist.tasks.task import Task

SPEED, STEP, RISE = 5.0, 0.02, 0.01
SUBSTEP = STEP / 3
"""The suite's is 5 ms, which is slower to train. At 10 ms a controller can make the simulation blow up."""


@dataclass(frozen=True)
class Options:
    horizon: int = EPISODE


def build(options: Options) -> Loop:
    spec = suite_model("quadruped", lambda part: part.name.startswith(("wall", "terrain", "ball", "eye")))
    spec.option.timestep = SUBSTEP
    model = compiled_model(spec)
    data, kinematics, nq = mujoco.MjData(model), Kinematics(model), model.nq

    def start(rng: np.random.Generator) -> np.ndarray:
        """It is raised until it just clears the floor."""
        turn = rng.standard_normal(4)
        data.qpos[:7] = 0, 0, 0, *turn / np.linalg.norm(turn)
        for _ in range(2):
            mujoco.mj_kinematics(model, data)
            mujoco.mj_collision(model, data)
            data.qpos[2] += RISE * np.ceil(-data.contact.dist.min(initial=0.0) / RISE)
        return np.concatenate([data.qpos, np.zeros(model.nv + model.na)])

    def observe(x: Array) -> Array:
        """Its height, and in its own frame the vertical and its velocity; then its joints and their servos."""
        turn = kinematics.rotation(x[:nq], "torso")
        return jnp.concatenate([x[2:3], turn[2], x[nq : nq + 3] @ turn, x[7:nq], x[nq + 3 :]])

    def reward(x: Array, u: Array) -> Array:
        upright, speed = observe(x)[3:5]
        return (1 + upright) / 2 * jnp.clip((1 + speed / SPEED) / 2, 0.0, 1.0)

    return suite_loop(model, STEP, options.horizon, start, observe, reward)


TASK = Task(Options, build, {"seconds": 280.0}, kind="controller")
