"""A controller that makes the planar half-cheetah run: the Control Suite's task, with its starts and observation."""

from dataclasses import dataclass

import jax.numpy as jnp
import mujoco
import numpy as np

from sbto_dist import Loop
from sbto_dist.tasks.suite import suite_model
from sbto_dist.tasks.suite_loops import EPISODE, compiled_model, forward_speed, suite_loop
from sbto_dist.tasks.task import Task

SPEED, STEP, SETTLING = 10.0, 0.01, 200


@dataclass(frozen=True)
class Options:
    horizon: int = EPISODE


def build(options: Options) -> Loop:
    model = compiled_model(suite_model("cheetah"))
    data, speed, limited = mujoco.MjData(model), forward_speed(model), model.jnt_limited.astype(bool)

    def start(rng: np.random.Generator) -> np.ndarray:
        mujoco.mj_resetData(model, data)
        data.qpos[limited] = rng.uniform(*model.jnt_range[limited].T)
        mujoco.mj_step(model, data, SETTLING)
        return np.append(data.qpos, data.qvel)

    return suite_loop(
        model, STEP, options.horizon, start, lambda x: x[1:], lambda x, u: jnp.minimum(speed(x) / SPEED, 1.0)
    )


TASK = Task(Options, build, {"seconds": 280.0}, kind="controller")
