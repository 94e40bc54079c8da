"""The command without Ray, called in this process where it can be."""

import csv
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict

import jax
import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

import sbto_dist as sbto
from sbto_dist.runs.folder import RunFolder
from tests.support import ROOT, SMALL, assert_same_samples, contents, finish, start

pytestmark = pytest.mark.xdist_group("runs")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train mase", "unknown task 'mase'; did you mean 'maze'"),
        ("train maze --set sampler.stepz=3", "unknown key 'sampler.stepz'; did you mean 'sampler.steps'"),
        ("train maze --set task.mop=large", "unknown key 'task.mop'; did you mean 'task.map'"),
        ("train maze --set samples=many", "samples must be a whole number"),
        ("train maze --set finish=shine", "finish must be one of"),
        ("train maze --set task.start=[0,0]", "task.start (0.0, 0.0) is inside a wall"),
        ("train maze --set sampler.chunk_size=1e9", "a buffer"),
        ("train maze --workers -1", "cluster.workers must be zero or positive"),
        ("train missing.py:problem", "cannot read"),
        ("train missing.yaml", "cannot read"),
        (f"train {ROOT}/tests/small_problem.py:other", "has no function 'other'"),
        ("train maze --out a/working_dir_files/b", "would vanish"),
        ("paper doors", "the paper has no task 'doors'"),
        ("solve doors", "is a family"),
        ("resume nowhere", "holds no run"),
        ("sample nowhere --out plans.txt", ".npz or .csv"),
        ("sweep maze --horizons ten --out sweep", "--horizons"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(command, tmp_path, arguments, message):
    assert message in command(*arguments.split(), status=2)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_each_run_gets_a_new_folder_and_tensorboard_scalars_if_asked(command, tmp_path):
    for wanted in (False, True):
        command("train", *SMALL, f"tensorboard={wanted}", "--workers", 0, "--epochs", 2)
    assert len(list(tmp_path.glob("runs/*/samples.npz"))) == 2
    (log,) = tmp_path.glob("runs/*/tensorboard/*")
    records, costs = log.read_bytes(), []
    while records:
        size = int.from_bytes(records[:8], "little")
        event, records = Event.FromString(records[12 : 12 + size]), records[16 + size :]
        costs += [value.simple_value for value in event.summary.value if value.tag == "mean_cost"]
    assert costs == pytest.approx([line["mean_cost"] for line in RunFolder(log.parents[1]).metrics()])


def test_a_missing_extra_is_named(command, monkeypatch):
    find = importlib.util.find_spec
    hidden = ("dm_control", "tensorboardX")
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name in hidden else find(name, *a)
    )
    assert "pip install --no-deps dm_control" in command("train", "cheetah", status=2)
    assert "[tensorboard]" in command("train", *SMALL, "tensorboard=true", status=2)


def test_a_folder_that_holds_a_run_is_protected(command, reference):
    before = (reference / "config.yaml").read_text()
    assert "sbto resume" in command("train", *SMALL, "--out", reference, status=2)
    assert "different seed" in command("train", *SMALL, "--out", reference, "--resume", "--seed", 4, status=2)
    with RunFolder(reference).hold():
        assert "another run" in command("resume", reference, "--workers", 0, status=2)
    assert (reference / "config.yaml").read_text() == before


