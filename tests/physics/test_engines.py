"""Plans from `engine="auto"` and `"mujoco"`, played in plain MuJoCo."""

import runpy
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from PIL import Image

import sbto_dist as sbto
from examples.robots import model_path
from jobs.play import pose
from sbto_dist.physics.stand_in import stand_in_for
from tests.support import ROOT

ARM = Path(__file__).with_name("arm.xml")
GOAL = np.array([1.2, 0.6, 0.0, 0.0])
PUBLIC = ["hopper", "walker", "ant", "go1", "panda", "ur5e"]
POGO = """<mujoco><option timestep=".005"/><worldbody><geom type="plane" size="1 1 1"/>
<body pos="0 0 .4431"><joint type="slide" axis="1 0 0" frictionloss=".1"/><joint type="slide"/>
  <geom size=".1" mass="2"/>
  <body><joint name="hip" axis="0 1 0" range="-40 40" stiffness="3" damping=".1"/>
    <geom type="capsule" fromto="0 0 0 0 0 -.4" size=".04"/></body></body></worldbody>
<actuator><motor joint="hip" gear="6" ctrlrange="-1 1"/></actuator></mujoco>"""


def played(model, x0, controls, substeps, feedback=None):
    data, states = mujoco.MjData(model), [x0]
    data.qpos[:], data.qvel[:], data.act[:] = np.split(x0, [model.nq, model.nq + model.nv])
    for t, control in enumerate(controls):
        data.ctrl[:] = control + (feedback(t, states[-1]) if feedback else 0)
        mujoco.mj_step(model, data, substeps)
        states.append(np.concatenate([data.qpos, data.qvel, data.act]))
    return np.array(states)


def assert_holds(model, problem, result):
    for index in {result.best, *np.flatnonzero(result.feasible)[::7]}:
        states = played(model, problem.x0, result.controls[index], problem.dynamics.count)
        np.testing.assert_array_equal(states, result.states[index])


def edited_arm(old, new):
    return mujoco.MjModel.from_xml_string(ARM.read_text().replace(old, new))


def reach(model, goal=GOAL, **keywords):
    constraints = [sbto.TerminalEquality(lambda x: x - goal)]
    return sbto.from_mujoco(
        model, horizon=12, substeps=5, running_cost=lambda x, u, t: u @ u, constraints=constraints, **keywords
    )


@pytest.mark.parametrize("name", [*PUBLIC, "go2"])
def test_the_engine_is_mj_step_to_the_last_bit_on_any_number_of_threads(name, monkeypatch, float64):
    model = mujoco.MjModel.from_xml_path(model_path(name))
    controls = np.random.default_rng(0).uniform(*model.actuator_ctrlrange.T, (3, 20, model.nu))
    for threads in "13":
        monkeypatch.setenv("SBTO_THREADS", threads)
        problem = sbto.from_mujoco(model_path(name), horizon=20, substeps=4, engine="mujoco")
        states = problem.dynamics.step.play(np.tile(problem.x0, (3, 1)), controls, 4)
        np.testing.assert_array_equal(states, [played(model, problem.x0, each, 4)[1:] for each in controls])
    np.testing.assert_array_equal(jax.jit(problem.dynamics)(problem.x0, controls[0, 0], 0), states[0, 0])


def test_the_engines_slopes_are_mujocos_own_even_at_a_controls_bound(float64):
    model, x, u = (
        mujoco.MjModel.from_xml_path(str(ARM)),
        np.array([0.4, -0.3, 1.0, 2.0]),
        np.array([1.0, -1.0]),
    )
    data, by_state, by_control = mujoco.MjData(model), np.zeros((4, 4)), np.zeros((4, 2))
    data.qpos[:], data.qvel[:], data.ctrl[:] = x[:2], x[2:], u
    mujoco.mjd_transitionFD(model, data, 1e-6, True, by_state, by_control, None, None)
    slopes = jax.jit(jax.jacrev(sbto.from_mujoco(model, horizon=1, engine="mujoco").dynamics, (0, 1)))(
        x, u, 0
    )
    np.testing.assert_allclose(np.hstack(slopes), np.hstack([by_state, by_control]), atol=1e-5)


