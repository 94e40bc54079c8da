"""`evaluate`, with controllers that are written by hand, against SciPy and MuJoCo."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sbto_dist as sbto
from tests import small_loop
from tests.support import ROOT


def law(function):
    return SimpleNamespace(start=lambda: function)


def walk(**keywords):
    """The state is the sum of the controls."""
    own = {"dynamics": lambda x, u, t: x + u, "running_cost": lambda x, u, t: x @ x} | keywords
    return sbto.Problem(x0=jnp.zeros(1), horizon=10, control_dim=1, **own)


def test_an_ode_is_followed_as_scipy_follows_it_with_the_delay_and_the_bounds():
    problem = sbto.from_ode(
        lambda x, u, t: jnp.array([x[1], u[0] - 30 * jnp.sin(x[0])]),
        x0=[2.0, 0.0],
        control_dim=1,
        steps=8,
        duration=2.0,
        running_cost=lambda x, u, t: x[0] ** 2,
        terminal_cost=lambda x, time: x[1] ** 2,
        control_bounds=(0.1, 3),
    )
    trial = sbto.evaluate(law(lambda x: -x[1:]), sbto.Loop(problem, delay=2), episodes=1)
    y, waiting = np.array([2.0, 0, 0]), [0.0, 0.0]
    for step in range(8):
        waiting.append(-y[1])
        u = np.clip(waiting.pop(0), 0.1, 3)
        rates = lambda t, y, u=u: [y[1], u - 30 * np.sin(y[0]), y[0] ** 2]  # noqa: E731
        y = solve_ivp(rates, (0, 0.25), y, rtol=1e-11, atol=1e-11).y[:, -1]
        np.testing.assert_allclose(
            [*trial.states[0, step + 1], *trial.controls[0, step]], [*y[:2], u], atol=1e-4
        )
    assert trial.costs[0] == pytest.approx(y[2] + y[1] ** 2, 1e-5)


def test_a_model_is_run_in_mujoco_with_each_episodes_own_mass():
    model = mujoco.MjModel.from_xml_path(str(ROOT / "tests/physics/arm.xml"))

    def build(scale):
        changes = {"body_mass": scale * model.body_mass}
        return sbto.from_mujoco(model, horizon=12, substeps=3, engine="mujoco", changes=changes)

    family = sbto.Family(build, lambda rng: {"scale": rng.uniform(0.5, 2)})
    trial = sbto.evaluate(law(lambda q: 0.5 - q), sbto.Loop(family, observe=lambda x, _: x[:2]), episodes=3)
    for states, scale in zip(trial.states, trial.queries["scale"][:, 0], strict=True):
        changed = copy.copy(model)
        changed.body_mass[:] *= scale
        mujoco.mj_setConst(changed, mujoco.MjData(changed))
        data = mujoco.MjData(changed)
        for _ in range(12):
            data.ctrl[:] = 0.5 - data.qpos
            mujoco.mj_step(changed, data, 3)
        np.testing.assert_allclose(states[-1], [*data.qpos, *data.qvel], atol=1e-9)
    assert np.ptp(trial.states[:, -1], axis=0).max() > 0.01


def test_noise_delays_pushes_and_changes_are_as_the_loop_states_them():
    loop, seen = small_loop.loop(), []

    def start():
        seen.append(own := [])
        return lambda observation: own.append(observation) or np.array([0.001 * len(own)])

    trial = sbto.evaluate(SimpleNamespace(start=start), loop, episodes=200)
    errors = np.array(seen) - np.dstack([trial.states[:, :-1], trial.queries["target"]])
    np.testing.assert_allclose(errors.std(axis=(0, 1)), [0.01, 0.02, 0], rtol=0.05)
    assert np.mean(trial.controls[:, 0] == 0) == pytest.approx(0.5, abs=0.1)
    pushes = np.diff(trial.states[..., 1]) - 0.1 * trial.controls[..., 0] / trial.queries["mass"]
    assert pushes.std() == pytest.approx(0.01, 0.05)
    assert not np.diff(trial.queries["mass"]).any()
    assert np.count_nonzero(np.diff(trial.queries["target"])) / 200 == pytest.approx(2, abs=0.4)
    stated = (trial.states[:, :-1, 0] - trial.queries["target"]) ** 2 + 0.01 * trial.controls[..., 0] ** 2
    smoothing = 0.1 * (np.diff(trial.controls[..., 0]) / 5) ** 2
    np.testing.assert_allclose(trial.costs, stated.sum(axis=1) + smoothing.sum(axis=1))
    again, other = (sbto.evaluate(SimpleNamespace(start=start), loop, 200, seed=seed) for seed in (0, 1))
    assert np.array_equal(again.costs, trial.costs) and not np.array_equal(other.costs, trial.costs)


def test_each_constraint_is_reported_and_a_failure_ends_its_episode():
    constraints = [
        sbto.Inequality(lambda x, u, t: x - 1.5, at=[1, 4], name="wall"),
        sbto.Inequality(lambda x, u, t: -x - 1, name="behind"),
        sbto.TerminalEquality(lambda x: x - 12, name="goal"),
    ]
    loop, onward = sbto.Loop(walk(constraints=constraints)), law(lambda x: [1.0])
    whole = sbto.evaluate(onward, loop, episodes=2)
    assert {name: worst[0] for name, worst in whole.violations.items()} == {
        "wall": 2.5,
        "behind": 0,
        "goal": 2,
    }
    cut = sbto.evaluate(onward, replace(loop, failed=lambda x: x[0] > 2.5), episodes=2)
    assert cut.failed.all() and (cut.lengths == 3).all() and (cut.costs == 5).all()
    assert np.isnan(cut.states[:, 4:]).all() and np.isinf(cut.violations["goal"]).all()
    assert "2 of 2  34.2% to 100.0%" in str(cut)


@pytest.mark.parametrize("control", [np.nan, 3.0])
def test_an_episode_that_diverges_is_flagged(control):
    loop = sbto.Loop(walk(dynamics=lambda x, u, t: x + u + 0 * jnp.sqrt(5 - x)))
    trial = sbto.evaluate(law(lambda x: [control]), loop, episodes=2)
    assert trial.failed.all() and trial.diverged.all() and np.isfinite(trial.costs).all()


FAMILY = small_loop.loop().subject
BAD = {
    "takes a Problem or a Family": lambda: sbto.Loop("walk"),
    "needs observe": lambda: sbto.Loop(FAMILY),
    "must return a vector": lambda: sbto.Loop(walk(), observe=lambda x, _: jnp.outer(x, x)),
    "entry 1 of what observe returns is not finite": lambda: sbto.Loop(
        walk(), observe=lambda x, _: jnp.append(x, 1 / x)
    ),
    "fails at its start": lambda: sbto.Loop(walk(), failed=lambda x: x[0] < 1),
    "one truth value": lambda: sbto.Loop(walk(), failed=lambda x: x[0]),
    "'targt'.*target": lambda: sbto.Loop(FAMILY, observe=lambda x, query: x + query["targt"]),
    "'mas'.*mass": lambda: sbto.Loop(FAMILY, observe=lambda x, _: x, changing=["mas"]),
    "noise": lambda: sbto.Loop(walk(), noise=[0.1, 0.1]),
    "zero or more": lambda: sbto.Loop(walk(), noise=-1),
    "delay": lambda: sbto.Loop(walk(), delay=(2, 1)),
    "disturb must return a state": lambda: sbto.Loop(
        walk(), disturb=lambda x, key: jax.random.normal(key, (3,))
    ),
    "running_cost": lambda: sbto.Loop(walk(running_cost=lambda x, u, t: jnp.log(x[0] - 1))),
    "control_rate_bounds": lambda: sbto.Loop(
        sbto.from_ode(
            lambda x, u, t: u, x0=[0.0], control_dim=1, steps=4, duration=1, control_rate_bounds=(-1, 1)
        )
    ),
    "free duration": lambda: sbto.Loop(
        sbto.from_ode(lambda x, u, t: u, x0=[0.0], control_dim=1, steps=4, duration=(1, 2))
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_loop_is_refused_before_training_and_leaves_nothing(cause, tmp_path):
    with pytest.raises(sbto.ProblemError, match=cause):
        sbto.learn(BAD[cause](), out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_a_bad_trial_is_refused():
    loop, still = sbto.Loop(walk()), law(lambda x: [0.0])
    for cause, arguments in {
        "then a Loop": (still, walk()),
        "must have a start": (print, loop),
        "gives 2 controls": (law(lambda x: [0, 0]), loop),
        "episodes": (still, loop, 0),
        "not endless": (still, loop, 1, 11),
    }.items():
        with pytest.raises(sbto.InputError, match=cause):
            sbto.evaluate(*arguments)