def test_the_run_folder(reference):
    assert json.loads((reference / "summary.json").read_text())["format_version"] == 6
    assert [line["epoch"] for line in RunFolder(reference).metrics()] == list(range(120))
    assert (reference / "trajectories.png").read_bytes().startswith(b"\x89PNG")
    page = (reference / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(" in page
    assert "<script>alert(" not in page
    assert "<script src=" not in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_draws_offline_in_chromium(reference, tmp_path):
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags = [*flags.split(), "disable-component-update", "host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"user-data-dir={tmp_path}", *["no-sandbox"] * (os.geteuid() == 0)]
    browser = ["chromium", *(f"--{flag}" for flag in flags), (reference / "report.html").as_uri()]
    page = subprocess.run(browser, capture_output=True, text=True, timeout=200, check=True).stdout
    assert page.count('<g class="trace scatter') >= 8
    assert "<td>&lt;script&gt;alert('speed')&lt;/script&gt;</td>" in page


def test_a_folder_of_format_1_loads_samples_and_resumes(command, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "old")
    run = sbto.load(folder)
    # Another CPU rounds the networks differently.
    np.testing.assert_allclose(run.sample().controls, run.result.controls, atol=1e-3)
    assert not run.result.converged.any() and run.result.times[0].tolist() == list(range(7))
    assert "from epoch 4" in command("resume", folder, "--epochs", 6)
    assert [line["epoch"] for line in RunFolder(folder).metrics()] == list(range(6))
    resumed = sbto.load(folder)
    assert resumed.result.feasible.all()
    assert jax.tree.structure(resumed.state["fits"]) == jax.tree.structure(run.state["fits"])
    assert run.result.draws is None and set(run.result.status) == {"unknown"}
    assert sbto.solve(run.problem, epochs=1, warm_start=run, config=asdict(run.config)).feasible.all()


def test_a_folder_of_format_2_loads_samples_and_resumes(command, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-2", tmp_path / "old")
    run = sbto.load(folder)
    assert {"fits", "review"} <= run.state.keys() and run.result.converged[run.result.best]
    np.testing.assert_array_equal(run.result.times[:, -1], run.result.parameters[:, 0])
    fresh = run.sample()
    assert fresh.costs[fresh.best] <= run.state["review"]["costs"][0] + 1e-4
    done = int(run.state["epoch"])
    assert f"from epoch {done}" in command("resume", folder, "--epochs", 7)
    assert [line["epoch"] for line in RunFolder(folder).metrics()] == list(range(7))


def test_a_folder_of_format_3_loads_and_samples_both_routes_of_its_archive(tmp_path):
    run = sbto.load(shutil.copytree(ROOT / "tests/fixtures/format-3/trap", tmp_path / "old"))
    fresh = run.sample(samples=2, seed=1)
    assert run.state["archive"]["leads"] and fresh.states[:, :, 1].sum(axis=1).prod() < 0
    assert np.all(np.sort(fresh.costs) <= run.state["archive"]["costs"][:2] + 1e-3)


def test_a_folder_of_format_3_that_trained_nothing_resumes_and_then_trains(command, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-3/trap", tmp_path / "old")
    assert "no training" in command("resume", folder, "--workers", 0)
    command("resume", folder, "--workers", 0, "--epochs", 1)
    assert sbto.load(folder).result.draws.shape == (4, 41, 2)


def test_a_folder_of_format_4_loads_samples_and_resumes(command, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-4", tmp_path / "old")
    run = sbto.load(folder)
    assert set(run.result.status) == {"converged"} and run.result.draws.shape == run.result.states.shape
    # Another CPU rounds the networks differently.
    np.testing.assert_allclose(run.sample().draws, run.result.draws, atol=1e-3)
    assert "from epoch 2" in command("resume", folder, "--epochs", 3)


def test_a_folder_of_format_5_keeps_its_particles_and_its_masses(command, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-5/particles", tmp_path / "old")
    run = sbto.load(folder)
    label, best, cost, share = route = run.result.routes[0]
    assert (label, best, cost) == (0, run.result.best, run.result.costs.min()) and 0 < share <= 1
    assert route.mass == RunFolder(folder).summary()["routes"][0]["mass"] > 0.2
    np.testing.assert_allclose(run.sample().draws, run.result.draws, atol=1e-3)
    assert "256 particles" in command("resume", folder, "--epochs", 3)


@pytest.mark.slow
def test_train_and_sweep_always_train_and_solve_says_why_it_does_not(command, tmp_path):
    (tmp_path / "run.yaml").write_text(f"task: {{name: '{SMALL[0]}'}}\nsamples: 8")
    polished = ["run.yaml", "--set", *SMALL[10:]]
    quick = command("solve", f"{ROOT}/examples/pillar.py:problem", "--set", "samples=8", "--out", "quick")
    assert "no training: the guesses often end near the best cost" in quick
    assert "draws" not in np.load("quick/samples.npz") and sbto.load("quick").result.draws is None

    assert "training: 60 epochs" in command("train", *polished, "--workers", 0, "--out", "full")
    assert all({"control_loss", "corrector_loss"} <= line.keys() for line in RunFolder("full").metrics())
    result = sbto.load("full").result
    assert len(np.unique(result.draws, axis=0)) == 8 and set(result.status) == {"converged"}
    np.testing.assert_allclose(result.draws[:, -1], np.tile([2, 0.1], (8, 1)), atol=1e-8)
    assert np.all(np.sum(result.draws[:, :-1, 1] ** 2, axis=1) > result.costs[result.best])

    command("sweep", *polished, "--workers", 0, "--horizons", 6, "--out", "sweep")
    (row,) = csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines())
    assert all(row.values())
    assert_same_samples(tmp_path / "sweep/T6-seed0", tmp_path / "full")


@pytest.mark.slow
def test_the_papers_page_has_a_task_trained_by_both_regressions_and_is_continued(command, tmp_path):
    arguments = [
        "paper",
        "maze",
        "--workers",
        0,
        "--epochs",
        2,
        "--set",
        "task.horizon=16",
        *SMALL[10:],
        "samples=8",
    ]
    command(*arguments)
    assert [line["stage"] for line in RunFolder("runs/paper/maze").metrics()] == ["adjoint", "corrector"]
    page, before = (tmp_path / "runs/paper/index.html").read_text(), contents(tmp_path / "runs/paper/maze")
    assert (
        page.count("<img") == 1
        and page.count("It has not finished") == 5
        and "<td>maze</td><td>8</td>" in page
    )
    command(*arguments)
    assert contents(tmp_path / "runs/paper/maze") == before
    controls = RunFolder("runs/paper/maze").result().controls
    for drawn_last in ("trajectories.png", "report.html"):
        (tmp_path / "runs/paper/maze" / drawn_last).unlink()
    command(*arguments)
    assert (tmp_path / "runs/paper/index.html").read_text().count("<img") == 1
    np.testing.assert_array_equal(RunFolder("runs/paper/maze").result().controls, controls)


def test_sample_and_load_give_back_the_trained_sampler(command, reference, tmp_path):
    run = sbto.load(reference)
    command("sample", reference, "--out", "same.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "same.npz")["controls"], run.result.controls)
    command("sample", reference, "--samples", 3, "--seed", 9, "--out", "other.csv")
    rows = list(csv.DictReader((tmp_path / "other.csv").read_text().splitlines()))
    fresh = run.sample(samples=3, seed=9)
    np.testing.assert_array_equal([float(row["x1"]) for row in rows], fresh.states[:, :, 1].ravel())
    assert not np.allclose(fresh.controls, run.result.controls[:3])


def test_resume_passes_over_a_damaged_checkpoint(command, reference, tmp_path):
    folder = shutil.copytree(reference, tmp_path / "a copy é")
    shutil.rmtree(folder / "checkpoints/120")
    (folder / "checkpoints/120").mkdir()
    assert "damaged" in command("resume", folder)
    assert_same_samples(folder, reference)


def test_every_command_takes_any_folder_name_and_reading_changes_nothing(command, tmp_path):
    odd, quick = tmp_path / "[2] *? {a,b} 100%s é試 $x$", ["--workers", 0, "--epochs"]
    (odd / "inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to(odd / "inner")
    folder = "link/../absent/../run[1]"
    command("train", *SMALL, "tensorboard=true", "--out", folder, *quick, 2)
    assert "from epoch 2" in command("resume", folder, *quick, 3)
    command("report", folder)
    before = contents(odd)
    command("sample", folder, "--out", "plans [1].npz")
    assert sbto.load(folder).state["epoch"] == 3
    assert contents(odd) == before and sorted(os.listdir(odd)) == ["inner", "run[1]"]
    command("sweep", SMALL[0], *SMALL[5:], "--horizons", 6, "--out", "link/sweep*", *quick, 2)
    assert sbto.load(odd / "inner/sweep*/T6-seed0").state["epoch"] == 2


def test_check(command):
    report = command("check", SMALL[0])
    assert "rank 8 of 8" in report
    assert "manifold dimension: 4" in report
    assert "stagewise condition: holds" in report


def test_help_imports_nothing_slow():
    code = "import sys, jobs.cli; jobs.cli.parser().format_help(); assert not {'jax', 'ray', 'numpy'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.slow
def test_a_gpu_plugin_that_finds_no_card_gives_its_cause_and_no_traceback(tmp_path, monkeypatch):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/absent.py").write_text(
        "def initialize():\n    raise RuntimeError('100% no card')\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert "100% no card" in finish(start("check", SMALL[0]))
