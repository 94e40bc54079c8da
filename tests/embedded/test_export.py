"""Exported planners, from C."""

import re
import shutil
import subprocess

import jax
import numpy as np
import pytest

import sbto_dist as sbto
from tests import small_family
from tests.embedded.from_c import asked, built, constants, stack_used
from tests.support import ROOT
from tests.support import sbto as command


def needs(*programs):
    return pytest.mark.skipif(
        not all(map(shutil.which, programs)), reason=f"it needs {' and '.join(programs)}"
    )


pytestmark = [needs("cc"), pytest.mark.xdist_group("families")]
RNG = np.random.default_rng(3)
QUERIES = [small_family.draw(RNG) for _ in range(40)]
ROWS = np.array([np.concatenate([query[name] for name in sorted(query)]) for query in QUERIES])


@pytest.fixture(scope="module")
def planner():
    return sbto.learn(small_family.family(), epochs=6)


@pytest.fixture(scope="module")
def program(planner, tmp_path_factory):
    exported = planner.export(tmp_path_factory.mktemp("export"))
    assert exported.solved >= 95 and f"solved {exported.solved} of 100" in str(exported)
    return built(exported.folder)


def assert_true_plans(replies, queries):
    for reply, query in zip(replies, queries, strict=True):
        if reply.code <= 1:
            assert reply.states[[0, -1]] == pytest.approx(np.array([query["start"], query["goal"]]), abs=1e-8)
            assert np.diff(reply.states, axis=0) == pytest.approx(reply.controls / 16, abs=1e-8)
            assert np.linalg.norm(reply.states - query["pillar"], axis=1).min() > small_family.RADIUS - 1e-8
            assert reply.cost == pytest.approx(np.sum(reply.controls**2) / 16)


def test_its_plans_are_taut_strings_and_the_same_from_four_threads(program):
    replies, shared = asked(program, ROWS), asked(program, ROWS, threads=4)
    assert (replies.code == 0).all() and replies.times[0] == pytest.approx(np.arange(17))
    assert_true_plans(replies, QUERIES)
    assert np.median(replies.cost / [small_family.least_cost(**query) for query in QUERIES]) == pytest.approx(
        1, abs=0.002
    )
    np.testing.assert_array_equal(replies.states, shared.states)


def test_a_call_keeps_within_the_stack_that_the_header_states(program):
    stated = constants(program.parent)["STACK_SIZE"]
    assert stated - 12_000 < stack_used(program, ROWS) <= stated < 32_000


def wild_queries():
    values = np.repeat([np.nan, np.inf, -np.inf, 1e300, -1e30], 6)
    return np.where(np.tile(np.eye(6, dtype=bool), (5, 1)), values[:, None], ROWS[0])


def test_a_wild_query_or_option_gets_no_plan(program):
    replies = asked(program, wild_queries())
    assert (replies.code[:18] == 3).all() and not replies.states[:18].any()
    # A pillar that is merely far away is no trouble.
    assert (replies.code[18:].reshape(2, 3, 2)[:, ::2] == 2).all()
    assert asked(program, ROWS[:1], draws=9).code == asked(program, ROWS[:1], seconds=-1).code == 3


def test_a_deadline_ends_the_solver_and_passes_off_no_plan(program, planner):
    full, none = asked(program, ROWS), asked(program, ROWS, seconds=1e-9)
    assert (none.code == 2).all() and none.late.all() and not none.iterations.any() and not full.late.any()
    for share in (0.6, 0.9):
        assert_true_plans(asked(program, ROWS, seconds=share * np.median(full.seconds)), QUERIES)
    with pytest.raises(sbto.ProblemError, match="the deadline came before any plan was feasible"):
        planner.plan(QUERIES[0], seconds=1e-9)
    with pytest.raises(sbto.InputError, match="seconds must be a positive number"):
        planner.plan(QUERIES[0], seconds=0)
    assert planner.plan(QUERIES[0], seconds=600).converged.any()


def test_mujocos_engine_is_refused_by_name(planner, monkeypatch, tmp_path):
    monkeypatch.setattr("sbto_dist.export.planner.engine_of", lambda problem: object())
    with pytest.raises(sbto.InputError, match="its dynamics are MuJoCo's engine"):
        planner.export(tmp_path / "new")


