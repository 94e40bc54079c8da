"""Loops with known answers, each with a judge that uses none of the product: NumPy, SciPy or plain MuJoCo."""

import copy

import jax.numpy as jnp
import mujoco
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import sbto_dist as sbto
from sbto_dist.tasks import go1


def linear_plant(plant, states, controls):
    """A, B, Q and R. The plant is a little unstable."""
    rng = np.random.default_rng(plant)
    a = np.eye(states) + 0.1 * rng.standard_normal((states, states)) / states**0.5
    b = 0.1 * rng.standard_normal((states, controls))
    return (
        a * 1.02 / np.abs(np.linalg.eigvals(a)).max(),
        b,
        *(np.diag(rng.uniform(0.1, 2, n)) for n in b.shape),
    )


def linear(plant=0, states=4, controls=2, endless=False, horizon=50):
    a, b, q, r = linear_plant(plant, states, controls)

    def build(start):
        return sbto.Problem(
            dynamics=lambda x, u, t: a @ x + b @ u,
            x0=start,
            horizon=horizon,
            control_dim=controls,
            running_cost=lambda x, u, t: x @ q @ x + u @ r @ u,
            terminal_cost=None if endless else lambda x: x @ q @ x,
        )

    family = sbto.Family(build, lambda rng: {"start": rng.standard_normal(states)})
    return sbto.Loop(family, observe=lambda x, query: x, endless=endless)


def linear_judged(controller, loop, plant=0, states=4, controls=2, endless=False, horizon=50):
    """Its cost over Riccati's, from 200 starts."""
    a, b, q, r = linear_plant(plant, states, controls)
    starts, cost = np.random.default_rng(1).standard_normal((200, states)), 0.0
    last = to_go = solve_discrete_are(a, b, q, r) if endless else q
    for _ in range(horizon):
        to_go = q + a.T @ to_go @ (a - b @ np.linalg.solve(r + b.T @ to_go @ b, b.T @ to_go @ a))
    for x in starts:
        act = controller.start()
        for _ in range(horizon):
            u = act(x)
            cost, x = cost + x @ q @ x + u @ r @ u, a @ x + b @ u
        cost += x @ last @ x
    return {"ratio": cost / np.sum(starts @ to_go * starts)}


CART, POLE, LENGTH, FORCE, RAIL, STEPS, DURATION = 1.0, 0.3, 0.5, 15.0, 0.7, 100, 2.0
UPRIGHT, SENSING = np.array([0, np.pi, 0, 0]), np.array([0.002, 0.005, 0.02, 0.05])
NEAR = np.array([0.1, 0.1, 0.3, 0.5])
"""A swing-up succeeds if it keeps to the rail and ends so near to upright, in m, rad, m/s and rad/s."""


def cart_pole(xp, x, force, cart, pole):
    sin, cos = xp.sin(x[1]), xp.cos(x[1])
    push = (force + pole * sin * (LENGTH * x[3] ** 2 + 9.81 * cos)) / (cart + pole * sin**2)
    return xp.stack([x[2], x[3], push, -(push * cos + 9.81 * sin) / LENGTH])


def swing_up():
    def build(masses):
        return sbto.from_ode(
            lambda x, u, t: cart_pole(jnp, x, u[0], *masses),
            x0=np.zeros(4),
            steps=STEPS,
            duration=DURATION,
            control_dim=1,
            running_cost=lambda x, u, t: u @ u,
            control_bounds=(-FORCE, FORCE),
            constraints=[
                sbto.TerminalEquality(lambda x: x - UPRIGHT, name="upright"),
                sbto.Inequality(lambda x, u, t: jnp.array([x[0] - RAIL, -x[0] - RAIL]), name="rail"),
            ],
        )

    family = sbto.Family(build, lambda rng: {"masses": rng.uniform(0.85, 1.15, 2) * [CART, POLE]})
    return sbto.Loop(family, observe=lambda x, query: x, noise=SENSING, delay=1)


