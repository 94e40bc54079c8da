"""Plans that are true between their steps, against closed forms and SciPy."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import sbto_dist as sbto
from sbto_dist.problem.integrators import METHODS, Integrator, amplification
from tests import random_odes
from tests.support import sbto as command

MOTOR = np.array([[0, 1, 0, 0], [0, -0.1, 5, 0], [0, -5e3, -1e4, 1e4], [0, 0, 0, 0]])
"""Of the angle, the speed, the current and the voltage. The winding takes a tenth of a millisecond."""
QUICK = {"samples": 4, "epochs": 0}


def linear(matrix, goal, steps, **keywords):
    """The last column is the control's."""
    return sbto.from_ode(
        lambda x, u, time: matrix[:-1] @ jnp.concatenate([x, u]),
        x0=np.zeros(len(matrix) - 1),
        control_dim=1,
        steps=steps,
        duration=1,
        running_cost=lambda x, u, time: u @ u,
        constraints=[sbto.TerminalEquality(lambda x: x[:2] - goal)],
        **keywords,
    )


def least_effort(matrix, goal, steps):
    step = expm(matrix / steps)
    effects = [np.linalg.matrix_power(step[:-1, :-1], t)[:2] @ step[:-1, -1] for t in range(steps)]
    return np.sum(np.linalg.lstsq(np.transpose(effects), goal)[0] ** 2) / steps


def spring(pitch):
    return jnp.array([[0, pitch, 0], [-pitch, 0, 1], [0, 0, 0]])


def test_a_stiff_motor_gets_the_implicit_method_and_its_plan_holds_at_any_time(tmp_path):
    problem = linear(MOTOR, np.array([1.0, 0]), 40)
    result = sbto.solve(problem, **QUICK, out=tmp_path / "run")
    assert result.costs[result.best] == pytest.approx(least_effort(MOTOR, [1, 0], 40), 1e-4)
    assert (
        result.diagnostics["integration"]["method"] == "implicit" and result.integration_errors.max() < 5e-4
    )

    times = np.array([[0.00003, 0.0251], [0.51, 0.99999]])
    states, controls = result.at(times)
    for place, step in np.ndenumerate((times * 40).astype(int)):
        start = np.append(result.states[result.best, step], result.controls[result.best, step])
        exact = expm(MOTOR * (times[place] - step / 40)) @ start
        np.testing.assert_allclose(np.append(states[place], controls[place]), exact, atol=1e-5)
    states, controls = result.at(result.times[0], 0)
    np.testing.assert_array_equal(states, result.states[0])
    np.testing.assert_array_equal(controls[:-1], result.controls[0])

    run = sbto.load(tmp_path / "run", problem)
    np.testing.assert_array_equal(run.result.at(times)[0], result.at(times)[0])
    np.testing.assert_array_equal(run.result.integration_errors, result.integration_errors)
    np.testing.assert_array_equal(run.sample().controls, result.controls)
    for wrong, message in ((1.01, "lasts from 0 to 1"), (np.nan, "finite"), ("soon", "numbers")):
        with pytest.raises(sbto.InputError, match=message):
            result.at(wrong)
    with pytest.raises(sbto.InputError, match="needs the problem"):
        pickle.loads(pickle.dumps(result)).at(0.5)


@pytest.mark.slow
def test_an_integrator_that_was_chosen_is_the_model_and_a_gross_error_is_told():
    with pytest.warns(UserWarning, match=r"integrator \(euler, 1 substep\). Raise substeps"):
        result = sbto.solve(linear(np.array(spring(8.0)), np.array([1.0, 0]), 12, method="euler"), **QUICK)
    (states, controls, _), middles = result.plans, (np.arange(12) + 0.5) / 12
    rates = np.dstack([states[:, :-1], controls]) @ np.array(spring(8.0))[:-1].T
    np.testing.assert_allclose(np.diff(states, axis=1), rates / 12, atol=1e-9)
    np.testing.assert_allclose(result.at(middles, 0)[0], states[0, :-1] + rates[0] / 24, atol=1e-9)
    assert result.feasible.all() and result.diagnostics["integration"]["chosen_by"] == "user"


