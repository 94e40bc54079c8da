"""The benchmark page is current, and the harness scores and times methods as the page says."""

import importlib
import math
import pkgutil
import re
from contextlib import closing

import jax
import numpy as np
import pytest

import benchmarks
from benchmarks import classics, families, tables
from benchmarks.critical_path import LINK, Tolls, makespan
from benchmarks.peers.clock import Clock
from benchmarks.peers.nlp import SOLVERS, Nlp
from benchmarks.peers.score import records, time_to_best
from benchmarks.peers.transcription import Units
from benchmarks.results import Results, missing, origin
from sbto_dist.lanes.compiling import compiled
from tests.classics import CLASSICS


def test_the_page_is_current():
    page = tables.PAGE.read_text(encoding="utf-8")
    assert sorted(match[2] for match in tables.MARKERS.finditer(page)) == sorted(tables.TABLES)
    assert page == tables.render(page), "run: python -m benchmarks.tables"


def test_every_table_is_generated_and_ends_with_its_origin():
    page = tables.PAGE.read_text(encoding="utf-8")
    assert not re.findall(r"^\s*\|.*", tables.MARKERS.sub("", page), re.MULTILINE)
    for name in tables.TABLES:
        assert re.fullmatch(r"\*(Measured at .* on .*|Not measured)\.\*", tables.block(name).splitlines()[-1])


def test_measuring_ours_again_keeps_the_peers_with_their_own_origin(tmp_path):
    path = tmp_path / "results.jsonl"
    results, key = Results("traps", path), {"scene": "kink", "seed": 0, "published": 10.0}
    ours = {"method": "ours", "passed": True, "first": 1.0, "seconds": 4.0}
    results.add(**key, **ours, duration=9.0)
    results.add(**key, method="sst", seconds=4.0, duration=30.0)
    path.write_text(path.read_text().replace(origin()["commit"], "0123abc"))
    assert missing(results, True, [key | {"method": "ours"}])
    results.add(**key, **ours | {"seconds": 2.0}, duration=8.0)
    block = tables.block("traps", path)
    assert "| kink | 1 of 1 | 8 | 10 | 0.800 | 1 | 2 |  | 1 of 1 in 4 s: 30 |  |" in block
    assert re.search(rf"at 0123abc on .* \(sst\); the rest at {origin()['commit']} on", block)


def test_a_query_is_judged_against_the_stored_costs_of_every_method(tmp_path):
    results = Results("families", path := tmp_path / "results.jsonl")
    found = {
        "long_search": [1.0, 2.0, math.inf, 1.0],
        "nearest": [1.04, 1.0, math.inf, 1.1],
        "ipopt": [1.0, 1.1],
    }
    for method, costs in found.items():
        results.add(family="doors", method=method, **families.summary([1.0], costs))
    block = tables.block("families", path)
    for line in (
        "the long search | 4 | 75.0% | 50.0%",
        "plans | 4 | 75.0% | 50.0%",
        "IPOPT | 2 | 100.0% | 50.0%",
    ):
        assert line in block


def test_the_simulated_time_is_that_of_the_workers_or_of_their_one_sender():
    free, calls = Tolls(0, 0, 0, 0, 0), [(seconds, 0, 0) for seconds in (3, 1, 1, 1, 2)]
    assert [makespan(calls, workers, free)[0] for workers in (1, 2, 5)] == [8, 5, 3]
    assert makespan([(0, 0, 0)] * 100, 64, free._replace(call=0.5)) == (50, 50)
    assert makespan([(1, LINK, 2 * LINK)], 8, free._replace(latency=0.25)) == (4.25, 3)


def test_every_script_imports():
    for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks."):
        try:
            importlib.import_module(module.name)
        except ModuleNotFoundError as error:
            # It has a wheel for few platforms.
            assert error.name == "dynobench"


def test_the_time_to_the_best_cost_is_that_of_the_first_plan_within_one_percent():
    found = records([1, 1, 2, 3, 4, 5], [9.0, 5.0, 7.0, 2.03, 2.01, 2.0])
    assert found == [[1, 5.0], [3, 2.03], [4, 2.01], [5, 2.0]]
    assert time_to_best(found, 2.0) == 4
    assert time_to_best(found, 1.9) == time_to_best([], 2.0) == math.inf
    assert time_to_best([[1, -1.97], [2, -1.99]], -2.0) == 2


def test_the_best_known_cost_is_the_lowest_of_any_method_and_seed(tmp_path):
    results = Results("peers", tmp_path / "results.jsonl")
    figures = {"tried": {}, "plans": 10, "good": 5, "epochs": 0, "seconds": 9.0, "compiling": 1.0}
    found = {
        "ours": ([[1.0, 3.0], [2.0, 1.005]], [[4.0, 1.0]], [[1.0, 1.5]]),
        "ipopt": ([[0.5, 1.1]], [], [[0.5, 1.1]]),
    }
    for method, seeds in found.items():
        for seed, each in enumerate(seeds):
            routes = 32 if method == "ours" else 2
            results.add(task="auv", method=method, seed=seed, records=each, routes=routes, **figures)
    page = tables.render("a\n<!-- table: peers -->\nstale\n<!-- end -->\nb", tmp_path / "results.jsonl")
    assert "| auv | ours | 3; never in 1 of 3 | 1.005 | 32 (the cap) | 50% |" in page
    assert "| IPOPT | never | 1.1 | 2 | 50% |" in page
    assert "stale" not in page and page.startswith("a\n") and page.endswith("\nb")


def test_a_command_resumes_and_replaces_only_its_own_rows(tmp_path):
    one, other = (Results(table, tmp_path / "results.jsonl") for table in ("one", "other"))
    one.add(seed=0, cost=math.inf)
    one.add(seed=1, cost=1.0)
    other.add(seed=1, cost=2.0)
    keys = [{"seed": 1}, {"seed": 2}]
    assert missing(one, False, keys) == [{"seed": 2}]
    assert missing(one, True, keys) == keys
    assert [row["cost"] for row in one.rows() + other.rows()] == [None, 2.0]


def test_the_clock_leaves_out_nested_stops_once():
    ticks = [0.0]
    clock = Clock(lambda: ticks[0])
    for outer in (True, False):
        ticks[0] += 1
        with clock.stopped(compiling=outer):
            ticks[0] += 10
            with clock.stopped(compiling=True):
                ticks[0] += 100
    assert (clock.seconds, clock.compiling) == (2, 110)


@pytest.mark.parametrize("jit", [compiled, jax.jit])
def test_the_clock_stops_for_compiling_and_not_for_a_second_call(jit):
    function, x = jit(lambda x: 2 * x), np.ones(3, np.float32)
    with Clock().watching_jax() as first:
        function(x)
    with Clock().watching_jax() as second:
        function(x)
    assert second.compiling == 0 < first.compiling


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_peer_solves_the_same_problem_in_any_units(solver):
    """It has a free duration, and bounds on a state and the control."""
    classic = CLASSICS["moon_lander"]
    problem = classic.problem()
    guess = classics.conventional_guess(problem, classics.GOALS["moon_lander"])
    with closing(Nlp(solver, problem, {}, units=Units([10, 3], 2, 5))) as nlp:
        found = nlp.solve(guess, 600)
    assert found.solved and found.cost == pytest.approx(classic.optimum, rel=1e-3)
    assert found.plan.controls.mean() * found.plan.parameters[0] == pytest.approx(found.cost)
    np.testing.assert_allclose(found.plan.states[[0, -1]], [[10, -2], [0, 0]], atol=1e-5)
