"""Continuous time: the integrators, the clock, and a free duration."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from jobs.cli import main
from sbto_dist.transcription.freeze import freeze

DASH = {
    "x0": [0, 0],
    "control_dim": 1,
    "steps": 20,
    "duration": (0.1, 30),
    "terminal_cost": lambda x, duration: duration,
    "control_bounds": (-1, 1),
    "constraints": [sbto.TerminalEquality(lambda x: x - np.array([1, 0]))],
}


def cart(x, u, time):
    return jnp.array([x[1], u[0]])


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4), ("implicit", 5)])
def test_a_step_and_its_cost_converge_at_the_methods_order(method, order, float64):
    def errors(substeps):
        """x' = time x, over the second of two steps from 0 to 1."""
        keywords = {"steps": 2, "duration": 1, "method": method, "substeps": substeps}
        problem = sbto.from_ode(
            lambda x, u, time: time * x,
            x0=[1],
            control_dim=1,
            running_cost=lambda x, u, time: time * x[0],
            **keywords,
        )
        x, u = np.exp([1 / 8]), np.zeros(1)
        return np.array([problem.dynamics(x, u, 1)[0], problem.running_cost(x, u, 1) + x[0]]) - np.exp(1 / 2)

    np.testing.assert_allclose(np.log2(errors(4) / errors(8)), order, atol=0.15)


def test_the_shortest_dash_is_bang_bang_and_takes_two_seconds(tmp_path):
    problem = sbto.from_ode(cart, **DASH)
    result = sbto.solve(problem, samples=16, out=tmp_path / "run")
    assert result.states.shape == (16, 21, 2) and result.controls.shape == (16, 20, 1)
    np.testing.assert_allclose(result.times[result.best], np.linspace(0, 2, 21), atol=1e-5)
    np.testing.assert_allclose(result.controls[result.best, :, 0], np.repeat([1, -1], 10), atol=1e-4)

    run = sbto.load(tmp_path / "run", problem)
    for name in ("times", "converged", "parameters"):
        np.testing.assert_array_equal(getattr(run.result, name), getattr(result, name))
    np.testing.assert_array_equal(run.sample().controls, result.controls)
    np.testing.assert_array_equal(run.result.gains(0), result.gains(0))
    with pytest.raises(sbto.InputError, match="need the problem"):
        pickle.loads(pickle.dumps(result)).gains(0)

    draws = run.sample(finish="none")
    assert draws.feasible.all() and draws.times[:, -1].min() > 2 and draws.times[:, -1].std() > 0.1
    np.testing.assert_allclose(
        np.diff(draws.states[:, :, 1]), draws.controls[:, :, 0] * np.diff(draws.times), atol=1e-9
    )


def test_an_inequality_holds_at_every_substep_and_at_the_last_state():
    """With one long step, it would otherwise be free to run past both limits."""
    constraints = [
        sbto.Inequality(lambda x, u, time: x[0] - 1 - time, name="fence"),
        sbto.Inequality(lambda x, u, time: x[1] + u[1] * time - 1, name="speed"),
        sbto.Inequality(lambda x, u, time: x[2] - 0.1 - 9 * (time - 1) ** 2, name="dip"),
    ]
    keywords = {"x0": np.zeros(3), "control_dim": 3, "steps": 1, "duration": 2, "substeps": 4}
    problem = sbto.from_ode(
        lambda x, u, time: u, terminal_cost=lambda x, _: -x.sum(), constraints=constraints, **keywords
    )
    result = sbto.solve(problem, samples=4)
    np.testing.assert_allclose(result.controls[result.best, 0], [1.5, 0.25, 0.1], atol=1e-5)


def test_it_sees_a_changed_global(float64):
    values = {"gain": 1.0}
    problem = sbto.from_ode(lambda x, u, time: values["gain"] * u, x0=[0], control_dim=1, steps=1, duration=1)
    for values["gain"] in (1.0, 3.0):
        assert freeze(problem).dynamics(np.zeros(1), np.ones(1), 0)[0] == pytest.approx(values["gain"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"duration": (3, 1)}, "duration"),
        ({"duration": -1}, "duration"),
        ({"duration": [1, 2, 3]}, "duration"),
        ({"method": "rk45"}, "rk4 or euler"),
        ({"steps": 0}, "steps"),
        ({"horizon": 5}, "no horizon"),
        ({"x0": [0, 0, 0]}, r"rate of shape \(3,\)"),
        ({"state_bounds": (1, 2)}, r"x0\[0\] = 0 is outside state_bounds"),
        ({"terminal_cost": lambda x: x[0]}, "terminal_cost failed with TypeError"),
        ({"running_cost": lambda x, u, time: x}, "running_cost must return a scalar"),
    ],
)
def test_refused(changes, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.solve(sbto.from_ode(cart, **DASH | changes))


def test_parameters_of_a_problem_of_ones_own():
    """A constant push p shares the work with the controls, at four times their price in all."""
    problem = sbto.Problem(
        x0=[0],
        horizon=10,
        control_dim=1,
        dynamics=lambda x, u, t: x[:1] + 0.1 * (u + x[1] + x[2]),
        running_cost=lambda x, u, t: 0.1 * u @ u,
        terminal_cost=lambda x: 4 * x[1] ** 2,
        constraints=[sbto.TerminalEquality(lambda x: x[0] - 1.5)],
        parameter_bounds=([-np.inf, 0.5], [np.inf, 0.5]),
    )
    result = sbto.solve(problem, samples=4)
    np.testing.assert_allclose(result.parameters, np.tile([0.2, 0.5], (4, 1)), atol=1e-5)
    np.testing.assert_array_equal(result.times[0], np.arange(11))
    assert sbto.solve(replace(problem, duration=5), samples=4).times[0, -1] == 5


def test_check_passes_a_problem_that_only_the_polish_can_start(tmp_path, capsys):
    (tmp_path / "steep.py").write_text(
        "import sbto_dist as sbto\n"
        "def problem():\n"
        "    return sbto.from_ode(lambda x, u, t: x**3 + u, x0=[1], control_dim=1, steps=30, duration=3,\n"
        "                         running_cost=lambda x, u, t: u @ u, prior_std=0.1)\n"
    )
    assert main(["check", f"{tmp_path}/steep.py:problem"]) == 0
    assert "the polish finds feasible plans" in capsys.readouterr().out
