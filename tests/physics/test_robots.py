"""The two robots' kernels against MuJoCo, JAX and finite differences."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.lanes.compiling import compiled
from sbto_dist.tasks import get_task
from sbto_dist.transcription.density import energy_and_gradient
from sbto_dist.transcription.transcribe import density_of

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.xdist_group("robots")]
ROBOTS = {"cheetah": 1, "quadruped": 2}
"""With the place of the torso's height in qpos."""
QUADRUPED = pytest.param("quadruped", marks=pytest.mark.slow)


@cache
def robot(name):
    """In float64, one substep a step."""
    task = get_task(name)
    problem = task.build(task.options(engine="kernel"))
    dynamics = replace(problem.dynamics, dtype="float64", count=1)
    speed = dynamics.step.model.nq
    return replace(problem, dynamics=dynamics, running_cost=lambda x, u, t: x[speed], smoothness_cost=None)


def simulate(problem, points):
    return jax.jit(lambda density, points: density.trajectories(points))(
        density_of(problem, "rollout"), points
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
    problem = sbto.from_mujoco(model, horizon=3, x0=x0, engine="kernel")
    states, controls = simulate(problem, 0.1 * rng.normal(size=(1, 3 * model.nu)))
    data = mujoco.MjData(model)
    for before, control, after in zip(states[0], controls[0], states[0, 1:], strict=False):
        data.qpos[:], data.qvel[:], data.act[:] = np.split(before, [model.nq, model.nq + model.nv])
        data.ctrl[:] = control
        mujoco.mj_step(model, data)
        assert data.nefc == 0
        np.testing.assert_allclose(after, np.concatenate([data.qpos, data.qvel, data.act]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["cheetah", QUADRUPED])
def test_it_rests_at_mujocos_height(name):
    """The task starts where MuJoCo comes to rest. Here the robot is dropped from its model's own pose."""
    problem, model = robot(name), robot(name).dynamics.step.model
    rest, x0 = problem.x0[ROBOTS[name]], np.concatenate([model.qpos0, np.zeros(model.nv + model.na)])
    problem = replace(problem, x0=x0, horizon=3000, initial_controls=np.zeros((3000, model.nu)))
    heights = simulate(problem, np.zeros((1, 3000 * model.nu))).states[0, :, ROBOTS[name]]
    assert np.abs(heights[-200:] - rest).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_the_kernel_matches_jax_in_value_and_gradient(name, monkeypatch):
    problem = replace(robot(name), horizon=12, prior_std=0.3)
    density, figures = density_of(problem, "rollout"), []
    points = np.random.default_rng(2).normal(size=(2, 12 * problem.control_dim))
    for kernels in ("lanes", "xla"):
        monkeypatch.setenv("SBTO_KERNELS", kernels)
        # A new function each time, so that JAX traces it again.
        figures.append(compiled(lambda *a: energy_and_gradient(*a))(density, points, 1e-3))
    for ours, theirs in zip(*figures, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["cheetah", QUADRUPED])
@pytest.mark.slow
def test_the_gradient_through_contact_matches_central_differences(name):
    problem = replace(robot(name), horizon=12, prior_std=0.1)
    density, rng = density_of(problem, "rollout"), np.random.default_rng(1)
    point, direction = rng.normal(size=(2, 12 * problem.control_dim))
    sizes = np.geomspace(1e-7, 1e-3, 5)
    points = point + np.concatenate([[0], sizes, -sizes])[:, None] * direction
    energies, gradients = jax.jit(energy_and_gradient)(density, jnp.asarray(points), 1e-3)
    np.testing.assert_allclose(
        (energies[1:6] - energies[6:]) / (2 * sizes), gradients[0] @ direction, rtol=1e-4
    )
