"""One sampler for a family, against closed forms."""

import csv
import shutil
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbto_dist as sbto
from jobs.cli import main
from sbto_dist.learning.family import effort
from sbto_dist.learning.family.learner import FamilyLearner
from sbto_dist.learning.family.state import FamilyState, planner_parts
from sbto_dist.plan.answering import answer
from sbto_dist.plan.kinds import ladder_for
from sbto_dist.propose.conditional import QuerySampler
from sbto_dist.runs.answers import Answerer
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.folder import RunFolder
from sbto_dist.solver.options import DRAWN
from sbto_dist.transcription.plans import take
from tests.small_family import draw, family, least_cost
from tests.support import FAMILY, ROOT, assert_replays

pytestmark = pytest.mark.xdist_group("families")
QUERY = {"start": [0, 0], "goal": [4, 4], "pillar": [2, 2]}
TINY = {"sampler": {"chunk_size": 8}, "family": {"width": 32, "depth": 1, "updates": 20, "expansions": 1}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("family") / "run"
    assert main(["train", *FAMILY, "--workers", "0", "--out", str(path)]) == 0
    return path


@pytest.fixture(scope="module")
def planner(folder):
    return sbto.load(folder).planner


def test_unseen_queries_get_the_taut_string_and_compile_nothing(planner):
    rng, compiles = np.random.default_rng(5), []
    planner.plan(QUERY)

    def hear(event, *_, **__):
        compiles.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(hear)
    queries = [draw(rng) for _ in range(40)]
    results = [planner.plan(query, fallback=False) for query in queries]
    jax.monitoring.unregister_event_duration_listener(hear)
    ratios = np.array([r.costs[r.best] / least_cost(**q) for q, r in zip(queries, results, strict=True)])
    assert ratios.min() > 0.995 and np.mean(ratios < 1.01) >= 0.9 and not compiles
    assert results[0].states.shape == (8, 17, 2) and results[0].parameters.shape == (8, 0)
    assert_replays(family().build(**queries[0]), results[0], share=0.5)


def test_a_query_in_the_middle_keeps_both_routes(planner):
    result = planner.plan(QUERY, samples=32)
    assert len(result.routes) == 2 and result.routes[1].cost == pytest.approx(result.routes[0].cost)
    assert result.diagnostics["feasible"] == result.feasible.sum() and not result.diagnostics["fallback"]
    assert result.gains(result.best).shape == (16, 2, 2)
    assert len(np.unique(result.draws, axis=0)) == 32 and result.status[result.best] == "converged"


def test_a_query_that_the_draws_fail_is_searched(planner, monkeypatch):
    def failing(*arguments):
        found = answer(*arguments)
        outcome = found.solved.outcome._replace(feasible=found.solved.outcome.cost < 0)
        return found._replace(solved=found.solved._replace(outcome=outcome))

    monkeypatch.setattr("sbto_dist.plan.asking.answer", failing)
    with pytest.raises(sbto.ProblemError, match="the fallback is off"):
        planner.plan(QUERY, fallback=False)
    result = planner.plan(QUERY)
    assert result.diagnostics["fallback"] and result.costs[result.best] == pytest.approx(
        least_cost(**QUERY), 5e-3
    )


def test_replanning_goes_on_along_the_earlier_route(planner):
    both = planner.plan(QUERY, samples=32)
    for route in both.routes:
        earlier = replace(both, best=route.best)
        again = planner.plan(QUERY | {"start": [0.05, 0.05]}, samples=1, warm_start=earlier)
        assert np.abs(again.states[0] - both.states[route.best]).max() < 0.1


def test_a_warm_start_with_its_multipliers_takes_fewer_iterations_to_the_same_plan(planner, monkeypatch):
    query = draw(np.random.default_rng(0))
    earlier, moved, iterations = (
        planner.plan(query),
        query | {"start": query["start"] + np.array([0.002, 0])},
        [],
    )

    def counted(*arguments):
        iterations.append((found := answer(*arguments)).iterations)
        return found

    monkeypatch.setattr("sbto_dist.plan.asking.answer", counted)
    starts = (
        earlier,
        replace(earlier, multipliers=None),
        replace(earlier, multipliers=np.nan * earlier.multipliers),
    )
    kept, *cold = (planner.plan(moved, samples=1, warm_start=each, fallback=False) for each in starts)
    assert iterations[0] < iterations[1] == iterations[2]
    assert [each.costs[0] for each in cold] == pytest.approx([kept.costs[0]] * 2, 1e-5)


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        ({"start": [0, 0], "goal": [4, 4]}, sbto.InputError, "has no 'pillar'"),
        (QUERY | {"goal": [4, 4, 4]}, sbto.InputError, r"'goal' must have shape \(2,\)"),
        (QUERY | {"goal": [4, np.nan]}, sbto.InputError, "'goal' must be finite"),
        (QUERY | {"goal": "home"}, sbto.InputError, "'goal' must be a number"),
        (QUERY | {"pilar": [1, 1]}, sbto.InputError, "did you mean 'pillar'"),
        (QUERY | {"start": [2, 2.1]}, sbto.ProblemError, "its start breaks constraint 'pillar'"),
    ],
)
def test_a_wrong_query_is_named(planner, query, error, message):
    with pytest.raises(error, match=message):
        planner.plan(query)


