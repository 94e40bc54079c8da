"""A Unitree Go1 walks, as near to 0.8 m/s as it can. It writes go1.gif and go1.mjb.

The model has no floor, and its motors take torques. Here it gets a floor, and a servo at each joint, as the real
robot has. Only the feet collide, so a kernel can stand in for MuJoCo through most of the training.
"""

from functools import cache

import jax.numpy as jnp
import mujoco
import numpy as np
from robots import model_path

import sbto_dist as sbto

SPEED, HEIGHT, SWING, FEET = 0.8, 0.27, 0.6, ("FL", "FR", "RL", "RR")


@cache
def model():
    spec = mujoco.MjSpec.from_file(model_path("go1"))
    spec.option.timestep = 0.004
    for geom in spec.geoms:
        geom.contype, geom.conaffinity, geom.condim = int(geom.name in FEET), 0, 3
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[5, 5, 0.1], contype=0)
    for actuator, angle in zip(spec.actuators, list(spec.key("home").qpos)[7:], strict=True):
        actuator.set_to_position(kp=40, kv=0.5)
        actuator.ctrlrange, actuator.forcerange = [angle - SWING, angle + SWING], [-23.7, 23.7]
    return spec.compile()


def problem(horizon=100) -> sbto.Problem:
    kinematics, home = sbto.Kinematics(model()), model().key("home").qpos

    def cost(x, u, t):
        qpos, qvel = x[:19], x[19:]
        astray = (qvel[0] - SPEED) ** 2 + qvel[1] ** 2 + 100 * (qpos[2] - HEIGHT) ** 2
        turned = 3 - jnp.trace(kinematics.rotation(qpos, "trunk"))
        return 0.02 * jnp.log1p(astray + 5 * turned + 0.2 * jnp.sum((u - home[7:]) ** 2))

    x0 = np.append(home, np.zeros(18))
    return sbto.from_mujoco(
        model(), horizon=horizon, substeps=5, x0=x0, running_cost=cost, prior_std=0.5, prior_correlation=0.7
    )


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=64, finish="none")
    print(f"{result.states[result.best, -1, 0]:.2f} m in {result.times[result.best, -1]:g} s")
    for name in ("go1.gif", "go1.mjb"):
        sbto.write_motion(name, model(), result)