def test_the_callback_for_a_gpu_gives_the_same_state(float64, monkeypatch):
    dynamics, x, u = (
        sbto.from_mujoco(ARM, horizon=1, engine="mujoco").dynamics,
        np.full((2, 4), 0.1),
        np.ones((2, 2)),
    )
    on_a_cpu = jax.vmap(dynamics, (0, 0, None))(x, u, 0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_array_equal(jax.jit(jax.vmap(dynamics, (0, 0, None)))(x, u, 0), on_a_cpu)


def test_the_stand_in_follows_mujoco_through_contact_limits_and_friction_loss(float64):
    model = mujoco.MjModel.from_xml_string(POGO)
    controls = np.sign(np.sin(np.arange(400) / 25))[:, None]
    states = played(model, np.zeros(6), controls, 1)
    errors = np.abs(jax.jit(jax.vmap(stand_in_for(model, 1, False).step))(states[:-1], controls) - states[1:])
    assert np.abs(states[:, 2]).max() > np.radians(40) and states[:, 1].min() < -0.05
    assert np.mean(errors.max(axis=1) < 1e-6) > 0.9


@pytest.fixture(scope="module")
def hop(tmp_path_factory):
    model, folder = mujoco.MjModel.from_xml_string(POGO), tmp_path_factory.mktemp("hop")
    problem = sbto.from_mujoco(
        model, horizon=20, substeps=8, running_cost=lambda x, u, t: -x[3], cost_every_substep=True
    )
    return model, problem, sbto.solve(problem, samples=64, epochs=100, out=folder), folder


@pytest.mark.xdist_group("hop")
def test_a_gait_is_learned_on_a_kernel_and_its_states_and_costs_are_mujocos(hop):
    model, problem, result, _ = hop
    assert problem.dynamics.stand_in and result.feasible.all()
    assert_holds(model, problem, result)
    substeps = played(model, problem.x0, result.controls[result.best].repeat(8, 0), 1)
    assert result.costs[result.best] == pytest.approx(-substeps[:-1, 3].sum() / 8, rel=1e-12)
    assert result.costs[result.best] < result.diagnostics["median_cost"]["source"] - 3
    assert result.times[0, -1] == pytest.approx(0.8)


@pytest.mark.xdist_group("hop")
def test_gains_hold_a_gait_closer_to_its_plan(hop):
    model, problem, result, _ = hop
    index = np.argsort(result.costs)[10]
    states, controls, gains = result.states[index], result.controls[index], result.gains(index)

    def stray(feedback):
        starts = problem.x0 + np.random.default_rng(1).normal(size=(16, 6)) * 0.02
        return np.median([np.abs(played(model, x, controls, 8, feedback) - states).mean() for x in starts])

    assert stray(lambda t, x: gains[t] @ (x - states[t])) < 0.8 * stray(None)


@pytest.mark.xdist_group("hop")
def test_the_run_folder_has_a_film_and_keyframes(hop):
    model, _, result, folder = hop
    assert Image.open(folder / "gait.gif").n_frames > 10
    shown = mujoco.MjModel.from_binary_path(str(folder / "motion.mjb"))
    data, qpos = mujoco.MjData(shown), result.states[result.best, :, : model.nq]
    pose(shown, data, 0.06)
    np.testing.assert_allclose(data.qpos, qpos[1:3].mean(axis=0), atol=1e-9)


def test_the_viewers_file_puts_every_body_and_mesh_where_the_model_has_it(tmp_path):
    model = mujoco.MjModel.from_xml_path(model_path("go1"))
    states = played(model, np.append(model.key_qpos[0], np.ones(18)), np.ones((3, 12)), 20)[None]
    result = sbto.Result(states, np.ones((1, 3, 12)), *np.zeros((4, 1)), best=0)
    sbto.write_motion(tmp_path / "go1.mjb", model, result)
    shown = mujoco.MjModel.from_binary_path(str(tmp_path / "go1.mjb"))

    def surfaces(model, qpos):
        data = mujoco.MjData(model)
        data.qpos[:] = qpos
        mujoco.mj_kinematics(model, data)
        meshes = np.flatnonzero(model.geom_type == mujoco.mjtGeom.mjGEOM_MESH.value)
        firsts = model.mesh_vert[model.mesh_vertadr[model.geom_dataid[meshes]]]
        return data.geom_xpos[meshes] + np.einsum(
            "gij,gj->gi", data.geom_xmat[meshes].reshape(-1, 3, 3), firsts
        )

    np.testing.assert_allclose(
        surfaces(shown, shown.key_qpos[3]), surfaces(model, states[0, 3, :19]), atol=1e-6
    )
    for name, index, message in (("a.mp4", 0, "gif or .mjb"), ("a.gif", 1, "one of the 1 plans")):
        with pytest.raises(sbto.InputError, match=message):
            sbto.write_motion(tmp_path / name, model, result, index)


@pytest.mark.slow
def test_a_model_with_a_memory_outside_its_state_falls_to_the_engine():
    model = edited_arm('gear="6"', 'gear="6" delay="0.02" nsample="3"')
    problem = sbto.from_mujoco(model, horizon=10, substeps=3, running_cost=lambda x, u, t: (x[1] - 0.3) ** 2)
    result = sbto.solve(problem, samples=16, epochs=10)
    assert problem.dynamics.stand_in is None
    assert_holds(model, problem, result)
    assert result.costs[result.best] < 0.5 * 10 * 0.3**2


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "mujoco"])
def test_an_exact_state_is_reached_in_mujoco(engine, caplog):
    problem = reach(ARM, engine=engine)
    result = sbto.solve(problem, samples=32)
    assert result.feasible.all() and result.converged[result.best] and "XLA" not in caplog.text
    assert_holds(mujoco.MjModel.from_xml_path(str(ARM)), problem, result)
    np.testing.assert_allclose(result.states[result.best, -1], GOAL, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "mujoco"])