@needs("nm")
def test_the_object_shows_three_names_has_no_variables_and_needs_no_allocator(program):
    listed = subprocess.check_output(["nm", program.with_name("sbto_planner.o")], text=True)
    names = {kind: re.findall(rf" [{kind}] (\S+)", listed) for kind in ("A-TV-Z", "U", "bBdD")}
    assert (
        sorted(names["A-TV-Z"]) == ["sbto_plan", "sbto_replan", "sbto_workspace_size"] and not names["bBdD"]
    )
    assert all(
        re.fullmatch(r"mem(cpy|set)|clock_gettime|(pow|sin|cos|atan2|floor|rint|trunc)f?", name)
        for name in names["U"]
    )


def test_what_cannot_be_done_is_named_and_writes_nothing(planner, program, tmp_path):
    with pytest.raises(sbto.InputError, match="cpu must be one of native, x86-64, avx2, aarch64, not 'arm'"):
        planner.export(tmp_path / "new", cpu="arm")
    with pytest.raises(sbto.InputError, match="is a file"):
        planner.export(program)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
@needs("cmake")
def test_cmake_builds_the_example(program, tmp_path):
    subprocess.run(["cmake", "-S", program.parent, "-B", tmp_path], check=True)
    subprocess.run(["cmake", "--build", tmp_path], check=True)
    assert len(subprocess.check_output([tmp_path / "sbto_example"]).splitlines()) == 18


@pytest.mark.slow
@needs("valgrind")
def test_valgrind_sees_no_bad_access_in_a_thousand_queries(planner, tmp_path):
    program = built(planner.export(tmp_path, cpu="x86-64").folder)
    queries = np.vstack(
        [np.random.default_rng(0).uniform(ROWS.min(axis=0), ROWS.max(axis=0), (1000, 6)), wild_queries()]
    )
    replies = asked(program, queries, under=("valgrind", "-q", "--error-exitcode=9"))
    assert (replies.code[:1000] == 0).mean() > 0.95


@pytest.mark.slow
@needs("qemu-aarch64", "aarch64-linux-gnu-gcc")
def test_the_aarch64_object_gives_the_same_plans(planner, program, tmp_path):
    other = built(planner.export(tmp_path, cpu="aarch64").folder, ("aarch64-linux-gnu-gcc", "-static"))
    ours, theirs = asked(program, ROWS), asked(other, ROWS, under=("qemu-aarch64",))
    assert theirs.states == pytest.approx(ours.states, abs=1e-6) and (theirs.code == 0).all()
    assert stack_used(other, ROWS, ("qemu-aarch64",)) <= constants(tmp_path)["STACK_SIZE"] < 64_000


@pytest.mark.slow
def test_a_world_goes_with_it(tmp_path):
    def build(goal):
        clear = sbto.Clear(lambda x: sbto.Sphere(x, 0.2), sbto.World([sbto.Box([1, -1], [2, 0.5])]))
        constraints = [clear, sbto.TerminalEquality(lambda x: x - goal)]
        return sbto.Problem(
            [0, 0], 16, 2, lambda x, u, t: x + u, lambda x, u, t: u @ u, constraints=constraints
        )

    planner = sbto.learn(sbto.Family(build, lambda rng: {"goal": rng.uniform([3, -0.2], [4, 0.4])}), epochs=4)
    assert (exported := planner.export(tmp_path)).solved >= 95 and not exported.touching
    (reply,) = asked(built(tmp_path), [[3.5, 0]])
    assert reply.code == 0 and 0.7 < reply.states[:, 1].max() < 0.8


@pytest.mark.slow
def test_a_function_that_needs_xla_is_refused_by_name(tmp_path):
    def build(goal):
        return sbto.Problem(
            [0], 4, 1, lambda x, u, t: x + u, lambda x, u, t: jax.lax.lgamma(2 + (x[0] + u[0] - goal) ** 2)
        )

    with pytest.raises(sbto.InputError, match=r"cannot be exported.*gamma"):
        sbto.learn(sbto.Family(build, lambda rng: {"goal": rng.random()}), epochs=1).export(tmp_path)


@pytest.mark.slow
def test_the_command_exports_the_puck_and_c_steers_it(tmp_path):
    family = f"{ROOT}/examples/replanning.py:family"
    command("train", family, "--epochs", 40, "--workers", 0, "--out", tmp_path / "run")
    command("export", tmp_path / "run", "--out", tmp_path / "c")
    said = subprocess.check_output(
        [built(tmp_path / "c", source=ROOT / "examples/puck.c"), "at once"], text=True
    )
    assert said.startswith("arrived")
