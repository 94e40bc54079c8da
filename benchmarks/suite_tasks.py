"""The Control Suite's tasks as loops, and a controller's return by the suite's own code.

Each loop has the suite's starts and reward. Where that reward is a step, the loop's rises smoothly to it.
"""

import os

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

import sbto_dist as sbto
from sbto_dist.tasks import cheetah_controller, quadruped_controller
from sbto_dist.tasks.suite import suite_model
from sbto_dist.tasks.suite_loops import EPISODE, HELD, compiled_model, forward_speed, suite_loop

PUBLISHED = {
    "cheetah-run": (771, 896),
    "walker-run": (687, 877),
    "hopper-hop": (117, 449),
    "quadruped-run": (464, 954),
    "finger-spin": (981, 991),
    "cartpole-swingup": (826, 877),
    "acrobot-swingup": (72, 663),
    "humanoid-walk": (312, 900),
}
"""SAC's and TD-MPC2's, as the means of the last points in the results of nicklashansen/tdmpc2 (Hansen, Su and Wang)."""


def bell(distance, margin):
    """1 at no distance, and 0.1 at the margin."""
    return jnp.exp(np.log(0.1) * (distance / margin) ** 2)


def circle(angles):
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])


def any_pose(model, rng):
    """Each joint that has limits is anywhere within them, and each other hinge at any angle."""
    qpos = model.qpos0.copy()
    for joint in map(model.joint, range(model.njnt)):
        if joint.type[0] == mujoco.mjtJoint.mjJNT_FREE:
            turn = rng.standard_normal(4)
            qpos[3:7] = turn / np.linalg.norm(turn)
        elif joint.limited[0] or joint.type[0] == mujoco.mjtJoint.mjJNT_HINGE:
            qpos[joint.qposadr] = rng.uniform(*(joint.range if joint.limited[0] else (-np.pi, np.pi)))
    return np.append(qpos, np.zeros(model.nv))


def clear_pose(model, data, rng):
    while True:
        x = any_pose(model, rng)
        data.qpos[:] = x[: model.nq]
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        if not data.ncon:
            return x


def walker():
    model = compiled_model(suite_model("walker"))
    model.opt.timestep = 0.005
    speed, torso = forward_speed(model), model.body("torso").pos[2]

    def reward(x, u):
        standing = (3 * bell(jnp.minimum(torso + x[0] - 1.2, 0), 0.6) + (1 + jnp.cos(x[2])) / 2) / 4
        return standing * (5 * jnp.clip(speed(x) / 8, 0, 1) + 1) / 6

    def observe(x):
        return jnp.concatenate([x[:1], circle(x[2:3]), x[3:]])

    return suite_loop(model, 0.025, EPISODE, lambda rng: any_pose(model, rng), observe, reward)


def hopper():
    spec = suite_model("hopper")
    for geom in spec.geoms:
        # It could fold through itself.
        geom.contype = geom.conaffinity = 1
    model = compiled_model(spec)
    speed, kinematics = forward_speed(model), sbto.Kinematics(model)

    def height(qpos, name):
        centre = kinematics.rotation(qpos, ("body", name)) @ model.body(name).ipos
        return (kinematics.position(qpos, ("body", name)) + centre)[2]

    def reward(x, u):
        spare = height(x[:7], "torso") - height(x[:7], "foot") - 0.6
        standing = 0.75 * jax.nn.sigmoid(spare / 0.015 - 1) + 0.25 * bell(jnp.minimum(spare, 0), 0.4)
        return standing * (5 * jnp.clip(speed(x) / 2, 0, 1) + 1) / 6

    def observe(x):
        return jnp.concatenate([x[1:2], circle(x[2:3]), x[3:]])

    return suite_loop(model, 0.02, EPISODE, lambda rng: any_pose(model, rng), observe, reward)


