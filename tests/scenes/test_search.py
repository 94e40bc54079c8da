"""The parts that a search in a world is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.problem.offsets import with_offsets_as_data
from sbto_dist.problem.snapshot import Snapshot
from sbto_dist.propose.two_trees import Space
from sbto_dist.solver.picked import from_picked, pick, with_sight
from sbto_dist.transcription.model import build_model
from sbto_dist.transcription.plans import Plans
from tests.support import sbto as command


def test_functions_that_differ_in_their_offsets_have_one_code_and_their_own_values(float64):
    def function(goal, weight=2.0):
        return lambda x: jnp.append(x[:2] - goal[:2], weight * jnp.sin(x[2] - jnp.cos(goal[2])))

    def as_data(function):
        return with_offsets_as_data(Snapshot(function, jax.ShapeDtypeStruct((3,), float)), 5)

    x, *goals = np.random.default_rng(0).normal(size=(3, 3))
    one, other = (as_data(function(goal)) for goal in goals)
    assert one.identity == other.identity != as_data(function(goals[0], 3.0)).identity and one != other
    for snapshot, goal in zip((one, other), goals, strict=True):
        assert np.array(snapshot(x)) == pytest.approx(function(goal)(x))
        assert np.array(jax.jacfwd(snapshot)(x)) == pytest.approx(jax.jacfwd(function(goal))(x))


def test_rows_are_the_same_from_what_was_picked_and_keep_their_signs_with_less_sight(float64):
    rng = np.random.default_rng(0)
    world = sbto.World([sbto.Sphere(centre, 0.3) for centre in rng.uniform(-2, 2, (12, 2))])
    clear = sbto.Clear(lambda x: sbto.Sphere(x, 0.1), world, between=1)
    rows = (
        build_model(sbto.Problem([9, 9], 4, 2, lambda x, u, t: x + u, constraints=[clear])).path[0].function
    )
    at = rng.uniform(-2, 2, (40, 2)), rng.normal(0, 0.1, (40, 2)), np.ones(40, int)

    @jax.jit
    @jax.vmap
    def three_ways(*at):
        return rows(*at), from_picked(rows)(*at, pick(rows, *at)), with_sight(1e-3, rows, *at)

    whole, halves, short = map(np.array, three_ways(*at))
    assert halves == pytest.approx(whole, abs=1e-14) and 0 < (whole > 0).mean() < 0.5
    assert np.maximum(short, 0) == pytest.approx(np.maximum(whole, 0), abs=1e-14) and short.min() > -0.01


def test_a_shortcut_is_passable_unless_it_crosses_a_wall_that_is_thicker_than_its_checks():
    space = Space(
        lambda points: np.abs(points[..., 0]) > 0.03, -np.ones(2), np.ones(2), np.full(2, 0.02), np.ones(2)
    )
    starts, ends = np.random.default_rng(0).uniform(-1, 1, (2, 200, 2))
    usable = space.clear(starts) & space.clear(ends)
    assert (space.passable(starts, ends) == (starts[:, 0] * ends[:, 0] > 0))[usable].all()


def test_fewer_steps_take_the_mean_of_the_controls():
    controls = np.random.default_rng(0).normal(size=(1, 12, 2))
    states = np.pad(np.cumsum(controls, axis=1), ((0, 0), (1, 0), (0, 0)))
    fewer = Plans(states, controls, np.zeros((1, 0))).resampled(5)
    assert np.diff(fewer.states, axis=1) == pytest.approx(fewer.controls * 12 / 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_cart_takes_a_narrow_bent_passage_and_not_the_way_round(seed):
    walls = [([1, 0.3], [2.6, 3]), ([2.6, -0.5], [4, 3]), ([1, -3], [2, -0.3]), ([2, -3], [4, -1.1])]
    problem = sbto.from_ode(
        lambda x, u, time: u[0] * jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 4 * u[1]]),
        x0=[0, 0, 1.5],
        control_dim=2,
        steps=50,
        duration=(1, 50),
        terminal_cost=lambda x, duration: duration,
        control_bounds=(-1, 1),
        constraints=[
            sbto.TerminalEquality(lambda x: x - np.array([5, 0, 1.5])),
            sbto.Clear(
                lambda x: sbto.TurnedBox(x[:2], (0.5, 0.25), x[2]), sbto.World(sbto.Box(*w) for w in walls)
            ),
        ],
    )
    result = sbto.solve(problem, samples=8, seed=seed)
    assert np.abs(result.states[result.best, :, 1]).max() < 1.1


@pytest.mark.slow
def test_workers_find_the_plans_of_one_process(tmp_path):
    (tmp_path / "wall.py").write_text(
        "import sbto_dist as sbto\n"
        "def problem():\n"
        "    clear = sbto.Clear(lambda x: sbto.Sphere(x, 0.1), sbto.World([sbto.Box([1, -1], [2, 0.8])]))\n"
        "    return sbto.Problem([0, 0], 12, 2, lambda x, u, t: x + u, lambda x, u, t: u @ u,\n"
        "        constraints=[clear, sbto.TerminalEquality(lambda x: x - 3.0)])\n"
    )
    for workers in (0, 2):
        options = "--set", "samples=64", "--workers", workers, "--out", tmp_path / str(workers)
        command("solve", f"{tmp_path}/wall.py:problem", *options)
    alone, team = (sbto.load(tmp_path / name).result for name in "02")
    assert team.diagnostics["sweeps"] and team.feasible.all()
    np.testing.assert_array_equal(alone.states, team.states)