@pytest.mark.parametrize("method", ["euler", "rk4", "implicit"])
@pytest.mark.parametrize("switch", [jnp.greater, jnp.greater_equal])
def test_an_input_that_switches_at_a_step_belongs_to_the_next(method, switch, float64):
    """In floating point, three steps of 0.1 end after 0.3, and seven end before or after 0.7 by how they are added."""
    problem = sbto.from_ode(
        lambda x, u, time: 1.0 * switch(time, np.array([0.3, 0.7])),
        x0=[0, 0],
        control_dim=1,
        steps=10,
        duration=1,
        method=method,
    )
    gains = jax.jit(jax.vmap(problem.dynamics, (None, None, 0)))(np.zeros(2), np.zeros(1), np.arange(10))
    np.testing.assert_allclose(gains, 0.1 * (np.arange(10)[:, None] >= [3, 7]), atol=1e-12)


def test_the_implicit_step_of_a_hardening_spring_has_its_true_derivatives(float64):
    def step(point):
        def rate(x, u, time):
            return 300 * (u - x - 2 * x**3)

        return METHODS["implicit"](rate, 1, point[:1], point[1:2], 0.0, point[2])[0]

    slopes, point, nudges = jax.jit(jax.value_and_grad(step)), np.array([0.1, 3.0, 0.2]), 1e-5 * np.eye(3)
    sides = [[np.append(*slopes(point + sign * nudge)) for nudge in nudges] for sign in (1, -1)]
    differences = np.subtract(*sides) / 2e-5
    assert slopes(point)[0] == pytest.approx(1.0, abs=0.02)
    np.testing.assert_allclose(slopes(point)[1], differences[:, 0], atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.hessian(step))(point), differences[:, 1:], atol=1e-6)


@pytest.mark.parametrize("method", ["rk4", "implicit"])
def test_a_mode_grows_as_the_choice_of_integrator_supposes(method, float64):
    grown = jax.jit(lambda x: METHODS[method](lambda x, u, time: -2.2 * x, 1, x, x, 0.0, 1.0))(np.ones(1))
    assert grown == pytest.approx(amplification(Integrator(method), np.array([-2.2])))


@pytest.mark.parametrize(
    "seed", [6, *(pytest.param(n, marks=pytest.mark.slow) for n in (*range(10, 30), 2170))]
)
def test_random_problems_end_where_scipy_does(seed):
    figures = random_odes.judged(seed)
    assert figures["miss"] <= random_odes.PROMISED and not figures["warned"]
    if figures["plans"] == 1 and not random_odes.system(seed).unstable:
        assert figures["error"] > 0.8 * figures["miss"] - 1e-5


def test_a_family_settles_its_integrator_in_training(tmp_path):
    family = sbto.Family(
        lambda pitch: linear(spring(pitch), np.array([1.0, 0]), 10), lambda rng: {"pitch": rng.uniform(4, 6)}
    )
    config = {
        "sampler": {"chunk_size": 4},
        "family": {"width": 16, "depth": 1, "updates": 4, "expansions": 1},
    }
    sbto.learn(family, epochs=1, config=config, out=tmp_path / "run")
    planner, matrix = sbto.load(tmp_path / "run", family).planner, np.array(spring(5.5), float)
    result = planner.plan({"pitch": 5.5})
    assert result.diagnostics["integration"]["substeps"] > 1
    assert result.costs[result.best] == pytest.approx(least_effort(matrix, [1, 0], 10), 2e-4)
    np.testing.assert_allclose(result.at(0.04)[0], expm(0.04 * matrix)[:2, 2] * result.at(0.04)[1], atol=1e-6)
    with pytest.warns(UserWarning) as caught:
        planner.plan({"pitch": 20.0}, fallback=False)
    assert "in continuous time, with the integrator" in str(caught[-1].message)


def glider(x, u, time, m):
    """Betts (2010), in a thermal."""
    radius = (x[0] / 100 - 2.5) ** 2
    climb = x[3] - 2.5 * (1 - radius) * m.exp(-radius)
    pressure = 0.5 * 1.13 * 14 / 100 * m.sqrt(x[2] ** 2 + climb**2)
    lift, drag = pressure * u[0], pressure * (0.034 + 0.069662 * u[0] ** 2)
    return [x[2], x[3], -lift * climb - drag * x[2], lift * x[2] - drag * climb - 9.80665]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 11])