def test_a_stopped_run_resumes_to_the_same_planner(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    shutil.rmtree(copy / "checkpoints/12")
    assert main(["resume", str(copy)]) == 0
    np.testing.assert_equal(*(RunFolder(each).trained_state(print)["memory"] for each in (copy, folder)))
    np.testing.assert_equal(sbto.load(copy).state["planner"], sbto.load(folder).state["planner"])
    assert "of unseen queries" in (copy / "report.html").read_text(encoding="utf-8")


def test_the_command_answers_the_good_rows_and_names_the_bad(folder, planner, tmp_path, capsys):
    rows = "My queries\n\nGoal_0;goal_1;start_0;START_1;pillar_0;pillar_1\n4;4;0,25;0;2;2\n4;=x;0;0;2;2\n4;4;2;2;2;2\n"
    (tmp_path / "in.csv").write_text(rows, encoding="utf-16")
    for name in ("out.npz", "out.csv"):
        assert (
            main(["plan", str(folder), "--queries", str(tmp_path / "in.csv"), "--out", str(tmp_path / name)])
            == 2
        )
    errors = capsys.readouterr().err
    assert "line 5: goal_1 is '=x'" in errors and "line 6: the query is impossible" in errors
    expected, stored = planner.plan(QUERY | {"start": [0.25, 0]}), np.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(stored["controls"][0], expected.controls[expected.best])
    assert stored["feasible"].tolist() == [True, False, False] and stored["lines"].tolist() == [4, 5, 6]
    table = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert len(table) == 19 and float(table[0]["x0"]) == 0.25 and table[-1]["error"].startswith("failed: ")


def test_a_family_of_format_3_loads_plans_and_resumes(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format-3/family", tmp_path / "old")
    result = sbto.load(old).planner.plan(QUERY)
    assert result.costs[result.best] == pytest.approx(least_cost(**QUERY), 5e-3)
    assert main(["resume", str(old), "--epochs", "3"]) == 0 and sbto.load(old).state["epoch"] == 3


def test_the_command_that_began_a_family_of_format_3_goes_on_with_it(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format-3/family", tmp_path / "old")
    file, config = shutil.copy(old / "problem_source.py", tmp_path / "pillar.py"), RunFolder(old).config()
    keys = [
        f"family.{key}={getattr(config.family, key)}" for key in ("width", "depth", "updates", "expansions")
    ]
    command = ["train", f"{file}:family", "--workers", "0", "--epochs", "3", "--out", str(old), "--resume"]
    assert main([*command, "--set", "samples=4", "sampler.chunk_size=4", *keys]) == 0
    assert RunFolder(old).metrics()[-1]["stage"] == "bridge"


def test_a_family_of_format_5_plans_and_resumes_with_its_corrector(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format-5/family", tmp_path / "old")
    result = sbto.load(old).planner.plan(QUERY)
    assert result.costs[result.best] == pytest.approx(least_cost(**QUERY), 5e-3)
    assert main(["resume", str(old), "--epochs", "4"]) == 0
    assert RunFolder(old).metrics()[-1]["corrector_loss"] > 0


def test_a_planner_of_format_3_that_matched_adjoints_draws_as_it_did(tmp_path):
    """Its network gave a force that bends a Gaussian. With a force of zero, the draws are that Gaussian's."""
    old = shutil.copytree(ROOT / "tests/fixtures/format-3/family", tmp_path / "old")
    (old / "config.yaml").write_text((old / "config.yaml").read_text().replace("bridge", "adjoint"))
    run = sbto.load(old)
    setup, parameters = planner_parts(run.state)
    proposer, queries = QuerySampler(run.problem, run.config, setup), np.tile(run.problem.query, (64, 1))
    ends = proposer.paths(jax.tree.map(np.zeros_like, parameters), queries, np.random.default_rng(0)).ends
    assert 0.6 < ends.std() < 1 and run.planner.plan(QUERY).feasible.any()
    assert main(["resume", str(old), "--epochs", "4", "--workers", "0"]) == 0


def test_a_start_is_not_given_up_for_another_querys_cheaper_plan(planner, float64):
    """The second query's plans cost 25 times the first's, and it starts far from one."""
    problem, polisher = planner._problem, planner._ladder.polisher
    near = QUERY | {"start": [3.2, 3.2]}
    queries = np.array([problem.fields.vector(query) for query in [near] * 8 + [QUERY | {"start": [0.3, 0]}]])
    starts = planner._answering.sampler.plans(np.zeros((9, 64), np.float32), queries)
    alone = polisher.solver.run(take(starts, [8]), DRAWN).outcome
    options = DRAWN._replace(iterations=alone.iterations[0] + 5)
    assert alone.converged[0] and polisher.solver.run(starts, options).outcome.converged[[0, 8]].all()


def test_masses_limits_and_durations_differ_from_query_to_query():
    """A cart's quickest dash is at full force, with a stretch at its top speed if it gets there."""

    def build(mass, force, speed, distance, longest):
        return sbto.from_ode(
            lambda x, u, time: jnp.array([x[1], u[0] / mass]),
            x0=[-distance, 0.0],
            control_dim=1,
            steps=30,
            duration=(0.1, longest),
            terminal_cost=lambda x, duration: duration,
            smoothness_cost=lambda previous, u: 1e-7 * mass * jnp.sum((u - previous) ** 2),
            control_bounds=(-force, force),
            state_bounds=(-np.inf, [np.inf, speed]),
            constraints=[sbto.TerminalEquality(lambda x: x)],
        )

    def draw(rng):
        return dict(
            zip(
                ("mass", "force", "speed", "distance", "longest"),
                rng.uniform(1, 2, 5) * [1, 1, 0.7, 1, 10],
                strict=True,
            )
        )

    planner, rng = sbto.learn(sbto.Family(build, draw), epochs=2, config=TINY), np.random.default_rng(3)
    for query in (draw(rng) for _ in range(8)):
        result, push = planner.plan(query), query["force"] / query["mass"]
        top = min(query["speed"], (push * query["distance"]) ** 0.5)
        assert result.times[result.best, -1] == pytest.approx(query["distance"] / top + top / push, 5e-3)
        assert query["force"] * 0.999 < np.abs(result.controls[result.best]).max() <= query["force"]
    with pytest.raises(sbto.ProblemError, match="control 0 has the bounds 1 to -1"):
        planner.plan(query | {"force": -1})


def test_a_folder_of_learn_needs_its_family_and_may_match_adjoints(tmp_path):
    config = TINY | {"family": TINY["family"] | {"matching": "adjoint", "corrector": True}}
    planner = sbto.learn(family(), epochs=3, config=config, out=tmp_path / "run")
    last = RunFolder(tmp_path / "run").metrics()[-1]
    assert (
        last["stage"] == "adjoint" and last["queries"] == 24 and last["landed"] and last["corrector_loss"] > 0
    )
    np.testing.assert_array_equal(
        planner.plan(QUERY).states, sbto.load(tmp_path / "run", family()).planner.plan(QUERY).states
    )
    with pytest.raises(sbto.ProblemError, match="another family: the size of its plan was 64, not 80"):
        sbto.load(tmp_path / "run", family(20)).planner.plan(QUERY)
    with pytest.raises(sbto.InputError, match="does not hold its family"):
        sbto.load(tmp_path / "run").planner.plan(QUERY)


@pytest.mark.parametrize(
    ("build", "draws", "message"),
    [
        (lambda start, goal, pillar: None, draw, "must return a Problem"),
        (lambda start: family().build(start, start, start), draw, "build failed with TypeError"),
        (
            lambda start, **rest: family().build(np.asarray(start), **rest),
            draw,
            "cannot trace the family's build",
        ),
        (family().build, lambda rng: [1, 2], "draw must return a dict"),
    ],
)
def test_a_wrong_family_is_named(build, draws, message):
    with pytest.raises(sbto.ProblemError, match=message):
        sbto.learn(sbto.Family(build, draws))


def with_poor_routes(folder):
    """So that nearly all the work goes to visits."""
    return FamilyState.of(RunFolder(folder).trained_state(print))._replace(
        failures=effort.Failures(0, 3, 100)
    )


@pytest.mark.parametrize(("chunks", "size", "rounds"), [(2, 32, 1), (16, 4, 1), (16, 8, 2), (5, 32, 3)])
def test_the_updates_follow_the_visits_and_not_how_they_are_cut(folder, float64, chunks, size, rounds):
    run, state = sbto.load(folder), with_poor_routes(folder)
    config = configure(run.config, {"sampler.chunks": chunks, "sampler.chunk_size": size})
    assert FamilyLearner(ladder_for(run.problem, config), state.setup)._rounds == rounds


def test_a_chunk_needs_only_its_own_part_of_the_orders(folder, float64):
    run, state = sbto.load(folder), with_poor_routes(folder)
    learner = FamilyLearner(ladder_for(run.problem, run.config), state.setup)
    (parameters, directory), tasks = learner.tasks(state, stale=False)
    assert [task.queries.shape for task in tasks] == [(15, 6)] * 2
    # With nothing to start from, every query has to be rescued, which reads the rest of the task.
    shared = 3, (jax.tree.map(lambda leaf: leaf * np.nan, parameters), directory)
    task = tasks[1]._replace(borrowed=tasks[1].borrowed * np.nan)
    other = FamilyLearner(ladder_for(run.problem, run.config), state.setup)
    here, there = (each.label(shared, task, each.diffuse(shared, task)) for each in (learner, other))
    np.testing.assert_equal(here, there)
    visited, landed, _ = here
    assert not visited.solved.any() and np.isfinite(visited.found.costs).any() and not len(landed.ends)


def test_a_visit_borrows_first_from_the_nearest_query_that_its_worker_knew(folder, float64):
    run, state = sbto.load(folder), with_poor_routes(folder)
    _, tasks = FamilyLearner(ladder_for(run.problem, run.config), state.setup).tasks(state, stale=False)
    # The last buffer was filled before the update that came before the last.
    known = state.buffer.queries[: int(RunFolder(folder).metrics()[-3]["queries"])]
    for task in tasks:
        gaps = np.linalg.norm((task.queries[:, None] - known) / state.setup.codec.query_spread, axis=2)
        np.testing.assert_array_equal(task.lenders, known[np.where(gaps > 0, gaps, np.inf).argmin(axis=1)])
        assert (again := task.places >= 0).sum() == 3 and (
            known[task.places[again]] == task.queries[again]
        ).all()


def test_a_file_of_queries_goes_on_after_a_stop(command, folder, tmp_path, monkeypatch):
    rows = "".join(f"4,4,2,{1.8 + i / 100},0,0\n" for i in range(7))
    (tmp_path / "q.csv").write_text(f"goal_0,goal_1,pillar_0,pillar_1,start_0,start_1\n{rows}")
    plan, answer, asked = ("plan", folder, "--queries", "q.csv", "--out"), Answerer.answer, []
    command(*plan, "whole.csv")

    def stopped_at_the_third(self, commission, task):
        asked.append(task[0])
        if len(asked) in (3, 6):
            raise KeyboardInterrupt
        return answer(self, commission, task)

    monkeypatch.setattr(Answerer, "answer", stopped_at_the_third)
    monkeypatch.setattr("jobs.plan.CHUNK", 2)
    command(*plan, "parts.csv", "--seed", 1, status=1)
    command(*plan, "parts.csv", status=1)
    command(*plan, "parts.csv")
    assert asked == [0, 2, 4, 0, 2, 4, 4, 6]
    assert (tmp_path / "parts.csv").read_text() == (tmp_path / "whole.csv").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["parts.csv", "q.csv", "whole.csv"]
    monkeypatch.setattr("jobs.plan.MOST_CHUNKS", 2)
    command(*plan, "parts.csv")
    assert asked[8:] == [0, 4]
    assert (tmp_path / "parts.csv").read_text() == (tmp_path / "whole.csv").read_text()
