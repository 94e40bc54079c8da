"""Jobs on Ray's fake autoscaler, from a head with no CPU."""

import sys
from pathlib import Path

import pytest

from tests.rehearsal import autoscaled, end_tree
from tests.support import ROOT, SMALL, assert_same_samples, epochs_done, finish, sbto, start, wait_until

pytestmark = [pytest.mark.xdist_group("runs"), pytest.mark.slow]
RAY = str(Path(sys.executable).with_name("ray"))
PROBLEM = "tests/small_problem.py:problem"


def submit(cluster, script, *arguments):
    command = [
        RAY,
        "job",
        "submit",
        "--address",
        cluster.dashboard,
        "--working-dir",
        ROOT,
        "--",
        sys.executable,
    ]
    return start(f"jobs/{script}.py", PROBLEM, *arguments, command=[*map(str, command)])


def test_a_run_and_a_sweep_scale_up_from_nothing_and_outlive_a_node(tmp_path):
    train = [*SMALL[3:], "--epochs", 300]
    sweep = [*SMALL[5:], "--epochs", 60, "--horizons", "5,6"]
    sbto("train", SMALL[0], *train, "--workers", 0, "--out", tmp_path / "alone")
    sbto("sweep", SMALL[0], *sweep, "--workers", 0, "--out", tmp_path / "sweep alone")
    with autoscaled(nodes=2) as cluster:
        assert not cluster.nodes()
        job = submit(cluster, "train", *train, "--out", tmp_path / "run")
        wait_until(lambda: epochs_done(tmp_path / "run") >= 50 and len(cluster.nodes()) == 2, job)
        end_tree(cluster.nodes()[0])
        assert "a worker was lost" in finish(job)
        assert_same_samples(tmp_path / "run", tmp_path / "alone")

        wait_until(lambda: not cluster.nodes())
        job = submit(cluster, "sweep", *sweep, "--out", tmp_path / "sweep")
        wait_until(lambda: epochs_done(tmp_path / "sweep/T6-seed0") >= 1, job)
        for node in cluster.nodes():
            end_tree(node)
        finish(job)
    for member in ("T5-seed0", "T6-seed0"):
        assert_same_samples(tmp_path / "sweep" / member, tmp_path / "sweep alone" / member)


def test_a_cluster_that_cannot_grow_is_given_up_after_the_stated_wait(tmp_path):
    with autoscaled(nodes=0) as cluster:
        for script, more in (("train", []), ("sweep", ["--horizons", 6])):
            job = submit(cluster, script, *more, *SMALL[5:], "cluster.timeout=15", "--out", tmp_path / script)
            assert "in 15 s (cluster.timeout)" in finish(job, status=1)
