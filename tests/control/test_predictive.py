"""`sbto.prepare` and `planner.controller`, in Python and from C, against SLSQP and the LQR."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

import sbto_dist as sbto
from tests.embedded.from_c import Replanner, asked, built

pytestmark = pytest.mark.xdist_group("predictive")
A, B, STEPS = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), 20
VALUE = solve_discrete_are(A, B, np.eye(2), 0.1)
GAIN = -np.linalg.solve(0.1 + B.T @ VALUE @ B, B.T @ VALUE @ A)


def cart():
    """To the origin, with a push of at most 2 and a speed of at most 0.5."""
    return sbto.Problem(
        [-2.0, 0],
        STEPS,
        1,
        lambda x, u, t: A @ x + B @ u,
        lambda x, u, t: x @ x + 0.1 * u @ u,
        lambda x: x @ VALUE @ x,
        control_bounds=(-2, 2),
        state_bounds=([-np.inf, -0.5], [np.inf, 0.5]),
    )


def by_slsqp(x0):
    def states(u):
        found = [np.array(x0, float)]
        return np.array([*found, *(found.append(A @ found[-1] + B[:, 0] * push) or found[-1] for push in u)])

    def cost(u):
        return np.sum((x := states(u))[:-1] ** 2) + 0.1 * u @ u + x[-1] @ VALUE @ x[-1]

    rows = {"type": "ineq", "fun": lambda u: 0.25 - states(u)[1:, 1] ** 2}
    return minimize(
        cost, np.zeros(STEPS), bounds=[(-2, 2)] * STEPS, constraints=rows, method="SLSQP", tol=1e-10
    )


@pytest.fixture(scope="module")
def planner():
    return sbto.prepare(cart())


@pytest.fixture(scope="module")
def folder(planner, tmp_path_factory):
    planner.export(folder := tmp_path_factory.mktemp("cart"))
    return folder


def from_the_state(x):
    return {"x0": x}


def played(controller, x, count, delay=0):
    act, states, sent = controller.start(), [np.array(x, float)], [np.zeros(1)] * delay
    for step in range(count):
        sent.append(act(states[-1]))
        states.append(A @ states[-1] + B @ sent[step])
    return np.array(states), np.array(sent)


@pytest.mark.parametrize("samples", [1, 12])
def test_a_prepared_problem_is_solved_from_its_own_start_and_from_others(planner, samples):
    for query, x0 in ((None, [-2, 0]), ({"x0": [3, 0.4]}, [3, 0.4])):
        result = planner.plan(query, samples=samples, fallback=False)
        assert len(result.costs) == samples and result.draws is None and not result.diagnostics["warnings"]
        assert result.costs == pytest.approx(by_slsqp(x0).fun, 1e-4)
    assert planner.plan({"x0": [2.9, 0.3]}, samples=samples, warm_start=result).feasible.all()
    with pytest.raises(sbto.InputError, match="unknown value 'start'"):
        planner.plan({"start": [0, 0]})


def test_clear_of_its_limits_it_is_the_lqr_and_on_them_slsqp(planner):
    controller = planner.controller(from_the_state)
    states, controls = played(controller, [-2, 0], 70)
    assert controls[50:] == pytest.approx(states[50:-1] @ GAIN.T, abs=2e-3)
    for step in (0, 2, 10, 30):
        assert controls[step] == pytest.approx(by_slsqp(states[step]).x[0], abs=0.02)
    assert controller.statuses == {"converged": 70}
    trial = sbto.evaluate(controller, sbto.Loop(cart(), endless=True), episodes=2, steps=70)
    assert trial.states[1] == pytest.approx(states)


def test_with_a_delay_it_does_what_it_would_from_where_the_plant_will_be(planner):
    states = played(planner.controller(from_the_state, delay=3), [-2, 0.2], 43, delay=3)[0]
    assert states[3:] == pytest.approx(played(planner.controller(from_the_state), states[3], 40)[0], abs=1e-3)


def test_a_start_past_a_limit_is_back_as_soon_as_can_be_in_python_and_in_c(planner, folder):
    with pytest.warns(UserWarning, match="began past a constraint"):
        states, controls = played(controller := planner.controller(from_the_state), [-2, 0.95], 10)
    assert (
        states[:4, 1] == pytest.approx([0.95, 0.75, 0.55, 0.5], abs=2e-3)
        and controller.statuses["recovering"] == 3
    )
    assert played(in_c := Replanner(folder), [-2, 0.95], 10)[1] == pytest.approx(controls, abs=1e-7)
    assert [code for code, *_ in in_c.ticks] == [5] * 3 + [0] * 7
    assert asked(built(folder), [[-2, 0.95], [-2, 0]]).code.tolist() == [2, 0]


@pytest.mark.slow
def test_a_limit_that_noise_puts_just_out_of_reach_is_not_strained_at():
    """The hardest push moves it 10 mm in a step."""
    wall = replace(cart(), x0=[-4.0, 0], state_bounds=([-np.inf, -9], [0.1, 9]))
    controller = sbto.prepare(wall).controller(from_the_state)
    with pytest.warns(UserWarning, match="began past a constraint"):
        slight, deep = ([*map(controller.start(), ([0.09, 0], [past, 0]))][1][0] for past in (0.1105, 0.2))
    assert -1.5 < slight < 0 and deep == pytest.approx(-2, abs=0.01)


def test_at_a_deadline_that_always_comes_every_step_has_a_control_and_the_loop_settles(planner, folder):
    with pytest.warns(UserWarning, match="deadline came"):
        states, controls = played(
            controller := planner.controller(from_the_state, seconds=1e-9), [-2, 0], 100
        )
    assert (
        controller.statuses["late"] > 50 and np.abs(controls).max() <= 2 and np.abs(states[-1]).max() < 0.02
    )
    assert played(in_c := Replanner(folder, seconds=1e-9), [-2, 0], 100)[0] == pytest.approx(states, abs=1e-6)
    assert in_c.ticks[0][0] == 4


def test_bad_calls_are_refused_and_change_nothing(planner, folder):
    act = (in_c := Replanner(folder)).start()
    first, refused, second = act([-2, 0]), act([np.nan, 0]), act([-1.99, 0.2])
    assert np.isnan(refused).all() and [code for code, *_ in in_c.ticks] == [0, 3, 0]
    assert [first, second] == [*map(in_c.start(), ([-2, 0], [-1.99, 0.2]))]
    assert np.isnan(Replanner(folder, delay=17).start()([0, 0])).all()
    with pytest.raises(sbto.InputError, match="must be finite"):
        planner.controller(from_the_state).start()([np.nan, 0])
    for arguments, message in (
        (({"x0": [0, 0]},), "must be a function"),
        ((from_the_state, 17), "delay must be"),
    ):
        with pytest.raises(sbto.InputError, match=message):
            planner.controller(*arguments)
    with pytest.raises(sbto.InputError, match="prepare takes a Problem or a Family"):
        sbto.prepare(cart)


def to_a_goal(x0, goal, **keywords):
    return sbto.from_ode(
        lambda x, u, time: jnp.array([x[1], u[0]]),
        x0=x0,
        control_dim=1,
        steps=STEPS,
        duration=2.0,
        running_cost=lambda x, u, time: u @ u,
        control_bounds=(-2, 2),
        constraints=[sbto.TerminalEquality(lambda x: x - jnp.append(goal, 0))],
        **keywords,
    )


@pytest.mark.slow
def test_a_family_is_prepared_and_with_no_plan_its_controller_goes_on_with_the_last():
    planner = sbto.prepare(
        sbto.Family(to_a_goal, lambda rng: {"x0": rng.uniform(-0.3, 0.3, 2), "goal": rng.uniform(-1, 1)})
    )
    result = planner.plan({"x0": [0, 0], "goal": 1.0})
    assert result.costs == pytest.approx(12 / 2**3, 0.01)
    goals = iter([1.0, 50, 50, 50, 1.0])
    act = planner.controller(lambda x: {"x0": x, "goal": next(goals)}).start()
    with pytest.warns(UserWarning, match="found no plan"):
        found = [(act(x)[0], act.status) for x in result.states[result.best, :5]]
    assert [status for _, status in found] == ["converged", *["no plan"] * 3, "converged"]
    assert [control for control, _ in found[:4]] == pytest.approx(
        result.controls[result.best, :4, 0], abs=0.01
    )


@pytest.mark.slow
def test_a_bound_on_a_rate_holds_from_one_step_to_the_next_in_c_too(tmp_path):
    planner = sbto.prepare(to_a_goal([-1.0, 0], 0.0, control_rate_bounds=(-3, 3)))
    planner.export(tmp_path)
    (found,), result = asked(built(tmp_path), [[-1, 0]]), planner.plan()
    assert found.states == pytest.approx(
        result.states[result.best], abs=1e-4
    ) and found.times == pytest.approx(result.times[0])
    for controller in (planner.controller(from_the_state), Replanner(tmp_path)):
        act = controller.start()
        with warnings.catch_warnings(action="error"):
            controls = [act(x)[0] for x in ([-1, 0], [-0.2, 0.1], [-0.2, 0.1], [-0.2, 0.1])]
        assert np.diff(controls) == pytest.approx(-0.3, abs=2e-3)


@pytest.mark.slow
def test_a_problem_that_chooses_its_start_is_planned_but_has_no_controller_in_python_or_c(tmp_path):
    planner = sbto.prepare(to_a_goal([-1.0, 0], 0.0, x0_bounds=([-1, 0], [-0.5, 0])))
    assert (
        planner.plan().states[0, 0] == pytest.approx([-0.5, 0], abs=1e-4) and planner.export(tmp_path).solved
    )
    with pytest.raises(sbto.InputError, match="no x0_bounds"):
        planner.controller(from_the_state)
    assert np.isnan(Replanner(tmp_path).start()([-1, 0])).all()
