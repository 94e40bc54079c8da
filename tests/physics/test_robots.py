"""The two robots' kernels against MuJoCo, JAX and finite differences."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.problem.density import energy_and_gradient
from sbto_dist.problem.starts import density_of
from sbto_dist.tasks import get_task

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.xdist_group("robots")]
ROBOTS = {"cheetah": 1, "quadruped": 2}
"""With the place of the torso's height in qpos."""
QUADRUPED = pytest.param("quadruped", marks=pytest.mark.slow)


@cache
def robot(name):
    """In float64, one substep a step."""
    task = get_task(name)
    problem = task.build(task.options())
    dynamics = replace(problem.dynamics, dtype="float64", count=1)
    speed = dynamics.step.model.nq
    return replace(problem, dynamics=dynamics, running_cost=lambda x, u, t: x[speed], smoothness_cost=None)


def simulate(problem, points):
    return jax.jit(lambda density, points: density.trajectories(points))(
        density_of(problem, "rollout", {}), points
    )


@pytest.mark.parametrize("name", ["cheetah", QUADRUPED])
def test_without_contact_a_step_is_mujocos(name):
    model = robot(name).dynamics.step.model
    rng = np.random.default_rng(0)
    x0 = np.concatenate([model.qpos0, rng.normal(size=model.nv + model.na)])
    x0[ROBOTS[name]] += 2
    if name == "cheetah":
        x0[3:9] = model.jnt_range[3:].mean(axis=1)
    else:
        # The equalities are a force too, with a law that is not MuJoCo's.
        model = model.__copy__()
        model.eq_active0[:] = 0
    problem = sbto.from_mujoco(model, horizon=3, x0=x0)
    states, controls = simulate(problem, 0.1 * rng.normal(size=(1, 3 * model.nu)))
    data = mujoco.MjData(model)
    for before, control, after in zip(states[0], controls[0], states[0, 1:], strict=False):
        data.qpos[:], data.qvel[:], data.act[:] = np.split(before, [model.nq, model.nq + model.nv])
        data.ctrl[:] = control
        mujoco.mj_step(model, data)
        assert data.nefc == 0
        np.testing.assert_allclose(after, np.concatenate([data.qpos, data.qvel, data.act]), atol=1e-5, rtol=0)


CREEPS = pytest.mark.xfail(
    strict=True, reason="friction is viscous, so the feet slide apart faster than in MuJoCo"
)


@pytest.mark.parametrize("name", [pytest.param("cheetah", marks=CREEPS), QUADRUPED])
def test_it_rests_at_mujocos_height(name):
    """The start is where MuJoCo itself comes to rest."""
    problem = replace(robot(name), horizon=1500, initial_controls=np.zeros((1500, robot(name).control_dim)))
    heights = simulate(problem, np.zeros((1, 1500 * problem.control_dim))).states[0, :, ROBOTS[name]]
    assert np.abs(heights[-200:] - heights[0]).max() < 0.01


@pytest.mark.parametrize("name", ["cheetah", QUADRUPED])
def test_the_gradient_through_contact_matches_central_differences(name):
    problem = replace(robot(name), horizon=12, prior_std=0.1)
    density, rng = density_of(problem, "rollout", {}), np.random.default_rng(1)
    point, direction = rng.normal(size=(2, 12 * problem.control_dim))
    sizes = np.geomspace(1e-7, 1e-3, 5)
    points = point + np.concatenate([[0], sizes, -sizes])[:, None] * direction
    energies, gradients = jax.jit(energy_and_gradient)(density, jnp.asarray(points), 1e-3)
    np.testing.assert_allclose(
        (energies[1:6] - energies[6:]) / (2 * sizes), gradients[0] @ direction, rtol=1e-4
    )
