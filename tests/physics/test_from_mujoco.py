"""A user's own MJCF file, against MuJoCo itself."""

from functools import partial
from pathlib import Path

import jax
import mujoco
import numpy as np
import pytest

import sbto_dist as sbto

ARM = Path(__file__).with_name("arm.xml")
QUICK = {"sampler": {"starts": 32, "steps": 4, "width": 16, "chunks": 1, "noise": 1.0, "source_width": 1.0}}


def edited(old, new):
    return mujoco.MjModel.from_xml_string(ARM.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "feature"),
    [
        ('timestep="0.01"', 'integrator="discrete"', "discrete"),
        ('gear="6"', 'name="late" delay="0.02" nsample="3"', "joint 'elbow'.*delay of actuator 'late'"),
        ('gear="6"', 'delay="5" nsample="600"', "delay of actuator 1"),
        ('timestep="0.01"', 'actuatorgroupdisable="0"', "disabled group of actuator 0"),
    ],
)
def test_what_the_kernels_cannot_simulate_is_refused_by_name(old, new, feature):
    with pytest.raises(sbto.ProblemError, match=feature):
        sbto.from_mujoco(edited(old, new), horizon=5, engine="kernel")


PASSIVE = """<mujoco><option timestep=".01" integrator="{}"/>
<default><geom type="capsule" size=".03" fromto="0 0 0 .3 0 0" contype="0"/></default>
<worldbody><body><joint name="a" axis="0 1 0" damping=".1 .2 .3" stiffness="1 2 3" springref="20"/><geom/>
  <body pos=".3 0 0"><joint name="b" axis="0 1 0"/><geom/></body></body></worldbody>
<tendon><fixed name="t" damping=".1 .05 .02" stiffness="1 2 3" springlength="-.1 .2">
  <joint joint="a" coef="1"/><joint joint="b" coef="-.5"/></fixed></tendon>
<actuator><motor joint="b" gear="2" damping=".1 .02 .01" armature=".05"/>
  <motor tendon="t" gear=".5" damping=".2" armature=".03"/>
  <position joint="a" kp="10" kv="1" forcerange="-4 4"/></actuator></mujoco>"""


@pytest.mark.parametrize("integrator", ["Euler", "implicitfast", pytest.param("RK4", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_actuator_damping_and_armature_and_polynomial_terms_are_mujocos(integrator, float64):
    model = mujoco.MjModel.from_xml_string(PASSIVE.format(integrator))
    step = jax.jit(sbto.from_mujoco(model, horizon=5, substeps=4, engine="kernel").dynamics)
    data, x = mujoco.MjData(model), np.zeros(4)
    for control in np.random.default_rng(0).normal(size=(30, 3)):
        data.ctrl[:] = control
        mujoco.mj_step(model, data, 4)
        x = step(x, control, 0)
    np.testing.assert_allclose(x, np.concatenate([data.qpos, data.qvel]), atol=1e-9)


TUMBLING = """<mujoco><option timestep=".01" integrator="{}" solver="PGS" cone="elliptic" noslip_iterations="2">
<flag energy="enable" fwdinv="enable"/></option><default><geom contype="0"/></default>
<worldbody><body><freejoint/><geom type="box" size=".1 .2 .3"/><site name="s"/>
  <body pos=".3 0 0"><joint name="b" type="ball" damping=".1"/>
    <geom type="box" size=".2 .1 .05" pos=".1 0 0"/></body>
</body></worldbody><actuator><general joint="b" gear="1 2 3" dyntype="filter" dynprm=".05"/></actuator>
<sensor><contact site="s"/></sensor></mujoco>"""


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["RK4", "implicit"])
def test_the_kernels_turn_free_and_ball_joints_as_mujoco_does_whatever_its_solver(integrator, float64):
    model = mujoco.MjModel.from_xml_string(TUMBLING.format(integrator))
    step, data = jax.jit(sbto.from_mujoco(model, horizon=5, engine="kernel").dynamics), mujoco.MjData(model)
    data.qvel[:], data.ctrl[:] = np.random.default_rng(0).normal(size=9) * 3, 0.7
    x = np.concatenate([data.qpos, data.qvel, data.act])
    for _ in range(20):
        mujoco.mj_step(model, data)
        x = step(x, data.ctrl, 0)
    np.testing.assert_allclose(x, np.concatenate([data.qpos, data.qvel, data.act]), atol=1e-8)


SLED = """<mujoco><default><geom contype="0" conaffinity="0"/></default>
<worldbody><geom name="floor" type="plane" size="1 1 1"/><body pos="0 0 .15">
  <joint name="x" type="slide" axis="1 0 0" frictionloss="2"/><joint type="slide"/>
  <geom name="ball" size=".1" mass="1"/>
</body></worldbody><contact><pair geom1="floor" geom2="ball" condim="1"/></contact>
<actuator><motor joint="x"/></actuator></mujoco>"""


@pytest.fixture(scope="module")
def sled():
    problem = sbto.from_mujoco(mujoco.MjModel.from_xml_string(SLED), horizon=1, substeps=500, engine="kernel")
    return partial(jax.jit(problem.dynamics), problem.x0)


@pytest.mark.parametrize("force", [1.5, 5.0])
def test_closed_form_friction_loss_is_coulombs_and_an_explicit_pair_bears_weight(force, sled, float64):
    _, sunk, speed, _ = sled(np.array([force]), 0)
    assert speed == pytest.approx(max(force - 2, 0), abs=1e-9)
    assert sunk == pytest.approx(-0.05, abs=0.005)


def test_a_feature_that_nobody_listed_is_caught_by_the_comparison(monkeypatch, tmp_path):
    monkeypatch.setenv("SBTO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("sbto_dist.physics.step.fold_actuators", lambda model: None)
    for _ in range(2):
        with pytest.raises(sbto.ProblemError, match="joint 'elbow' differs from MuJoCo's"):
            sbto.from_mujoco(edited('gear="6"', 'gear="6" armature="1e-6"'), horizon=5, engine="kernel")


def test_a_height_field_is_refused():
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset><worldbody>'
        '<geom type="hfield" hfield="h"/><body><joint name="j"/><geom size="0.1"/></body></worldbody>'
        '<actuator><motor joint="j"/></actuator></mujoco>'
    )
    with pytest.raises(sbto.ProblemError, match="height field"):
        sbto.from_mujoco(model, horizon=5, engine="kernel")


@pytest.mark.parametrize("engine", [pytest.param("kernel", marks=pytest.mark.slow), "mujoco"])
def test_diverging_simulations_are_counted_and_if_all_do_the_time_step_is_blamed(
    engine, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)

    def solve(horizon):
        model = edited('timestep="0.01"', 'timestep="0.12"')
        problem = sbto.from_mujoco(model, horizon=horizon, engine=engine, running_cost=lambda x, u, t: u @ u)
        return sbto.solve(problem, samples=64, epochs=1, finish="none", temperature=0.1, config=QUICK)

    with pytest.warns(UserWarning, match="NaN or infinite"):
        result = solve(12)
    assert 0 < result.diagnostics["not_finite"] == np.sum(~result.feasible) < 64
    assert np.abs(result.states[result.feasible]).max() < 1e10
    with pytest.raises(sbto.ProblemError, match="time step"):
        solve(400)
    assert not list(tmp_path.iterdir())
