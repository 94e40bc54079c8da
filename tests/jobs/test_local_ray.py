"""The command on its own private Ray."""

import os
import signal

import numpy as np
import psutil
import pytest

from tests import small_scene
from tests.support import (
    COMMAND,
    FAMILY,
    SMALL,
    assert_same_samples,
    epochs_done,
    finish,
    sbto,
    start,
    wait_until,
    watched,
)

pytestmark = pytest.mark.xdist_group("runs")


def test_one_worker_stays_on_loopback_and_leaves_nothing_behind(tmp_path, reference):
    report = watched(*COMMAND, "train", *SMALL, "--workers", 1, "--out", tmp_path)
    assert report["attempts"] == 0
    assert report["listeners"]
    assert set(report["listeners"]) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert report["seen"] > 4
    assert report["alive"] == []
    assert_same_samples(tmp_path, reference)


def stop(process, folder, epoch, how):
    wait_until(lambda: epochs_done(folder) >= epoch, process)
    family = psutil.Process(process.pid).children(recursive=True)
    assert len(family) > 4
    how(process.pid)
    return family


def assert_gone(family):
    assert [p for p in psutil.wait_procs(family, timeout=60)[1] if p.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.slow
def test_two_workers_stopped_by_ctrl_c_and_then_by_sigkill_resume_exactly(tmp_path, reference):
    process = start("train", *SMALL, "--workers", 2, "--out", tmp_path)
    family = stop(process, tmp_path, 25, lambda pid: os.killpg(pid, signal.SIGINT))
    assert "sbto resume" in finish(process, status=1)
    assert_gone(family)
    assert (tmp_path / "checkpoints" / str(epochs_done(tmp_path))).is_dir()

    process = start("resume", tmp_path)
    family = stop(process, tmp_path, 70, lambda pid: os.kill(pid, signal.SIGKILL))
    finish(process, status=-signal.SIGKILL)
    assert_gone(family)
    assert not (tmp_path / "samples.npz").exists()

    sbto("resume", tmp_path, "--workers", 0)
    assert_same_samples(tmp_path, reference)
    assert sorted(path.name for path in (tmp_path / "checkpoints").iterdir()) == ["100", "120", "80"]


@pytest.mark.slow
def test_a_family_on_two_workers_and_killed_gives_the_planner_of_none(tmp_path):
    alone, shared = tmp_path / "alone", tmp_path / "shared"
    sbto("train", *FAMILY, "--workers", 0, "--out", alone)
    process = start("train", *FAMILY, "--workers", 2, "--out", shared)
    family = stop(process, shared, 8, lambda pid: os.kill(pid, signal.SIGKILL))
    finish(process, status=-signal.SIGKILL)
    assert_gone(family)
    sbto("resume", shared)
    np.testing.assert_equal(*(dict(np.load(folder / "planner.npz")) for folder in (alone, shared)))
    rows = "".join(f"4,4,2,{1.8 + i / 100},0,0\n" for i in range(40))
    (tmp_path / "q.csv").write_text(f"goal_0,goal_1,pillar_0,pillar_1,start_0,start_1\n{rows}")
    for workers in (0, 2):
        sbto(
            "plan",
            shared,
            "--queries",
            tmp_path / "q.csv",
            "--workers",
            workers,
            "--out",
            tmp_path / f"{workers}.csv",
        )
    assert (tmp_path / "0.csv").read_text() == (tmp_path / "2.csv").read_text()


@pytest.mark.slow
def test_a_clear_trains_on_two_workers_as_on_none(tmp_path):
    for workers in (0, 2):
        keys = "samples=32", "search.always=true", "search.rounds=1"
        arguments = "--epochs", 4, "--workers", workers, "--out", tmp_path / str(workers), "--set", *keys
        sbto("train", small_scene.__file__ + ":problem", *arguments)
    assert_same_samples(tmp_path / "2", tmp_path / "0")
    with np.load(tmp_path / "2/samples.npz") as samples:
        states = samples["states"][samples["feasible"]]
    way = np.linspace(states[:, :-1], states[:, 1:], 200)
    gaps = np.linalg.norm(way - np.clip(way, small_scene.LOW, small_scene.HIGH), axis=-1)
    assert len(states) == 32 and epochs_done(tmp_path / "2") == 4
    assert small_scene.RADIUS <= gaps.min() < small_scene.RADIUS + 0.05
