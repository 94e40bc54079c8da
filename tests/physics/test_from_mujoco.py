"""A user's own MJCF file, against MuJoCo itself."""

from pathlib import Path

import jax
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
        ('timestep="0.01"', 'integrator="discrete"', "discrete"),
        ('gear="6"', 'name="late" delay="0.02" nsample="3"', "joint 'elbow'.*delay of actuator 'late'"),
        ('gear="6"', 'delay="5" nsample="600"', "delay of actuator 1"),
        ('timestep="0.01"', 'actuatorgroupdisable="0"', "disabled group of actuator 0"),
        ('timestep="0.01"', 'cone="elliptic"', "elliptic"),
        ('damping="0.3"', 'frictionloss="0.1"', "frictionloss"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(old, new, feature):
    with pytest.raises(sbto.ProblemError, match=feature):
        sbto.from_mujoco(edited(old, new), horizon=5)


PASSIVE = """<mujoco><option timestep=".01" integrator="{}"/>
<default><geom type="capsule" size=".03" fromto="0 0 0 .3 0 0" contype="0"/></default>
<worldbody><body><joint name="a" axis="0 1 0" damping=".1 .2 .3" stiffness="1 2 3" springref="20"/><geom/>
  <body pos=".3 0 0"><joint name="b" axis="0 1 0"/><geom/></body></body></worldbody>
<tendon><fixed name="t" damping=".1 .05 .02" stiffness="1 2 3" springlength="-.1 .2">
  <joint joint="a" coef="1"/><joint joint="b" coef="-.5"/></fixed></tendon>
<actuator><motor joint="b" gear="2" damping=".1 .02 .01" armature=".05"/>
  <motor tendon="t" gear=".5" damping=".2" armature=".03"/>
  <position joint="a" kp="10" kv="1" forcerange="-4 4"/></actuator></mujoco>"""


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast"])
def test_actuator_damping_and_armature_and_polynomial_terms_are_mujocos(integrator, float64):
    model = mujoco.MjModel.from_xml_string(PASSIVE.format(integrator))
    step = jax.jit(sbto.from_mujoco(model, horizon=5, substeps=4).dynamics)
    data, x = mujoco.MjData(model), np.zeros(4)
    for control in np.random.default_rng(0).normal(size=(30, 3)):
        data.ctrl[:] = control
        mujoco.mj_step(model, data, 4)
        x = step(x, control, 0)
    np.testing.assert_allclose(x, np.concatenate([data.qpos, data.qvel]), atol=1e-9)


def test_a_feature_that_nobody_listed_is_caught_by_the_comparison(monkeypatch, tmp_path):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("sbto_dist.physics.step.fold_actuators", lambda model: None)
    for _ in range(2):
        with pytest.raises(sbto.ProblemError, match="joint 'elbow' differs from MuJoCo's"):
            sbto.from_mujoco(edited('gear="6"', 'gear="6" armature="1e-6"'), horizon=5)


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
