"""SBX and Brax on the Control Suite, for so many seconds. Both are judged in dm_control, as we are.

This runs in an environment of its own, with the packages of `learners.txt`, and imports nothing of ours.
"""

import contextlib
import json
import os
import sys
import time
from functools import partial

import numpy as np

HELD = 2
SETTINGS = {
    "sbx-sac": {"environments": 8, "gradient_steps": 2, "width": 128},
    "sbx-ppo": {"environments": 16, "n_steps": 128, "batch_size": 256, "width": 64},
    "brax-ppo": {"num_envs": 128, "unroll_length": 16, "num_minibatches": 8},
}
LEARNING_RATE, DISCOUNT = 1e-3, 0.98
"""All of these suit minutes on two cores, with smaller networks and quicker learning than the libraries' own."""


class OutOfTime(Exception):
    pass


def suite_task(task, seed):
    from dm_control import suite

    return suite.load(*task.split("-"), task_kwargs={"random": seed})


def flat(observation):
    return np.hstack([*observation.values()]).astype(np.float32)


def held(environment, control):
    """The last of its steps, and their rewards."""
    steps = [environment.step(control) for _ in range(HELD)]
    return steps[-1], sum(step.reward for step in steps)


def as_gymnasium(task, seed):
    import gymnasium

    class Suite(gymnasium.Env):
        inner = suite_task(task, seed)
        action_space = gymnasium.spaces.Box(-1, 1, inner.action_spec().shape)
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, flat(inner.reset().observation).shape)

        def reset(self, **_):
            return flat(self.inner.reset().observation), {}

        def step(self, control):
            step, reward = held(self.inner, control)
            return flat(step.observation), reward, False, step.last(), {}

    return Suite()


def sbx_policy(algorithm, task, seed, deadline, environments, width, **settings):
    import sbx
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    plants = DummyVecEnv([partial(as_gymnasium, task, 1000 * (seed + 1) + i) for i in range(environments)])
    plants = VecNormalize(plants, norm_reward=algorithm == "ppo", gamma=DISCOUNT)
    seconds = deadline - time.monotonic()
    own = {
        "sac": {"learning_rate": LEARNING_RATE, "learning_starts": 2000},
        # At a steady rate it gets worse after two minutes.
        "ppo": {"learning_rate": lambda _: LEARNING_RATE * max(deadline - time.monotonic(), 0) / seconds},
    }[algorithm]
    model = getattr(sbx, algorithm.upper())(
        "MlpPolicy",
        plants,
        seed=seed,
        gamma=DISCOUNT,
        policy_kwargs={"net_arch": [width] * 2},
        **own | settings,
    )
    model.learn(10**9, callback=lambda *_: time.monotonic() < deadline)

    def act(step, physics):
        return model.predict(plants.normalize_obs(flat(step.observation)), deterministic=True)[0]

    return act, model.num_timesteps


def brax_policy(task, seed, deadline, **settings):
    """On MuJoCo Playground's port of the task to MJX."""
    import jax
    from brax.training.agents.ppo.train import train
    from mujoco_playground import dm_control_suite, wrapper

    # Brax 0.14 still calls this, which JAX has dropped.
    jax.device_put_replicated = lambda tree, devices: jax.tree.map(
        lambda leaf: jax.numpy.stack([leaf] * len(devices)), tree
    )
    latest = {}

    def keep(steps, make_policy, parameters):
        if latest and time.monotonic() > deadline:
            raise OutOfTime
        latest.update(steps=steps // HELD, policy=partial(make_policy, jax.device_get(parameters), True))

    batch, rounds = settings["num_envs"] * settings["unroll_length"] * HELD, 10**5
    with contextlib.suppress(OutOfTime):
        train(
            dm_control_suite.load(task.title().replace("-", ""), config_overrides={"impl": "jax"}),
            num_timesteps=batch * rounds,
            num_evals=rounds + 1,
            batch_size=settings["num_envs"] // settings["num_minibatches"],
            learning_rate=LEARNING_RATE,
            discounting=DISCOUNT,
            episode_length=1000,
            action_repeat=HELD,
            normalize_observations=True,
            num_updates_per_batch=8,
            entropy_cost=1e-3,
            wrap_env_fn=wrapper.wrap_for_brax_training,
            run_evals=False,
            policy_params_fn=keep,
            seed=seed,
            **settings,
        )
    policy, key = jax.jit(latest["policy"]()), jax.random.key(0)

    def act(step, physics):
        seen = step.observation
        if "height" in seen:
            # Playground's walker has the torso's uprightness in its place.
            seen = seen | {"height": physics.torso_upright()}
        return np.asarray(policy(flat(seen), key)[0])

    return act, latest["steps"]


def main(task, method, seed, seconds, **changes):
    os.environ.setdefault("MUJOCO_GL", "disable")
    began, (library, algorithm) = time.monotonic(), method.split("-")
    learn = partial(sbx_policy, algorithm) if library == "sbx" else brax_policy
    act, steps = learn(task, seed, began + seconds, **SETTINGS[method] | changes)
    took, environment, returns = time.monotonic() - began, suite_task(task, 0), np.zeros(20)
    for episode in range(len(returns)):
        step = environment.reset()
        while not step.last():
            step, reward = held(environment, act(step, environment.physics))
            returns[episode] += reward
    print(json.dumps({"took": took, "decisions": int(steps), "returns": returns.round(1).tolist()}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
