"""Gymnasium's hopper hops as far as it can in a second and a half. It writes hopper.gif and hopper.mjb."""

import jax.numpy as jnp
from robots import model_path

import sbto_dist as sbto


def problem(horizon=75) -> sbto.Problem:
    kinematics = sbto.Kinematics(model_path("hopper"))

    def cost(x, u, t):
        qpos, qvel = x[:6], x[6:]
        crouch = jnp.maximum(0.9 - kinematics.position(qpos, "torso")[2], 0)
        lean = 1 - kinematics.rotation(qpos, "torso")[2, 2]
        return 0.02 * (-qvel[0] + 10 * crouch + 5 * lean + 0.05 * u @ u)

    return sbto.from_mujoco(
        model_path("hopper"),
        horizon=horizon,
        substeps=10,
        running_cost=cost,
        prior_std=0.3,
        prior_correlation=0.6,
    )


if __name__ == "__main__":
    result = sbto.solve(problem(), samples=64, finish="none")
    print(f"{result.states[result.best, -1, 0]:.2f} m in {result.times[result.best, -1]:g} s")
    for name in ("hopper.gif", "hopper.mjb"):
        sbto.write_motion(name, model_path("hopper"), result)
