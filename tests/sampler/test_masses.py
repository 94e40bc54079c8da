"""The masses of modes and routes, from training on particles, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sbto_dist as sbto
from sbto_dist.propose.tempering import obeys_stein
from tests import support
from tests.known_laws import LAWS, PILLAR, mass_below, passes_below

pytestmark = pytest.mark.usefixtures("optimised")
SMALL = {"particles": 8192, "steps": 32, "updates": 16, "width": 32, "depth": 2, "batch_size": 256}


def drawn(target, epochs=150, **keywords):
    config = {"sampler": SMALL | {"chunks": 1, "learning_rate": 5e-3}}
    return sbto.sample(target, samples=4096, seed=0, finish="none", epochs=epochs, config=config, **keywords)


@pytest.mark.parametrize("name", ["triple", pytest.param("poles", marks=pytest.mark.slow)])
def test_a_small_sampler_gives_unequal_modes_their_masses(name):
    result = drawn(LAWS[name].subject)
    assert abs(LAWS[name].error(result)) < 0.05
    assert result.feasible.all() and len(np.unique(result.points, axis=0)) == 4096


def test_a_gradient_is_trusted_only_where_the_law_is_smooth():
    points = np.random.default_rng(0).normal(size=(4096, 3))
    assert obeys_stein(2 * points, points / 2)
    assert not obeys_stein(np.abs(points), np.abs(points))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("pair", -0.03, 0.03), ("wells", 0.5, 2), ("stiefel", -0.05, 0.05), ("lq", 0, 0.07)],
)
def test_the_defaults_follow_the_law(name, low, high):
    law = LAWS[name]
    run = sbto.sample if isinstance(law.subject, sbto.Target) else sbto.solve
    assert (
        low
        < law.error(run(law.subject, samples=8000, seed=0, temperature=law.temperature, finish="none"))
        < high
    )


@pytest.mark.slow
def test_a_jump_in_the_energy_has_its_effect_though_no_gradient_shows_it():
    points = drawn(sbto.Target(lambda x: x @ x / 2 + jnp.where(x[0] > 0, 1.0, 0.0), start=np.zeros(2))).points
    assert np.mean(points[:, 0] > 0) == pytest.approx(1 / (1 + np.e), abs=0.04)
    assert stats.kstest(points[:, 1], "norm").statistic < 0.05


@pytest.mark.slow
def test_a_warm_start_takes_the_masses_of_the_new_law():
    poles = LAWS["poles"].subject
    mirrored = sbto.Target(lambda x: poles.energy(-x), poles.constraint, poles.start)
    points = drawn(mirrored, warm_start=drawn(poles, epochs=5)).points
    assert np.mean(points[:, 0] < 0) == pytest.approx(0.8, abs=0.05)


@pytest.mark.slow
def test_a_failed_smc_is_warned_of():
    lines = sbto.Target(lambda x: x[1] ** 2 / 2 + x[0], lambda x: x[0] ** 2 - 1, np.zeros(2))
    with pytest.warns(UserWarning, match="no particles"):
        assert drawn(lines, epochs=1).feasible.all()


def assert_masses(result):
    below = passes_below(result.states[result.leaders])
    assert sorted(below) == [False, True]
    expected = np.where(below, mass_below(), 1 - mass_below())
    np.testing.assert_allclose([route.mass for route in result.routes], expected, atol=0.03)


@pytest.mark.slow
def test_the_routes_round_a_pillar_have_their_masses_and_keep_them_on_disk(tmp_path):
    result = sbto.solve(PILLAR, samples=4000, seed=0, finish="none", out=tmp_path / "run")
    assert result.feasible.all() and abs(LAWS["pillar"].error(result)) < 0.03
    assert_masses(result)
    run = sbto.load(tmp_path / "run", PILLAR)
    assert repr(run.result.routes) == repr(result.routes)
    assert f"{result.routes[0].mass:.1%}" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert_masses(run.sample(samples=64, seed=1, finish="polish"))


@pytest.mark.slow
def test_polished_routes_have_masses_on_request():
    assert {route.mass for route in sbto.solve(PILLAR, samples=64).routes} == {None}
    assert_masses(sbto.solve(PILLAR, samples=64, config={"finishing.masses": True}))


@pytest.mark.slow
@pytest.mark.parametrize("constraints", ["[]", "PILLAR.constraints"], ids=["flat", "manifold"])
def test_workers_and_a_resume_change_nothing(tmp_path, constraints):
    (file := tmp_path / "mine.py").write_text(
        "from dataclasses import replace\nfrom tests.known_laws import PILLAR\n"
        f"def problem():\n    return replace(PILLAR, constraints={constraints})\n"
    )
    keys = ["finish=none", "samples=40", "schedule_epochs=6", "sampler.particles=512", "sampler.steps=4"]
    command = ["train", f"{file}:problem", "--set", *keys]
    support.sbto(*command, "--epochs", 6, "--workers", 0, "--out", tmp_path / "whole")
    support.sbto(*command, "--epochs", 3, "--workers", 0, "--out", tmp_path / "parts")
    support.sbto(*command, "--epochs", 6, "--workers", 1, "--out", tmp_path / "parts", "--resume")
    whole, parts = (sbto.load(tmp_path / name).result for name in ("whole", "parts"))
    np.testing.assert_array_equal(parts.controls, whole.controls)
    assert repr(parts.routes) == repr(whole.routes) and max(route.mass for route in whole.routes) > 0.5
