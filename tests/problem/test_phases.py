"""Phases, jumps, boundaries, parameters and bounds on rates."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.problem.choosing import NONE, chosen
from sbto_dist.problem.embedding import Embedding
from sbto_dist.transcription.model import build_model
from tests.embedded.from_c import asked, built
from tests.known_phases import KNOWN, QUICKEST, bounce, cart, reaching, there_and_back

QUICK = ("bounce", "tracking")
GOOD = sbto.Phase(cart, 5, 1.0)


def puck(x, u, time):
    return jnp.concatenate([x[2:4], u])


def gate(point):
    return sbto.TerminalEquality(lambda x: x[:2] - np.array(point), "gate")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in KNOWN]
)
def test_known_answers_with_no_guess(name):
    known = KNOWN[name]
    assert known.figure(sbto.solve(known.problem(), samples=8)) == pytest.approx(known.answer, 5e-3)


def test_a_result_has_the_users_shapes_and_true_times_and_opens_again(tmp_path):
    result = sbto.solve(bounce(), samples=8, out=tmp_path / "run")
    best, hit, back = result.best, 2**0.5, 2.5**0.5 - 0.5**0.5
    assert result.states.shape == (8, 21, 2) and result.controls.shape == (8, 20, 1)
    assert result.parameters[best] == pytest.approx([hit, back], 1e-5) and not result.states[:, 0].any()
    assert result.times[best] == pytest.approx(
        np.interp(np.arange(21), [0, 10, 20], [0, hit, hit + back]), 1e-5
    )
    assert result.states[best, 10] == pytest.approx([1, -hit / 2], 1e-5)
    for own in (result, sbto.load(tmp_path / "run", bounce()).result):
        states, controls = own.at([1.3, hit + 0.5])
        assert states == pytest.approx(np.array([[0.845, 1.3], [0.875 - hit / 4, -0.5 - hit / 2]]), 1e-5)
        assert controls[:, 0] == pytest.approx([1, -1], 1e-4)
    assert pickle.loads(pickle.dumps(result)).diagnostics["phases"] == [0, 10, 20]
    assert "Phases of the best plan" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    for again in (
        sbto.polish(bounce(), result),
        sbto.solve(bounce(), samples=2, warm_start=tmp_path / "run"),
    ):
        assert again.costs == pytest.approx(hit + back, 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_an_embedding_gives_back_what_was_put_in(seed, float64):
    rng, shortest, longest = np.random.default_rng(seed), (0.5, 0.0, 1.0, 2.0), (4.0, 3.0, np.inf, 2.0)
    embedding = Embedding(
        3, 2, 1, tuple(rng.integers(1, 5, 4).tolist()), shortest, longest, seed < 2, seed % 2 == 1
    )
    durations, steps = np.append(rng.uniform(1.1, 2.9, 3), 2), embedding.boundaries[-1]
    times = np.interp(np.arange(steps + 1), embedding.boundaries, np.append(0, durations.cumsum()))[None]
    given = (
        rng.normal(size=(1, steps + 1, 3)),
        rng.normal(size=(1, steps, 2)),
        np.append(7, durations[:3])[None],
        times,
    )
    states, *_ = inner = embedding.embedded(*given)
    for back, part in zip(embedding.stated(*inner).values(), given, strict=True):
        assert back == pytest.approx(part)
    lengths = jax.vmap(embedding.step_length)(embedding.moves, states[0, embedding.moves, 4])
    assert np.asarray(lengths) == pytest.approx(np.diff(times[0]), 1e-5)


def test_a_function_that_is_not_chosen_may_be_nan_in_value_and_slopes(float64):
    functions = [lambda x: jnp.sqrt(x), *(lambda x, k=k: k * x**2 for k in (2.0, 3.0))]

    def value(x, step):
        return chosen([0, 1, 2, NONE], functions, step, (x,), 9.0).sum()

    for step, expected in ((1, [8, -8, 4]), (2, [12, -12, 6]), (3, [9, 0, 0])):
        assert [each(-2.0, step) for each in (value, jax.grad(value), jax.hessian(value))] == expected
    assert jax.grad(value)(4.0, 0) == 0.25


def test_forty_waypoints_make_a_step_no_larger_than_four(float64):
    def size(count):
        phases = [sbto.Phase(puck, 3, (1, 2 + k), None, [gate([k, -k])]) for k in np.arange(1.0, count + 1)]
        model = build_model(sbto.from_phases(phases, x0=np.zeros(4), control_dim=2))
        return model.state_dim, model.parameter_dim, [len(each.jaxpr.eqns) for each in model.snapshots]

    assert size(4) == size(40)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"jump": lambda x: x[:1]}, r"jump of phase 1 must return shape \(2,\)"),
        ({"dynamics": lambda x, u, time: u}, "dynamics of phase 1 must return shape"),
        ({"dynamics": None}, "dynamics of phase 1 must be a function"),
        ({"running_cost": lambda x, u, time: x}, "running_cost of phase 1 must return a scalar"),
        ({"duration": (2, 1)}, "duration of phase 1 must be"),
        ({"steps": 0}, "steps of phase 1 must be"),
        ({"constraints": [abs]}, r"constraints\[0\] of phase 1 is a builtin"),
        (
            {"constraints": [sbto.Equality(lambda x, u, time: u, at=5)]},
            "of phase 1': a step in `at` must be from 0 to 4",
        ),
        (
            {"constraints": [sbto.TerminalEquality(lambda x, u: x, "end")]},
            "'end of phase 1' failed with TypeError",
        ),
        ({"constraints": [sbto.BoundaryEquality(jnp.subtract)]}, "move the one of phase 1 to from_phases's"),
    ],
)
def test_a_wrong_phase_is_named(wrong, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.from_phases([GOOD, replace(GOOD, **wrong), GOOD], **QUICKEST)


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(sbto.ProblemError, match="the jump of phase 0 has no phase to lead to"):
        sbto.from_phases([replace(GOOD, jump=abs)], **QUICKEST)
    with pytest.raises(sbto.ProblemError, match="only from_ode and from_phases take one"):
        sbto.Problem([0], 3, 1, cart, constraints=[sbto.BoundaryEquality(jnp.subtract)])
    with pytest.raises(sbto.ProblemError, match="from_phases takes no steps"):
        sbto.from_phases([GOOD], steps=3, **QUICKEST)


@pytest.mark.slow
def test_a_duration_that_cannot_be_met_is_named():
    lengths = (0.1, 9), (0.1, 9), (0.1, 0.2), (0.1, 9)
    phases = [
        sbto.Phase(cart, 6, own, None, [reaching(k)]) for own, k in zip(lengths, (1, 0, 90, 0), strict=True)
    ]
    with pytest.raises(sbto.ProblemError, match=r"cannot be met is phase 2, in its duration of 0\.1 to 0\.2"):
        sbto.solve(sbto.from_phases(phases, **QUICKEST), samples=8)


@pytest.mark.slow
def test_a_rate_bound_holds_across_phases_and_time_runs_on():
    """The control climbs as fast as it may, from zero. So at each step it equals the time."""

    def phase(steps, duration, *constraints):
        return sbto.Phase(lambda x, u, time: u, steps, duration, lambda x, u, time: -time * u[0], constraints)

    problem = sbto.from_phases(
        [phase(4, 1, sbto.Equality(lambda x, u, time: u, at=0)), phase(2, 3)],
        x0=[0],
        control_dim=1,
        control_rate_bounds=(-np.inf, 1),
        running_cost=lambda x, u, time: 2.0,
        smoothness_cost=lambda before, u: 0.01 * (u - before) @ (u - before),
    )
    result, times = sbto.solve(problem, samples=4), np.array([0, 0.25, 0.5, 0.75, 1, 2.5, 4])
    assert result.controls[result.best, :, 0] == pytest.approx(times[:-1], abs=1e-4)
    cost = 8 - times[:-1] @ np.diff(times**2) / 2 + 0.01 * np.sum(np.diff(times[:-1]) ** 2)
    assert result.costs[result.best] == pytest.approx(cost, 1e-4) and result.parameters.shape == (4, 0)


@pytest.mark.slow
def test_an_inequality_holds_in_its_own_phase_and_at_its_end():
    slow = sbto.Inequality(lambda x, u, time: x[1] - 0.5)
    phases = [sbto.Phase(cart, 4, 2, None, [slow]), sbto.Phase(cart, 4, 1)]
    result = sbto.solve(
        sbto.from_phases(phases, **QUICKEST | {"terminal_cost": lambda x, _: -x[0]}), samples=4
    )
    assert result.states[result.best, :, 1] == pytest.approx(
        [0, 0.5, 0.5, 0.5, 0.5, 0.75, 1, 1.25, 1.5], abs=1e-4
    )


@pytest.mark.slow
def test_gains_are_those_of_the_same_problem_in_one_phase():
    keywords = {"x0": [1, 0], "control_dim": 1, "running_cost": lambda x, u, time: x @ x + u @ u}
    one, two = (
        sbto.from_ode(cart, steps=10, duration=2, **keywords),
        sbto.from_phases([GOOD, GOOD], **keywords),
    )
    whole, split = (sbto.solve(problem, samples=2).gains(0) for problem in (one, two))
    assert split == pytest.approx(whole, abs=0.05)


@pytest.mark.slow
def test_the_search_leaves_a_trap_in_each_phase():
    walls = [sbto.Box([2, -2], [2.5, 2]), sbto.Box([-1, 1.5], [2.5, 2]), sbto.Box([-1, -2], [2.5, -1.5])]
    problem = sbto.from_phases(
        [sbto.Phase(puck, 30, (1, 20), None, [gate(point)]) for point in ([4, 0], [0, 0.5])],
        **QUICKEST | {"x0": np.zeros(4), "control_dim": 2},
        constraints=[sbto.Clear(lambda x: sbto.Sphere(x[:2], 0.1), sbto.World(walls))],
    )
    result = sbto.solve(problem, samples=16)
    points = result.at(np.linspace(0, result.costs[result.best] - 1e-9, 2000))[0][:, :2]
    gaps = [np.linalg.norm(points - np.clip(points, wall.low, wall.high), axis=1).min() for wall in walls]
    assert result.costs[result.best] < 14 and min(gaps) > 0.1 - 1e-6


@pytest.mark.slow
def test_the_samplers_own_draws_meet_the_end_of_each_phase():
    result = sbto.solve(there_and_back(), samples=16, epochs=2, config={"early_stopping": False})
    assert result.draws[:, [20, 50], 0] == pytest.approx(np.tile([1, 0], (16, 1)), abs=1e-6)
    assert result.costs[result.best] == pytest.approx(4, 1e-4)


@pytest.mark.slow
def test_a_familys_query_may_set_a_phases_end_and_its_duration(tmp_path):
    family = sbto.Family(
        lambda place, longest: there_and_back((0.1, longest), place),
        lambda rng: {"place": rng.uniform(0.5, 2), "longest": rng.uniform(5, 9)},
    )
    planner = sbto.learn(family, epochs=2)
    result = planner.plan({"place": 1.0, "longest": 6.0})
    assert result.parameters[result.best] == pytest.approx([2, 2], 1e-4)
    assert result.at(0.55)[0] == pytest.approx([0.55**2 / 2, 0.55], 1e-4)
    again = planner.plan({"place": 1.21, "longest": 7.0}, samples=1, warm_start=result)
    assert again.costs == pytest.approx([4.4], 1e-4)
    planner.export(tmp_path)
    (found,) = asked(built(tmp_path), [[6.0, 1.0]])
    assert found.code == 0 and found.parameters == pytest.approx([2, 2], 1e-4)
    for name in ("states", "controls", "times"):
        np.testing.assert_allclose(found[name], getattr(result, name)[result.best], atol=2e-3)
