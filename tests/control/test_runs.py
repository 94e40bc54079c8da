"""A controller's run folder, and every command on it."""

import csv
import os
import shutil
import signal
import time
from unittest.mock import MagicMock

import numpy as np
import pytest

import sbto_dist as sbto
from sbto_dist.config import Config
from sbto_dist.control.closing import close
from sbto_dist.control.steering import Steering
from sbto_dist.learning.controller.population import PopulationLearner
from sbto_dist.learning.controller.state import PopulationState
from sbto_dist.plan.site import Site
from sbto_dist.runs.folder import RunFolder
from tests import small_loop, support
from tests.support import ROOT

pytestmark = pytest.mark.xdist_group("controller")
FIXTURE = ROOT / "tests/fixtures/format-6/controller"
LOOP = [f"{ROOT}/tests/small_loop.py:loop", "--epochs", 160, "--set", "checkpoint.epochs=40"]
LOOP += ["control.width=16", "control.trials=8", "control.plans=0"]
POPULATION = [*LOOP, "control.population=3", "checkpoint.epochs=6"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("controller") / "run"
    support.sbto("train", *LOOP, "--workers", 0, "--out", folder)
    return folder


def assert_same_controller(folder, reference):
    np.testing.assert_equal(*(RunFolder(each).arrays("controller.npz") for each in (folder, reference)))
    assert support.epochs_done(folder) == support.epochs_done(reference) == 160


def test_the_controller_follows_its_target_and_keeps_to_the_priced_limit(trained):
    steering = Steering(sbto.load(trained).controller, close(loop := small_loop.loop()))
    for notches, target in ((20, 1), (-5, 0), (-20, -1)):
        steering.move(0, notches)
        # After so short a run, seeds and CPUs differ by 0.15.
        assert [steering.step() for _ in range(50)][-1][0] == pytest.approx(target, abs=0.25)
    trial = sbto.evaluate(sbto.load(trained, loop).controller, loop)
    assert not trial.failed.any() and np.mean(trial.violations["<speed>"] > 0) <= 0.1


def test_the_commands_that_read_a_run(command, trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "run")
    expected = sbto.evaluate(sbto.load(folder).controller, small_loop.loop(), episodes=7, steps=60, seed=2)
    assert str(expected) in command("evaluate", folder, "--episodes", 7, "--steps", 60, "--seed", 2)
    assert "controller.onnx" in command("export", folder, "--out", tmp_path / "c")
    (folder / "report.html").unlink()
    command("report", folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;speed&gt;" in page and "<speed>" not in page and "worst cases" in page and "kept" in page
    assert "sbto evaluate" in command("sample", folder, "--out", "samples.npz", status=2)
    assert "not of a MuJoCo model" in command("play", folder, status=2)
    assert "is a loop" in command("solve", LOOP[0], status=2)
    assert "something hidden" in command("check", LOOP[0])
    with pytest.raises(sbto.InputError, match="no planner"):
        _ = sbto.load(folder).planner


def test_a_run_that_lost_its_last_checkpoints_ends_the_same(command, trained, tmp_path):
    folder = shutil.copytree(trained, tmp_path / "run")
    for step in (120, 160):
        shutil.rmtree(folder / "checkpoints" / str(step))
    command("resume", folder, "--workers", 0)
    assert_same_controller(folder, trained)


def test_a_population_gives_its_worst_place_to_its_best_and_resumes_to_the_same(command, tmp_path):
    command("train", *POPULATION, "--workers", 0, "--out", whole := tmp_path / "whole")
    saved, lines = RunFolder(whole).trained_state(print), RunFolder(whole).metrics()
    assert [line["member_epochs"] for line in lines] == [*range(20, 161, 20)]
    members = PopulationState.of(saved).each
    layers = [member.state.networks.average["direct"]["kernel"] for member in members]
    twins = [i for i, each in enumerate(layers) if np.array_equal(each, layers[int(lines[-1]["leader"])])]
    assert len(twins) == 2 and len({member.variant for member in members}) == 3
    assert lines[-1]["trial_cost"] < lines[0]["median_trial_cost"]
    shutil.rmtree((again := shutil.copytree(whole, tmp_path / "again")) / "checkpoints/8")
    command("resume", again)
    np.testing.assert_equal(RunFolder(again).trained_state(print), saved)


@pytest.mark.parametrize(("trial", "generations"), [(0.1, 12), (2.0, 5), (50.0, 4)])
def test_dear_trials_leave_a_timed_population_fewer_generations(trial, generations):
    site = Site(lambda: None, Config(seconds=100.0, epochs=10**6))
    learner, ends = PopulationLearner(None, time.time() + 100, site), [0.0]
    while ends[-1] < 1:
        ends.append(learner._term(0, ends[-1], (0.01, trial)).end)
    assert len(ends) - 1 == generations


@pytest.mark.slow
def test_a_population_on_ray_is_that_of_no_workers(tmp_path):
    for workers in (0, 2):
        support.sbto("train", *POPULATION, "--workers", workers, "--out", tmp_path / str(workers))
    np.testing.assert_equal(*(RunFolder(tmp_path / name).trained_state(print) for name in "02"))


def test_a_folder_of_format_6_drives_as_it_did_and_resumes(command, tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "old")
    stored, controller = RunFolder(folder).arrays("trial.npz"), sbto.load(folder).controller
    again = sbto.evaluate(controller, small_loop.loop(10), episodes=len(stored["costs"]))
    np.testing.assert_allclose(again.costs, stored["costs"], rtol=1e-6)
    command("resume", folder, "--epochs", 44, "--workers", 0)
    assert support.epochs_done(folder) == 44


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_workers_and_a_kill_change_nothing(trained, tmp_path, workers):
    process = support.start("train", *LOOP, "--workers", workers, "--out", tmp_path)
    support.wait_until(lambda: support.epochs_done(tmp_path) > 90, process)
    os.kill(process.pid, signal.SIGKILL)
    process.communicate()
    support.sbto("resume", tmp_path, "--workers", workers)
    assert_same_controller(tmp_path, trained)


@pytest.mark.slow
def test_a_sweep_has_a_controller_for_each_horizon(tmp_path):
    support.sbto("sweep", LOOP[0], "--horizons", "20,40", "--out", tmp_path, *LOOP[3:], "epochs=60")
    with (tmp_path / "sweep.csv").open() as file:
        short, long = csv.DictReader(file)
    assert 0 < float(short["best_cost"]) < float(long["best_cost"])


SLIDER = """
import jax.numpy as jnp, mujoco, sbto_dist as sbto

def loop():
    model = mujoco.MjModel.from_xml_string('''<mujoco><worldbody><body><joint name="x" type="slide" damping="9"
    axis="1 0 0"/><geom size=".1" mass="1"/></body></worldbody><actuator><motor joint="x" ctrlrange="-9 9"/></actuator>
    </mujoco>''')
    build = lambda to: sbto.from_mujoco(model, horizon=50, substeps=10, running_cost=lambda x, u, t: (x[0] - to) ** 2)
    family = sbto.Family(build, lambda rng: {"to": rng.uniform(-0.5, 0.5)})
    return sbto.Loop(family, observe=lambda x, query: jnp.append(x, query["to"]), endless=True, changing="to")
"""


@pytest.mark.slow
def test_a_model_is_filmed_and_keys_steer_it_in_the_viewer(command, tmp_path, monkeypatch):
    (tmp_path / "slider.py").write_text(SLIDER)
    assert "gait.gif" in command("train", "slider.py:loop", "--epochs", 150, "--out", "run")
    places, up, enter = [], 265, 257

    def launch(model, data, key_callback):
        def sync():
            places.append(data.qpos[0])
            for key in {1: [up] * 3, 50: [enter]}.get(len(places), []):
                key_callback(key)

        return MagicMock(sync=sync, is_running=lambda: len(places) < 100)

    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setattr("mujoco.viewer.launch_passive", launch)
    assert "Enter zeroes" in command("play", "run")
    assert [places[49], places[99]] == pytest.approx([0.3, 0], abs=0.05)