def test_the_search_does_not_fly_a_glider_on_the_integrators_errors(seed):
    speeds = [13.2275675, -1.28750052]
    keywords = {"x0": [0, 1000, *speeds], "control_dim": 1, "steps": 150, "duration": (50, 200)}
    keywords |= {"control_bounds": (0, 1.4), "state_bounds": ([0, -np.inf, 0, -np.inf], np.inf)}
    keywords |= {"constraints": [sbto.TerminalEquality(lambda x: x[1:] - np.array([900, *speeds]))]}
    system = random_odes.System(glider, keywords | {"terminal_cost": lambda x, duration: -x[0]})
    result = sbto.solve(system.problem(), seed=seed)
    assert result.costs[result.best] == pytest.approx(-1248.03, 1e-3)
    assert max(random_odes.miss(system, result, plan) for plan in result.leaders) < random_odes.PROMISED


@pytest.mark.slow
def test_a_cost_is_not_jumped_over_between_the_integrators_points():
    """Any way through the ridge at speed v costs sqrt(pi) / v, and one step of RK4 can miss it altogether."""
    problem = sbto.from_ode(
        lambda x, u, time: u,
        x0=[0],
        control_dim=1,
        steps=4,
        duration=1,
        running_cost=lambda x, u, time: u @ u + 50 * jnp.exp(-(((x[0] - 0.44) / 0.02) ** 2)),
        constraints=[sbto.TerminalEquality(lambda x: x - 1)],
    )
    result, times = sbto.solve(problem, **QUICK), (np.arange(4000) + 0.5) / 4000
    states, controls = result.at(times)
    true = np.mean(controls**2 + 50 * np.exp(-(((states - 0.44) / 0.02) ** 2)))
    assert result.costs[result.best] == pytest.approx(true, 0.01)


@pytest.mark.slow
def test_unpolished_draws_and_polished_plans_of_another_problem_are_true_too():
    system = random_odes.system(15)
    coarse = sbto.solve(system.problem(substeps=30), **QUICK)
    for result in (
        sbto.solve(system.problem(), samples=8, epochs=2, finish="none", config={"sampler.particles": 0}),
        sbto.polish(system.problem(), coarse),
    ):
        assert result.feasible.all() and random_odes.miss(system, result, result.best) < random_odes.PROMISED


@pytest.mark.slow
def test_workers_and_a_resumed_run_use_the_finer_integrator(tmp_path):
    (tmp_path / "shaken.py").write_text(
        "import sbto_dist as sbto, jax.numpy as jnp\n"
        "def problem():\n"
        "    return sbto.from_ode(lambda x, u, time: u + 9 * jnp.sin(25 * time) - x**3, x0=[0], control_dim=1,\n"
        "        steps=10, duration=2, running_cost=lambda x, u, time: u @ u,\n"
        "        constraints=[sbto.TerminalEquality(lambda x: x - 1)])\n"
    )
    options = f"{tmp_path}/shaken.py:problem", "--set", "samples=16", "--set", "schedule_epochs=3"
    command("train", *options, "--epochs", 3, "--workers", 0, "--out", tmp_path / "alone")
    command("train", *options, "--epochs", 1, "--workers", 2, "--out", tmp_path / "team")
    command("resume", tmp_path / "team", "--epochs", 3)
    alone, team = (sbto.load(tmp_path / name).result for name in ("alone", "team"))
    np.testing.assert_array_equal(alone.draws, team.draws)
    assert team.diagnostics["integration"]["substeps"] > 1 and team.integration_errors.max() < 5e-4


def test_discrete_dynamics_go_straight_between_their_steps():
    problem = sbto.Problem([0], 2, 1, lambda x, u, t: x + u, lambda x, u, t: (u[0] - t - 1) ** 2)
    states, controls = sbto.solve(replace(problem, duration=4), **QUICK).at([1, 2, 3.5, 4])
    np.testing.assert_allclose(np.hstack([states, controls]), [[0.5, 1], [1, 2], [2.5, 2], [3, 2]], atol=1e-5)