def test_a_start_a_little_past_a_bound_is_planned_from(engine):
    low = np.array([0.002, -np.inf, -np.inf, -np.inf])
    problem = reach(ARM, engine=engine, state_bounds=(low, np.inf))
    with pytest.warns(UserWarning, match="the start is past"):
        result = sbto.solve(problem, samples=8)
    assert_holds(mujoco.MjModel.from_xml_path(str(ARM)), problem, result)
    angles = result.states[result.best, :, 0]
    assert angles[0] == 0 and angles[result.diagnostics["recovery"]["steps"] :].min() > 0.002 - 1e-9


@pytest.mark.slow
def test_mujoco_corrects_the_plans_of_a_stand_in_that_is_wrong():
    heavier = edited_arm('size="0.03"', 'size="0.031"')
    problem = reach(heavier)
    problem = replace(problem, dynamics=replace(problem.dynamics, stand_in=reach(ARM).dynamics.stand_in))
    result, alone = sbto.solve(problem, samples=32), sbto.solve(reach(heavier, engine="mujoco"))
    assert result.feasible.all()
    assert_holds(heavier, problem, result)
    assert result.costs[result.best] == pytest.approx(alone.costs[alone.best], rel=1e-4)


@pytest.mark.slow
def test_a_familys_plans_are_mujocos():
    def build(goal):
        return reach(ARM, jnp.append(goal, jnp.zeros(2)))

    family = sbto.Family(build, lambda rng: {"goal": rng.uniform(0.4, 1.0, 2)})
    result = sbto.learn(family, epochs=2, config={"sampler": {"chunk_size": 4}}).plan({"goal": [0.7, 0.5]})
    assert_holds(mujoco.MjModel.from_xml_path(str(ARM)), reach(ARM), result)
    np.testing.assert_allclose(result.states[result.best, -1], [0.7, 0.5, 0, 0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_model_is_solved_with_default_settings(name):
    model = mujoco.MjModel.from_xml_path(model_path(name))

    def cost(x, u, t):
        return jnp.sum((x[model.nq - 3 : model.nq] + 0.9) ** 2)

    problem = sbto.from_mujoco(model_path(name), horizon=20, substeps=5, running_cost=cost)
    result = sbto.solve(problem)
    assert result.feasible.all()
    assert_holds(model, problem, result)
    assert result.costs[result.best] < 0.8 * result.diagnostics["median_cost"]["source"]


@pytest.mark.slow
def test_the_cup_takes_several_routes_and_mujoco_finds_no_contact_along_them(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from benchmarks.arm import contacts

    cup = runpy.run_path(str(ROOT / "examples/cup.py"))
    result = sbto.solve(cup["problem"](), samples=64)
    assert len(result.routes) >= 2
    assert not any(contacts(cup["model"](), result, route.best) for route in result.routes)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"engine": "mjx"}, "auto, mujoco or kernel"),
        ({"engine": "mujoco", "contact_damping": 0.1}, "closed-form"),
    ],
)
def test_a_wrong_engine_is_refused(keywords, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.from_mujoco(ARM, horizon=3, **keywords)


def test_a_keyword_of_the_closed_form_law_selects_it():
    assert not sbto.from_mujoco(ARM, horizon=3, slip_prediction=0.0).dynamics.native