def swing_up_judged(controller, loop, runs=100):
    """In SciPy, with each mass 15% too high or too low. The rail is checked between the steps too."""
    rng, ends, reaches = np.random.default_rng(1), [], []
    for _ in range(runs):
        masses, x, waiting = rng.choice([0.85, 1.15], 2) * [CART, POLE], np.zeros(4), 0.0
        act, reach, times = controller.start(), 0.0, np.linspace(0, DURATION / STEPS, 5)
        for _ in range(STEPS):
            force, waiting = waiting, act(x + SENSING * rng.standard_normal(4))[0]
            path = solve_ivp(
                lambda t, x, *given: cart_pole(np, x, *given),
                times[[0, -1]],
                x,
                t_eval=times,
                args=(force, *masses),
                rtol=1e-7,
            ).y
            x, reach = path[:, -1], max(reach, np.abs(path[0]).max())
        ends.append(np.abs(x - UPRIGHT))
        reaches.append(reach)
    good = (np.array(ends) <= NEAR).all(axis=1) & (np.array(reaches) <= RAIL)
    return {
        "succeeded": int(good.sum()),
        "worst": np.max(ends, axis=0).round(3).tolist(),
        "reach": max(reaches),
    }


def go1_run(controller, model, rng, seconds=20.0, command=None, push=0.5):
    """Rows of the command, the velocity and turning in the trunk's frame, and the feet's heights, up to any fall.

    The commands are Playground's: after 5 s on average, each entry is drawn anew with a chance of a half.
    """
    model = copy.copy(model)
    model.body_mass[1] += rng.uniform(0, 3)
    model.geom_friction[:, 0] = rng.uniform(0.4, 1)
    mujoco.mj_setConst(model, data := mujoco.MjData(model))
    mujoco.mj_resetDataKeyframe(model, data, model.key("home").id)
    act, home, waiting, rows = controller.start(), data.qpos[7:].copy(), np.zeros(12), []
    most, feet = np.array([1.5, 0.8, 1.2]), [model.geom(name).id for name in go1.FEET]
    wanted = rng.uniform(-most, most) if command is None else np.array(command, float)
    for step in range(round(seconds / go1.STEP)):
        if command is None and rng.random() < go1.STEP / 5:
            fresh = rng.uniform(-most, most) * (rng.random(3) < [0.9, 0.25, 0.5])
            wanted = np.where(rng.random(3) < 0.5, fresh, wanted)
        if step % 125 == 124:
            data.qvel[:2] += push * np.array([np.cos(angle := rng.uniform(0, 2 * np.pi)), np.sin(angle)])
        mujoco.mj_kinematics(model, data)
        turn = data.xmat[1].reshape(3, 3)
        if data.qpos[2] < 0.15 or turn[2, 2] < 0.5:
            break
        rows.append([*wanted, *(data.qvel[:3] @ turn)[:2], data.qvel[5], *data.geom_xpos[feet, 2] - go1.FOOT])
        seen = np.concatenate([data.qvel[3:6], -turn[2], data.qpos[7:] - home, data.qvel[6:]])
        seen += rng.uniform(-1, 1, 30) * np.repeat([0.2, 0.05, 0.03, 1.5], [3, 3, 12, 12])
        data.ctrl[:], waiting = waiting, act(np.append(seen, wanted))
        mujoco.mj_step(model, data, round(go1.STEP / model.opt.timestep))
    return np.array(rows)


def _settled(walk):
    """The rows that are over half a second after the start, any push and any new command."""
    upset = (np.arange(len(walk)) % 125 == 124) | np.diff(walk[:, :3], axis=0, prepend=np.inf).any(axis=1)
    return walk[np.convolve(upset, np.ones(25))[: len(walk)] == 0]


def go1_judged(controller, loop, runs=40):
    model, rng = go1.robot(), np.random.default_rng(1)
    model.opt.timestep = 0.004
    walks = [go1_run(controller, model, rng) for _ in range(runs)]
    rows, settled = np.concatenate(walks), np.concatenate([*map(_settled, walks)])
    trot, still = (go1_run(controller, model, rng, 6, (speed, 0, 0), push=0)[100:] for speed in (0.8, 0))
    together = np.corrcoef(trot[:, 6:].T)
    figures = {
        "falls": sum(len(walk) < 1000 for walk in walks),
        "miss": np.linalg.norm(rows[:, 3:5] - rows[:, :2], axis=1).mean(),
        "settled_miss": np.linalg.norm(settled[:, 3:5] - settled[:, :2], axis=1).mean(),
        "turning_miss": np.abs(rows[:, 5] - rows[:, 2]).mean(),
        "least_lift": np.quantile(trot[:, 6:], 0.95, axis=0).min(),
        "diagonals": (together[0, 3] + together[1, 2]) / 2,
        "sides": (together[0, 1] + together[2, 3]) / 2,
        "standing_lift": still[:, 6:].max(),
        "standing_speed": np.linalg.norm(still[:, 3:5], axis=1).mean(),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}
