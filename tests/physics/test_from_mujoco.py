"""A user's own MJCF file, against MuJoCo itself."""

from pathlib import Path

import mujoco
import numpy as np
import pytest

import sbto_dist as sbto

ARM = Path(__file__).with_name("arm.xml")
QUICK = {"sampler": {"starts": 32, "steps": 4, "width": 16, "chunks": 1, "transport": "projection"}}


@pytest.mark.slow
def test_an_arm_reaches_an_exact_state_and_replays_in_mujoco():
    goal = np.array([1.2, 0.6, 0.0, 0.0])
    problem = sbto.from_mujoco(
        ARM,
        horizon=25,
        substeps=3,
        running_cost=lambda x, u, t: u @ u,
        constraints=[sbto.TerminalEquality(lambda x: x - goal)],
        prior_std=0.3,
    )
    result = sbto.solve(problem, samples=32, epochs=2, config=QUICK)
    assert result.feasible.all()
    assert result.costs[result.best] < result.diagnostics["median_cost"]["draws"]
    model = mujoco.MjModel.from_xml_path(str(ARM))
    data = mujoco.MjData(model)
    for control in result.controls[result.best]:
        data.ctrl[:] = control
        mujoco.mj_step(model, data, 3)
    np.testing.assert_allclose(np.concatenate([data.qpos, data.qvel]), goal, atol=1e-4)


def edited(old, new):
    return mujoco.MjModel.from_xml_string(ARM.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "feature"),
    [
        ('timestep="0.01"', 'integrator="RK4"', "RK4"),
        ('timestep="0.01"', 'cone="elliptic"', "elliptic"),
        ('damping="0.3"', 'frictionloss="0.1"', "frictionloss"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(old, new, feature):
    with pytest.raises(sbto.ProblemError, match=feature):
        sbto.from_mujoco(edited(old, new), horizon=5)


def test_a_height_field_is_refused():
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset><worldbody>'
        '<geom type="hfield" hfield="h"/><body><joint name="j"/><geom size="0.1"/></body></worldbody>'
        '<actuator><motor joint="j"/></actuator></mujoco>'
    )
    with pytest.raises(sbto.ProblemError, match="height field"):
        sbto.from_mujoco(model, horizon=5)


def test_diverging_simulations_are_counted_and_if_all_do_the_time_step_is_blamed():
    def solve(horizon):
        model = edited('timestep="0.01"', 'timestep="0.12"')
        problem = sbto.from_mujoco(model, horizon=horizon, running_cost=lambda x, u, t: u @ u)
        return sbto.solve(problem, samples=64, epochs=1, finish="none", config=QUICK)

    with pytest.warns(UserWarning, match="NaN or infinite"):
        result = solve(12)
    assert 0 < result.diagnostics["not_finite"] == np.sum(~result.feasible) < 64
    assert np.abs(result.states[result.feasible]).max() < 1e10
    with pytest.raises(sbto.ProblemError, match="time step"):
        solve(400)
