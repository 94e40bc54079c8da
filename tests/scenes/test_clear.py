"""`Clear` in whole solves."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.path import Path
from scipy.integrate import solve_ivp

import sbto_dist as sbto
from sbto_dist.lanes import compiling
from sbto_dist.plan.instants import touching
from sbto_dist.transcription.allowance import Allowance
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans
from sbto_dist.transcription.verdict import judge
from tests.support import ROOT

GOAL, RADIUS = np.array([4.0, 0.0]), 0.1


def puck(world, x0=(0.0, 0.0), goal=GOAL):
    """Its steps are twice as long as it is wide."""
    return sbto.Problem(
        x0,
        12,
        2,
        lambda x, u, t: x + u,
        running_cost=lambda x, u, t: 12 * u @ u,
        constraints=[
            sbto.TerminalEquality(lambda x: x - goal),
            sbto.Clear(lambda x: sbto.Sphere(x, RADIUS / 2), world, RADIUS / 2, "walls"),
        ],
    )


def wall(height):
    return sbto.Capsule([2, -height], [2, height], 0)


def way_round(height):
    """Two tangents and an arc."""
    distance = np.hypot(2, height)
    return 2 * np.sqrt(distance**2 - RADIUS**2) + 2 * RADIUS * (
        np.arctan(height / 2) + np.arcsin(RADIUS / distance)
    )


def nearest(result, plan, height):
    path = result.at(np.linspace(0, 12, 4000), plan)[0]
    return np.hypot(path[:, 0] - 2, np.maximum(np.abs(path[:, 1]) - height, 0)).min()


@pytest.mark.xdist_group("puck")
def test_a_wall_of_no_thickness_is_gone_round_and_another_world_and_goal_compile_nothing(monkeypatch):
    def solved(height, more, goal):
        result = sbto.solve(
            puck(sbto.World([wall(height), *more]), goal=goal),
            samples=8,
            seed=1,
            config={"search": {"rounds": 1}},
        )
        assert np.sqrt(result.costs[result.best]) == pytest.approx(way_round(height), rel=0.01)
        assert all(nearest(result, int(plan), height) >= RADIUS for plan in np.flatnonzero(result.feasible))
        assert len(result.routes) >= 2 and result.states[result.best, -1] == pytest.approx(goal)

    solved(1.0, [], GOAL)
    compiled, build = [], compiling._load_or_compile
    monkeypatch.setattr(
        compiling, "_load_or_compile", lambda lowered, name: compiled.append(name) or build(lowered, name)
    )
    monkeypatch.setattr(compiling, "native_of", lambda traced: pytest.fail("the solver was compiled again"))
    solved(0.5, [sbto.Polygon([[x, 3], [x + 0.1, 3], [x, 4]]) for x in np.linspace(-5, 9, 300)], GOAL + 0.01)
    assert not compiled


@pytest.mark.xdist_group("puck")
def test_by_default_a_few_samples_are_polished_and_repeated_and_whoever_asks_for_more_gets_them(tmp_path):
    problem = puck(sbto.World([wall(1.0)]))
    result = sbto.solve(problem, out=tmp_path / "run")
    assert np.sqrt(result.costs[result.best]) == pytest.approx(way_round(1.0), rel=0.01)
    assert (
        len(result.routes) >= 2 and result.diagnostics["sweeps"] == 0 and result.diagnostics["samples"] == 500
    )
    np.testing.assert_array_equal(result.controls[16:], result.controls[:-16])
    assert "16 samples were polished, and the rest repeat them" in result.diagnostics["tried"]
    for more in (sbto.solve(problem, samples=24), sbto.load(tmp_path / "run", problem).sample(24)):
        assert len(more.costs) == 24 and not np.array_equal(more.controls[16:], more.controls[:8])


@pytest.mark.xdist_group("puck")
def test_the_last_check_sees_a_graze_between_any_points(float64):
    heights = RADIUS + np.array([1e-5, -1e-5, -RADIUS, 0.5])
    states = np.stack(np.broadcast_arrays(np.linspace(0.013, 4, 13), 1 + heights[:, None]), axis=2)
    plans = Plans(states, np.diff(states, axis=1), np.zeros((4, 0)))
    found = touching(puck(sbto.World([wall(1.0)])), plans, np.ones(4, bool), None)
    assert found["walls"].tolist() == [False, True, True, False]


@pytest.mark.xdist_group("puck")
def test_a_start_that_is_eased_may_come_within_the_margin_but_never_touch(float64):
    problem, heights = puck(sbto.World([wall(1.0)])), np.array([0.8, 0.3]) * RADIUS
    states = np.stack(np.broadcast_arrays(np.linspace(1.8, 4, 13), 1 + heights[:, None]), axis=2)
    none = Allowance.none(build_model(problem))
    plans, eased = Plans(states, np.diff(states, axis=1), np.zeros((2, 0))), Allowance(none.limits + 1, 3)
    assert touching(problem, plans, np.ones(2, bool), none)["walls"].tolist() == [True, True]
    assert touching(problem, plans, np.ones(2, bool), eased)["walls"].tolist() == [False, True]


@pytest.mark.xdist_group("puck")
def test_the_rows_let_an_end_slide_along_a_wall_but_not_jump_it(float64):
    rows = jax.jit(puck(sbto.World([wall(9.0)])).constraints[1].fn)
    close, away = np.array([1.89, 0.0]), np.array([-1.2, 2.0])
    assert rows(close, away, 0).max() < 0 < rows(close, np.array([2.4, 0.0]), 0).max()
    assert (
        rows(close + away, -away, 11).max()
        < 0
        < rows(close + np.array([2.4, 0]), np.array([-2.4, 0]), 11).max()
    )


def test_the_last_check_sees_a_body_swell_between_any_points(float64):
    def body(x):
        return sbto.Sphere(jnp.array([0.0, x[1]]), 0.2 + 0.3 * jnp.sin(x[0]) ** 2)

    world = sbto.World([sbto.Box([-5, 0.5], [5, 2])])
    problem = sbto.Problem([0, 0], 3, 2, lambda x, u, t: x + u, constraints=[sbto.Clear(body, world)])
    states = np.stack(np.broadcast_arrays(0.1 + np.pi * np.arange(4), np.array([[-1e-5], [1e-5]])), axis=2)
    plans = Plans(states, np.diff(states, axis=1), np.zeros((2, 0)))
    assert touching(problem, plans, np.ones(2, bool), None)["Clear"].tolist() == [False, True]


@pytest.mark.xdist_group("puck")
def test_a_start_in_contact_is_refused_with_the_solids_name():
    with pytest.raises(
        sbto.ProblemError, match=r"start breaks constraint 'walls'.*solid 'door' overlap by 0\.03"
    ):
        sbto.solve(puck(sbto.World([wall(1.0)], ["door"]), x0=[1.98, 0.0]))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda x: x, "no Sphere"),
        (lambda x: sbto.Sphere(jnp.append(x, 0), 1), "in 3D, but its World is in 2D"),
        (lambda x: x.size(), "TypeError"),
    ],
)
def test_a_wrong_body_is_named(body, message):
    with pytest.raises(sbto.ProblemError, match=f"the body of constraint 'Clear'.*{message}"):
        sbto.Problem(
            [0, 0], 3, 2, lambda x, u, t: x + u, constraints=[sbto.Clear(body, sbto.World([wall(1)]))]
        )


@pytest.mark.slow
def test_a_start_within_the_margin_is_planned_from():
    with pytest.warns(UserWarning, match=r"the start is past constraint 'walls', by 0\.01"):
        result = sbto.solve(puck(sbto.World([wall(1.0)]), x0=[1.91, 0.0]), samples=8)
    assert nearest(result, result.best, 1.0) > 0.08


@pytest.mark.slow
def test_the_sampler_draws_clear_plans():
    result = sbto.solve(
        puck(sbto.World([sbto.Sphere([2, 0], 0.5)])), samples=32, epochs=2, config={"early_stopping": False}
    )
    paths = [result.at(np.linspace(0, 12, 1000), int(plan))[0] for plan in np.flatnonzero(result.feasible)]
    assert (
        result.draws is not None
        and len(paths) > 24
        and np.linalg.norm(np.subtract(paths, [2, 0]), axis=2).min() >= 0.6
    )


@pytest.mark.slow
def test_a_world_may_be_a_querys_value():
    def draw(rng):
        return {
            "world": sbto.World([wall(rng.uniform(0.3, 1)), *[sbto.Box([0, 3], [1, 4])] * rng.integers(2)])
        }

    planner = sbto.learn(sbto.Family(puck, draw), epochs=10)
    for height in (0.4, 0.9):
        result = planner.plan({"world": sbto.World([wall(height)])}, fallback=False)
        assert np.sqrt(result.costs[result.best]) == pytest.approx(way_round(height), rel=0.01)
    with pytest.raises(sbto.InputError, match="has 3 pieces, but the family has room for 2"):
        planner.plan({"world": sbto.World([wall(1)] * 3)})


@pytest.mark.slow
def test_the_cart_is_clear_of_its_map_when_scipy_drives_it(tmp_path):
    example = runpy.run_path(str(ROOT / "examples/warehouse.py"))
    world = sbto.World.from_map(example["own_map"](tmp_path))
    result = sbto.solve(example["problem"](world), samples=8, out=tmp_path / "run")
    walls = [
        Path(sbto.TurnedBox((box.low + box.high) / 2, box.high - box.low, 0).outline())
        for box in world.solids
    ]
    x, times = example["START"], result.times[result.best]

    def rate(_, x, speed, turning):
        return speed * np.cos(x[2]), speed * np.sin(x[2]), turning

    for u, *span in zip(result.controls[result.best], times[:-1], times[1:], strict=True):
        way = solve_ivp(rate, span, x, t_eval=np.linspace(*span, 20), args=u, rtol=1e-9, atol=1e-9).y.T
        for x in way:
            cart = Path(sbto.TurnedBox(x[:2], np.add(example["SIZE"], example["MARGIN"]), x[2]).outline())
            assert not any(cart.intersects_path(each) for each in walls)
    assert (
        x[:2] == pytest.approx(example["GOAL"][:2], abs=0.01) and (tmp_path / "run/trajectories.png").exists()
    )


@pytest.mark.slow
def test_billions_of_metres_from_the_origin_the_plan_is_the_same():
    far = np.array([4.5e9, -4.5e8])
    world = sbto.World([sbto.Capsule(np.add(far, [2, -1]), np.add(far, [2, 1]), 0)])
    result = sbto.solve(puck(world, far, far + GOAL), samples=8)
    assert np.sqrt(result.costs[result.best]) == pytest.approx(way_round(1), rel=0.01)
    assert result.states[result.best, -1] - far == pytest.approx(GOAL, abs=1e-5)


@pytest.mark.slow
def test_a_motion_that_slips_between_the_points_is_solved_again_with_more():
    """The body bobs once between each two of its points, where a floor would be touched unless it is raised."""

    def bob(x):
        return sbto.Sphere(jnp.array([x[0], x[1] - 0.3 * jnp.sin(2 * np.pi * x[0]) ** 2]), 0.1)

    problem = sbto.Problem(
        [0, 1],
        4,
        1,
        lambda x, u, t: x + jnp.append(1.0, u),
        running_cost=lambda x, u, t: u @ u + (x[1] + u[0]) ** 2,
        constraints=[sbto.Clear(bob, sbto.World([sbto.Box([-9, -1], [9, 0])]), between=1)],
    )
    result = sbto.solve(problem, samples=4, epochs=0)
    x, y = result.at(np.linspace(0, 4, 4000))[0].T
    assert result.feasible.all() and 0.1 <= np.min(y - 0.3 * np.sin(2 * np.pi * x) ** 2) < 0.15


def test_a_goal_that_is_missed_far_from_the_origin_is_not_feasible(float64):
    far = np.array([4.5e9, 0.0])
    model = build_model(
        sbto.Problem(
            far, 2, 2, lambda x, u, t: x + u, constraints=[sbto.TerminalEquality(lambda x: x - far - 2)]
        )
    )
    controls = np.ones((3, 2, 2))
    controls[1, 0, 0] += 0.001
    states = far + np.pad(np.cumsum(controls, axis=1), ((0, 0), (1, 0), (0, 0)))
    states[2, 1, 0] += 0.001
    assert judge(model, states, controls).measures.feasible.tolist() == [True, False, False]