def finger():
    spec = suite_model("finger")
    for geom in spec.geoms:
        touches = geom.name in ("proximal", "fingertip", "cap1", "cap2")
        geom.contype = geom.conaffinity = int(touches)
    model = compiled_model(spec)
    model.joint("hinge").damping[:], data = 0.03, mujoco.MjData(model)

    def reward(x, u):
        return 0.8 * jax.nn.sigmoid((-x[5] - 15.5) / 0.5) + 0.2 * jnp.minimum(-x[5] / 17, 1)

    def observe(x):
        return jnp.concatenate([x[:2], circle(x[2:3]), x[3:]])

    return suite_loop(model, 0.02, EPISODE, lambda rng: clear_pose(model, data, rng), observe, reward)


def cartpole():
    def reward(x, u):
        upright, centred, calm = (1 + jnp.cos(x[1])) / 2, (1 + bell(x[0], 2)) / 2, (1 + bell(x[3], 5)) / 2
        return upright * centred * calm * (5 - u[0] ** 2) / 5

    def start(rng):
        return np.array([0, np.pi, 0, 0]) + 0.01 * rng.standard_normal(4)

    def observe(x):
        return jnp.concatenate([x[:1], circle(x[1:2]), x[2:]])

    return suite_loop(compiled_model(suite_model("cartpole")), 0.01, EPISODE, start, observe, reward)


def acrobot():
    model = compiled_model(suite_model("acrobot"))

    def reward(x, u):
        angles = jnp.cumsum(x[:2])
        distance = jnp.sqrt(jnp.sin(angles).sum() ** 2 + (2 - jnp.cos(angles).sum()) ** 2 + 1e-9)
        return bell(jnp.maximum(distance - 0.2, 0), 1)

    def observe(x):
        return jnp.concatenate([circle(jnp.cumsum(x[:2])), x[2:]])

    return suite_loop(model, 0.01, EPISODE, lambda rng: any_pose(model, rng), observe, reward)


def humanoid():
    spec = suite_model("humanoid")
    for geom in spec.geoms:
        # So that its points of contact are few enough for a kernel.
        geom.contype *= not geom.name.endswith(("waist", "upper_arm"))
    model = compiled_model(spec)
    kinematics, data, nq = sbto.Kinematics(model), mujoco.MjData(model), model.nq

    def observe(x):
        turn = kinematics.rotation(x[:nq], ("body", "torso"))
        return jnp.concatenate([x[2:3], turn[2], x[nq : nq + 3] @ turn, x[7:nq], x[nq + 3 :]])

    def reward(x, u):
        head = kinematics.position(x[:nq], ("body", "head"))[2]
        standing = 0.8 * bell(jnp.minimum(head - 1.4, 0), 0.35) + 0.2 * jnp.minimum(head / 1.4, 1)
        upright, speed = (
            jnp.clip((observe(x)[3] + 1) / 1.9, 0, 1),
            jnp.sqrt(x[nq] ** 2 + x[nq + 1] ** 2 + 1e-6),
        )
        return standing * upright * (5 - jnp.mean(u**2)) / 5 * (5 * jnp.minimum(speed, 1) + 1) / 6

    return suite_loop(model, 0.025, EPISODE, lambda rng: clear_pose(model, data, rng), observe, reward)


LOOPS = {
    "cheetah-run": lambda: cheetah_controller.build(cheetah_controller.Options()),
    "walker-run": walker,
    "hopper-hop": hopper,
    "quadruped-run": lambda: quadruped_controller.build(quadruped_controller.Options()),
    "finger-spin": finger,
    "cartpole-swingup": cartpole,
    "acrobot-swingup": acrobot,
    "humanoid-walk": humanoid,
}


def suite_returns(name, loop, controller, episodes=20, seed=0):
    """In dm_control's own environment, with all of its contacts. The controller sees the loop's view of its state."""
    os.environ.setdefault("MUJOCO_GL", "disable")
    from dm_control import suite

    environment, returns = suite.load(*name.split("-"), task_kwargs={"random": seed}), np.zeros(episodes)
    with jax.enable_x64(True):
        observe = jax.jit(lambda x: loop.observe(x, {}))
        for episode in range(episodes):
            step, act = environment.reset(), controller.start()
            while not step.last():
                u = act(np.asarray(observe(environment.physics.get_state())))
                for _ in range(HELD):
                    step = environment.step(u)
                    returns[episode] += step.reward
    return returns
