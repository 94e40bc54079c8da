"""Plans for tracking, each with a loop whose plant is not its model: other masses, noise, and a step's delay."""

import jax.numpy as jnp
import mujoco
import numpy as np

import sbto_dist as sbto

UPRIGHT, RAIL = np.array([0, np.pi, 0, 0]), np.array([0.7, np.inf, np.inf, np.inf])


def masses(rng):
    """Two factors, each 10 to 20% off."""
    return {"masses": 1 + rng.choice([-1, 1], 2) * rng.uniform(0.1, 0.2, 2)}


def cart_pole_rate(x, u, masses=(1, 1)):
    cart, pole, sin, cos = masses[0], 0.3 * masses[1], jnp.sin(x[1]), jnp.cos(x[1])
    push = (u[0] + pole * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (cart + pole * sin**2)
    return jnp.array([x[2], x[3], push, -(push * cos + 9.81 * sin) / 0.5])


def swing_up(masses=(1, 1)):
    """To a hard goal, along a rail."""
    return sbto.from_ode(
        lambda x, u, time: cart_pole_rate(x, u, masses),
        x0=np.zeros(4),
        control_dim=1,
        steps=100,
        duration=2.0,
        running_cost=lambda x, u, time: u @ u,
        control_bounds=(-15, 15),
        state_bounds=(-RAIL, RAIL),
        constraints=[sbto.TerminalEquality(lambda x: x - UPRIGHT)],
    )


def disturbed(build, noise):
    return sbto.Loop(sbto.Family(build, masses), observe=lambda x, _: x, endless=True, noise=noise, delay=1)


def swing_up_loop():
    return disturbed(swing_up, [0.002, 0.005, 0.02, 0.05])


def balanced(trial):
    """For the last second: within 0.1 rad of upright, and 0.1 m of the middle."""
    return np.all(np.abs(trial.states[:, -50:, :2] - UPRIGHT[:2]) < 0.1, axis=(1, 2))


ROTORS = [(0.15, 0, 1), (0, 0.15, -1), (-0.15, 0, 1), (0, -0.15, -1)]
QUADROTOR = mujoco.MjModel.from_xml_string(f"""
<mujoco><option timestep="0.01"><flag contact="disable"/></option><worldbody>
  <body name="frame" pos="0 0 1"><freejoint/><geom type="box" size=".15 .15 .02" mass="1"/>
    {"".join(f'<site name="{i}" pos="{x} {y} 0"/>' for i, (x, y, _) in enumerate(ROTORS))}
    <body name="load"><joint axis="1 0 0"/><joint axis="0 1 0"/><geom size=".04" pos="0 0 -.6" mass=".25"/></body>
  </body></worldbody>
  <actuator>
    {"".join(f'<motor site="{i}" gear="0 0 1 0 0 {0.02 * s}" ctrlrange="0 6"/>' for i, (*_, s) in enumerate(ROTORS))}
  </actuator></mujoco>""")
HOVER, DELIVERED = 1.25 * 9.81 / 4, np.array([2.0, 1.0, 1.5])


def delivery(masses=None):
    """A quadrotor in MuJoCo carries a hanging load 2.3 m in 2.5 s, and ends with it still."""
    goal = np.concatenate([DELIVERED, np.zeros(QUADROTOR.nv + 5)])
    return sbto.from_mujoco(
        QUADROTOR,
        horizon=125,
        substeps=2,
        running_cost=lambda x, u, t: 0.02 * jnp.sum((u - HOVER) ** 2),
        constraints=[sbto.TerminalEquality(lambda x: jnp.delete(x, 3) - goal)],
        initial_controls=np.full((125, 4), HOVER),
        prior_std=0.05,
        changes=None if masses is None else {"body_mass": QUADROTOR.body_mass * jnp.append(1.0, masses)},
    )


def delivery_loop():
    return disturbed(delivery, np.repeat([0.005, 0.003, 0.005, 0.02, 0.05], [3, 4, 2, 3, 5]))


def delivered(trial):
    """For the last second: within 0.1 m of the goal, with the load within 0.1 rad."""
    last = trial.states[:, -50:]
    return np.all(
        (np.linalg.norm(last[..., :3] - DELIVERED, axis=2) < 0.1)
        & (np.abs(last[..., 7:9]) < 0.1).all(axis=2),
        axis=1,
    )
