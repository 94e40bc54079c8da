"""`result.controller` and `result.gains`, on plants that differ from the model."""

import subprocess

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation

import sbto_dist as sbto
from sbto_dist.control.tracking.chart import Chart, FreeBody
from tests import plants

pytestmark = pytest.mark.xdist_group("tracking")
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


@pytest.fixture(scope="module")
def swing():
    return sbto.solve(plants.swing_up(), samples=8, epochs=0)


def cart(**keywords):
    own = {
        "x0": [0.0, 0],
        "constraints": [sbto.TerminalEquality(lambda x: x - np.array([1.0, 0]))],
    } | keywords
    problem = sbto.Problem(
        horizon=30,
        control_dim=1,
        dynamics=lambda x, u, t: A @ x + B @ u,
        running_cost=lambda x, u, t: u @ u,
        **own,
    )
    return sbto.solve(problem, samples=1, epochs=0)


def played(controller, step, x, count):
    act, states = controller.start(), [np.array(x, float)]
    for _ in range(count):
        states.append(step(states[-1], act(states[-1])))
    return np.array(states)


@pytest.mark.parametrize("told", [0, 1])
def test_a_swing_up_holds_with_other_masses_noise_and_a_delay_that_it_may_not_know(swing, told):
    trial = sbto.evaluate(swing.controller(delay=told), plants.swing_up_loop(), episodes=50, steps=300)
    assert plants.balanced(trial).all() and np.nanmax(np.abs(trial.controls)) <= 15


def test_gains_at_a_hard_goal_leave_noise_within_the_motor_and_still_hold_the_plan(swing):
    gains, states, controls = swing.gains(swing.best), swing.states[swing.best], swing.controls[swing.best]
    assert np.linalg.norm(gains[:, 0] * [0.002, 0.005, 0.02, 0.05], axis=1).max() < 15

    class Gains:
        def start(self):
            steps = iter(zip(controls, gains, states, strict=False))
            return lambda x: (own := next(steps))[0] + own[1] @ (x - own[2])

    ends = sbto.evaluate(Gains(), plants.swing_up_loop(), episodes=50).states[:, -1]
    assert np.abs(ends[:, 1] - np.pi).max() < 0.25


def test_an_angle_is_the_same_after_whole_turns_and_c_gives_pythons_controls(swing, tmp_path):
    controller = swing.controller(delay=2)
    seen = np.vstack([swing.states[swing.best], np.tile(plants.UPRIGHT, (20, 1))]) + 0.01
    expected = np.array([*map(controller.start(), seen)])
    turns = np.outer(np.arange(len(seen)) % 3 - 1, [0, 2 * np.pi, 0, 0])
    np.testing.assert_allclose([*map(controller.start(), seen + turns)], expected, atol=1e-9)
    assert controller.export(tmp_path).files == ("sbto_controller.h", "sbto_controller.o", "main.c")
    subprocess.run(["cc", "main.c", "sbto_controller.o", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(
        tmp_path / "main", input=" ".join(map(repr, seen.ravel().tolist())), text=True
    )
    np.testing.assert_allclose(np.array(printed.split(), float), expected.ravel(), atol=1e-9)


def test_given_weights_are_the_lqrs_and_a_delay_is_predicted_across():
    result, weights = cart(), np.array([[3, 0.5], [0.5, 1]])
    value = solve_discrete_are(A, B, weights, 0.2)
    gain = -np.linalg.solve(0.2 + B.T @ value @ B, B.T @ value @ A)
    controller, error = result.controller(None, weights, 0.2), np.array([0.1, -0.2])
    assert controller.ending == "holds"
    assert controller.start()(error) == pytest.approx(result.controls[0, 0] + gain @ error, 1e-6)
    later = np.linalg.matrix_power(A, 3) @ error - result.states[0, 3]
    assert result.controller(None, weights, 0.2, 3).start()(error) == pytest.approx(
        result.controls[0, 3] + gain @ later, 1e-6
    )


def test_a_steady_push_leaves_no_offset_and_a_cruise_goes_on():
    states = played(cart().controller(), lambda x, u: A @ x + B @ (u + 0.3), [0, 0], 400)
    assert states[-1] == pytest.approx([1, 0], abs=1e-3)
    cruise = cart(constraints=[sbto.TerminalEquality(lambda x: x - np.array([2.0, 1]))]).controller()
    assert played(cruise, lambda x, u: A @ x + B @ u, [0.1, 0], 130)[-1] == pytest.approx([12, 1], abs=1e-3)


def test_a_plan_that_has_not_quite_stopped_at_its_goal_is_not_carried_on_past_it():
    problem = sbto.Problem(
        [0.0, 0], 30, 1, lambda x, u, t: A @ x + B @ u, lambda x, u, t: (x[0] - 3) ** 2 + u @ u
    )
    result = sbto.solve(problem, samples=1, epochs=0)
    with pytest.warns(UserWarning, match="come to rest"):
        end = played(result.controller(), lambda x, u: A @ x + B @ u, [0, 0], 200)[-1]
    assert result.states[0, -1, 1] > 0.5 and end == pytest.approx([result.states[0, -1, 0], 0], abs=0.2)


def test_a_periodic_plan_is_repeated_and_one_with_no_sequel_is_warned_of():
    def rate(x, u):
        return jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - x[0])])

    def solved(end):
        goal = [sbto.TerminalEquality(lambda x: x - np.array(end))]
        problem = sbto.Problem(
            [0.0, 1], 50, 1, lambda x, u, t: rate(x, u), lambda x, u, t: u @ u, constraints=goal
        )
        return sbto.solve(problem, samples=1, epochs=0)

    controller = (result := solved([0.0, 1])).controller()
    states = played(controller, lambda x, u: np.array(rate(x, u)), [0.3, 0.8], 300)
    assert controller.ending == "repeats" and states[250:] == pytest.approx(result.states[0], abs=1e-3)
    with pytest.warns(UserWarning, match="neither in a steady state nor where it began"):
        assert solved([1.0, -1]).controller().ending == "stops"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"state_weights": [1, 2, 3]}, r"state_weights must be a number, or have shape \(2,\)"),
        ({"state_weights": [[1, 2], [2, 1]]}, "zero or more, in every direction"),
        ({"control_weights": 0}, "control_weights must be positive"),
        ({"delay": -1}, "delay must be from 0"),
        ({"plan": 7}, "index of one of the 1 plans"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(sbto.InputError, match=message):
        cart().controller(**keywords)


def test_a_free_bodys_error_is_mujocos_and_a_turn_changes_only_its_heading():
    chart, rng = Chart(13, quaternions=(3,), bodies=(FreeBody(0, 7),)), np.random.default_rng(0)
    for reference, x in rng.normal(size=(20, 2, 1, 13)):
        for each in (reference, x):
            each[:, 3:7] /= np.linalg.norm(each[:, 3:7])
        angle = np.zeros(3)
        mujoco.mju_subQuat(angle, x[0, 3:7], reference[0, 3:7])
        plain = Chart(13, quaternions=(3,)).error(np, x, reference)
        assert np.linalg.norm(plain[0, 3:7]) == pytest.approx(np.linalg.norm(angle))
        error = chart.error(np, x, reference)
        assert chart.error(np, chart.moved(reference, error), reference) == pytest.approx(error)
        turn, turned = Rotation.from_rotvec([0, 0, 0.7]), x.copy()
        turned[:, :3], turned[:, 7:10] = (
            reference[:, :3] + turn.apply(x[:, :3] - reference[:, :3]),
            turn.apply(x[:, 7:10]),
        )
        turned[:, 3:7] = -(turn * Rotation.from_quat(x[:, 3:7], scalar_first=True)).as_quat(scalar_first=True)
        change = (chart.error(np, turned, reference) - error)[0]
        assert change[:13] == pytest.approx(0, abs=1e-9) and change[13] % (2 * np.pi) == pytest.approx(0.7)


@pytest.mark.slow
def test_a_quadrotor_delivers_a_hanging_load_of_another_mass():
    controller = sbto.solve(plants.delivery(), samples=1, epochs=0).controller(delay=1)
    assert plants.delivered(sbto.evaluate(controller, plants.delivery_loop(), episodes=50, steps=375)).all()


@pytest.mark.slow
def test_phases_are_tracked_through_a_jump():
    def rate(x, u, time):
        return jnp.array([x[1], u[0]])

    phases = [sbto.Phase(rate, 10, 1.0, jump=lambda x: x * np.array([1, -0.5])), sbto.Phase(rate, 20, 2.0)]
    goal = [sbto.TerminalEquality(lambda x: x - np.array([1.0, 0]))]
    result = sbto.solve(
        sbto.from_phases(
            phases, x0=[0, 1], control_dim=1, running_cost=lambda x, u, time: u @ u, constraints=goal
        ),
        samples=1,
    )
    steps = iter(range(999))
    states = played(
        result.controller(),
        lambda x, u: (A @ x + B @ u) * [1, -0.5 if next(steps) == 9 else 1],
        [0.2, 1.1],
        80,
    )
    assert states[30] == pytest.approx([1, 0], abs=0.02) and states[-1] == pytest.approx([1, 0], abs=1e-3)


@pytest.mark.slow
def test_a_free_body_that_starts_turned_and_elsewhere_makes_the_same_motion_there():
    model = mujoco.MjModel.from_xml_string("""
    <mujoco><option timestep="0.02" gravity="0 0 0"/><worldbody>
      <body><freejoint/><geom type="box" size=".3 .2 .1" mass="1"/><site name="hull"/></body></worldbody>
      <actuator><motor site="hull" gear="1 0 0 0 0 0"/><motor site="hull" gear="0 1 0 0 0 0"/>
        <motor site="hull" gear="0 0 0 0 0 .1"/></actuator></mujoco>""")

    def cost(x, u, t):
        ahead = (x[3] ** 2 - x[6] ** 2) * x[7] + 2 * x[3] * x[6] * x[8]
        return x[7:9] @ x[7:9] - 2 * ahead + x[12] ** 2 + 0.1 * u @ u

    result = sbto.solve(
        sbto.from_mujoco(model, horizon=60, substeps=2, running_cost=cost), samples=1, epochs=0
    )
    controller, data, ends = result.controller(), mujoco.MjData(model), []

    def step(x, u):
        data.qpos[:], data.qvel[:], data.ctrl[:] = x[:7], x[7:], u
        mujoco.mj_step(model, data, 2)
        return np.append(data.qpos, data.qvel)

    for place, turn in (
        ([0, 0, 0], Rotation.identity()),
        ([5, -3, 0], Rotation.from_rotvec([0, 0, np.pi / 2])),
    ):
        start = [*place, *turn.as_quat(scalar_first=True), *turn.apply([0.1, 0.2, 0]), 0, 0, 0]
        end = played(controller, step, start, 120)[-1]
        ends.append(turn.inv().apply([end[:3] - place, end[7:10]]))
    assert ends[1] == pytest.approx(ends[0], abs=1e-6) and np.linalg.norm(ends[0][1]) == pytest.approx(
        1, abs=0.02
    )
