"""Real Ray nodes on loopback: jobs, crashes, placement and sweeps."""

import csv
import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import psutil
import pytest

from sbto_dist.errors import InputError, RunError
from sbto_dist.learning.loop import Staff
from sbto_dist.learning.run import complete
from sbto_dist.learning.single import ProblemLearner
from sbto_dist.learning.state import TrainingState
from sbto_dist.learning.team import LearnerLost
from sbto_dist.plan.kinds import PLAIN, ladder_for
from sbto_dist.plan.ladder import Ladder
from sbto_dist.runs.config_files import configure
from sbto_dist.runs.folder import RunFolder
from sbto_dist.runs.recipe import build_problem
from sbto_dist.runs.recorder import FolderRecorder
from tests.rehearsal import rehearsal
from tests.support import ROOT, SMALL, assert_same_samples, epochs_done, sbto, wait_until, watched

pytestmark = [pytest.mark.xdist_group("runs"), pytest.mark.slow]
RAY = str(Path(sys.executable).with_name("ray"))


@pytest.fixture(scope="module")
def stage():
    with rehearsal(dashboard=True) as stage:
        stage.second = stage.add_node()
        yield stage


def team_of(*arguments):
    from actors.team import RayTeam

    return closing(RayTeam(*arguments))


def begun(team, reference, folder):
    """The first standing of the reference's run, done again in another folder."""
    config = RunFolder(reference).config()
    setup = TrainingState.of(RunFolder(reference).trained_state(print)).learned.setup
    with jax.enable_x64(True):
        learner = ProblemLearner(
            ladder_for(build_problem(RunFolder(reference).recipe(config)), config), setup
        )
        return team.begin(learner, TrainingState(learner.first()), FolderRecorder(folder, config))


def completed(team, recipe, config, folder):
    result = complete(build_problem(recipe), config, Staff(team, FolderRecorder(folder, config), Mock()))
    folder.write_result(result)


def job(stage, verb, *arguments, environment=None):
    command = [RAY, "job", verb, "--address", f"http://{stage.cluster.webui_url}", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600)


def test_a_submission_without_the_token_is_refused(stage, tmp_path):
    stranger = os.environ | {"HOME": str(tmp_path), "RAY_AUTH_MODE": "disabled"}
    del stranger["RAY_AUTH_TOKEN"]
    refused = job(stage, "submit", "--", "true", environment=stranger)
    assert refused.returncode != 0
    assert "authentication" in (refused.stdout + refused.stderr).lower()


def test_a_job_is_stopped_and_resubmitted_and_then_loses_a_worker_the_learner_and_a_node(stage, tmp_path):
    """One run serves for all of these, since starting each process costs seconds."""
    from ray.job_submission import JobSubmissionClient

    client, run = JobSubmissionClient(f"http://{stage.cluster.webui_url}"), tmp_path / "run"
    settings = ["tests/small_problem.py:problem", *SMALL[1:], "schedule_epochs=120"]

    def submit(name, epochs):
        train = [sys.executable, "jobs/train.py", *settings, "--epochs", epochs, "--out", run, "--resume"]
        submitted = job(
            stage, "submit", "--working-dir", ".", "--submission-id", name, "--no-wait", "--", *train
        )
        assert submitted.returncode == 0, submitted.stderr

    # So many epochs that it cannot end before the request to stop arrives.
    submit("first", 100_000)
    wait_until(lambda: epochs_done(run) >= 1)
    assert job(stage, "stop", "first").returncode == 0
    stopped = epochs_done(run)
    assert not (run / "samples.npz").exists()

    submit("second", stopped + 90)
    wait_until(lambda: epochs_done(run) >= stopped + 2)
    stage.processes("ray::RolloutWorker")[0].kill()
    (learner,) = stage.processes("ray::LearnerActor")
    wait_until(lambda: list(run.glob("checkpoints/saving-*")))
    learner.kill()
    stage.crash(stage.second)
    stage.second = stage.add_node()
    wait_until(lambda: time.sleep(1) or client.get_job_status("second").is_terminal())
    log = client.get_job_logs("second")
    assert client.get_job_status("second") == "SUCCEEDED", log
    for line in ("training from epoch", "a worker was lost", "the learner was lost"):
        assert line in log, log

    sbto("train", *settings, "--epochs", stopped + 90, "--workers", 0, "--out", tmp_path / "undisturbed")
    assert_same_samples(run, tmp_path / "undisturbed")


def test_a_controller_is_submitted_to_two_nodes_stopped_and_resumed(stage, tmp_path):
    run, keys = tmp_path / "run", ["control.width=16", "control.plans=0", "schedule_epochs=300"]
    settings = ["tests/small_loop.py:loop", "--set", *keys]
    train = ["--", sys.executable, "jobs/train.py", *settings, "--out", run, "--resume", "--epochs"]
    job(stage, "submit", "--working-dir", ".", "--submission-id", "loop", "--no-wait", *train, 100_000)
    wait_until(lambda: epochs_done(run) >= 100 and len(stage.processes("ray::RolloutWorker")) == 2)
    assert job(stage, "stop", "loop").returncode == 0
    epochs = epochs_done(run) + 200
    resumed = job(stage, "submit", "--working-dir", ".", *train, epochs)
    assert resumed.returncode == 0 and "training from epoch" in resumed.stdout, resumed.stdout
    sbto("train", *settings, "--epochs", epochs, "--workers", 0, "--out", calm := tmp_path / "calm")
    np.testing.assert_equal(*(RunFolder(each).arrays("controller.npz") for each in (run, calm)))


def test_a_sweep_outlives_a_failed_run_and_is_not_redone(stage, tmp_path):
    # With one step there are more equalities than controls.
    arguments = ["sweep", SMALL[0], *SMALL[5:], "--epochs", 3, "--horizons", "1,6", "--out", tmp_path]
    assert "1 of 2 runs failed" in sbto(*arguments, "--address", stage.cluster.address, status=1)
    written = (tmp_path / "T6-seed0/samples.npz").stat().st_mtime_ns
    assert "2 of 4 runs failed" in sbto(*arguments, "--seeds", 2, "--workers", 0, status=1)
    assert (tmp_path / "T6-seed0/samples.npz").stat().st_mtime_ns == written
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [(row["horizon"], row["status"][:6]) for row in rows] == [("1", "failed")] * 2 + [
        ("6", "done")
    ] * 2
    assert rows[2]["best_cost"] != rows[3]["best_cost"]
    assert (tmp_path / "sweep.png").exists()


def test_roles_are_placed_on_logical_gpus(stage, tmp_path, reference, monkeypatch):
    import ray

    from actors.cluster import connect
    from actors.process import PRIVATE

    config, folder = RunFolder(reference).config(), RunFolder(tmp_path)
    config, recipe = configure(config, {"cluster.workers": 1}), RunFolder(reference).recipe(config)
    with connect(stage.cluster.address, 0), folder.open("problem", config, recipe):
        environment, warnings = {"PYTHONPATH": str(ROOT)}, []
        with pytest.raises(InputError, match="the cluster can have only"):
            team_of(recipe, configure(config, {"cluster.gpu_workers": 1}), {PRIVATE: "1"}, print)
        node = stage.add_node(cpus=0, gpus=1)
        wait_until(lambda: ray.cluster_resources().get("GPU"))
        # The GPU is declared but absent, so JAX cannot use it.
        with team_of(recipe, config, environment, warnings.append) as team:
            team.collect(begun(team, reference, folder).orders[0])
            assert "GPU" not in ray.get(team.learner.describe.remote())["resources"]
            assert [worker.kind for worker in team.pool.workers if worker.description] == ["cpu"]
        assert sum("`cuda` extra" in warning for warning in warnings) == 1
        demanding = configure(config, {"cluster.gpu_workers": 1})
        with (
            team_of(recipe, demanding, environment, print) as team,
            pytest.raises(InputError, match="JAX cannot"),
        ):
            begun(team, reference, folder)

        monkeypatch.setattr("actors.placement.GPU_PLATFORMS", ("cpu",))
        with team_of(recipe, config, environment, warnings.append) as team:
            orders = begun(team, reference, folder).orders
            learner = ray.get(team.learner.describe.remote())
            roles = {worker.kind: ray.get(worker.actor.describe.remote()) for worker in team.pool.workers}
            team.collect(orders[0])
            team._end_learner()
            completed(team, recipe, config, folder)
            calls = {
                worker.kind: ray.get(worker.actor.describe.remote())["calls"] for worker in team.pool.workers
            }
    assert sum("cluster.gpu_share=0" in warning for warning in warnings) == 1
    for role in (learner, roles["gpu"]):
        assert (role["node"], role["resources"]["GPU"]) == (node.node_id, 0.5)
        assert role["environment"]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        assert role["environment"].get("JAX_PLATFORMS") != "cpu"
    assert roles["cpu"]["resources"] == {"CPU": 1}
    assert roles["cpu"]["environment"].items() >= {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "1"}.items()
    assert set(calls["gpu"]) == {"diffuse", "draw"}
    assert calls["cpu"]["label"] == calls["gpu"]["diffuse"] >= 120 * 3
    assert calls["cpu"]["finish"] == calls["gpu"]["draw"] == 5
    assert_same_samples(tmp_path, reference)


def test_the_driver_handles_no_chunk_and_lost_chunks_are_made_again(stage, tmp_path, reference):
    import ray

    from actors.cluster import connect
    from actors.parcels import Parcel, contents, opened, parcelled

    config, folder = RunFolder(reference).config(), RunFolder(tmp_path)
    recipe, environment = RunFolder(reference).recipe(config), {"PYTHONPATH": str(ROOT)}
    with (
        connect(stage.cluster.address, 0),
        folder.open("problem", config, recipe),
        team_of(recipe, config, environment, print) as team,
    ):
        orders = begun(team, reference, folder).orders
        filled = team.collect(orders[0])
        assert {type(leaf) for leaf in jax.tree.leaves((orders, filled.shares))} == {
            ray.ObjectRef,
            range,
            str,
        }
        small, large = (parcelled([np.ones(size)]) for size in (100, 10_000))
        assert isinstance(large, Parcel) and not isinstance(small, Parcel)
        assert [contents(each)[0].sum() for each in (small, large)] == [100, 10_000]
        assert [chunk.costs.shape for share in opened(filled.shares) for chunk in share] == [(8,)] * 3
        for process in stage.processes("ray::RolloutWorker"):
            process.kill()
        time.sleep(2)
        metrics = team.learn(filled)().metrics
        assert metrics["control_loss"] == RunFolder(reference).metrics()[0]["control_loss"]
        ray.kill(team.learner)
        time.sleep(2)
        with pytest.raises(LearnerLost):
            team.learn(team.collect(orders[1]))()


def test_many_idle_workers_that_die_together_cost_a_piece_one_retry(stage, reference):
    from actors.cluster import connect
    from actors.parcels import Parcel
    from actors.placement import Placement
    from actors.pool import Pool
    from actors.workers import Call

    folder = RunFolder(reference)
    config = configure(folder.config(), {"cluster.workers": 2, "cluster.retries": 1})
    learned = TrainingState.of(folder.trained_state(print)).learned
    placement = Placement(config, {"PYTHONPATH": str(ROOT)}, print)
    with connect(stage.cluster.address, 0), closing(Pool(folder.recipe(config), placement)) as pool:
        pool.use(ProblemLearner(Ladder(None, config, PLAIN), learned.setup))
        work = [Call(("draw",), Parcel.of(learned.previous), [0])]
        before = pool.map(work)
        wait_until(lambda: pool.map(work) and pool.hands == 2)
        for worker in pool.workers:
            psutil.Process(worker.description["pid"]).kill()
        np.testing.assert_equal(pool.map(work), before)


def test_an_actor_that_cannot_start_is_tried_again_until_the_cause_repeats(stage, tmp_path, reference):
    from actors.cluster import connect

    config = configure(RunFolder(reference).config(), {"cluster.workers": 1})
    recipe, environment = RunFolder(reference).recipe(config), {"PYTHONPATH": f"{tmp_path}:{ROOT}"}

    def train(name, first_line):
        (tmp_path / "optax.py").write_text(f"{first_line}\nraise ImportError('half installed')\n")
        folder, warnings = RunFolder(tmp_path / name), []
        with (
            folder.open("problem", config, recipe),
            team_of(recipe, config, environment, warnings.append) as team,
        ):
            completed(team, recipe, config, folder)
        return warnings

    with connect(stage.cluster.address, 0):
        warnings = train("passing", "import pathlib; pathlib.Path(__file__).unlink(missing_ok=True)")
        assert any("could not start" in warning for warning in warnings)
        with pytest.raises(RunError, match="could not start: ImportError: half installed"):
            train("lasting", "")
    assert_same_samples(tmp_path / "passing", reference)


def test_actors_whose_runtime_environment_fails_are_tried_again(stage, tmp_path, reference, monkeypatch):
    from actors.cluster import connect
    from actors.placement import Placement

    config = configure(RunFolder(reference).config(), {"cluster.workers": 2})
    recipe, options, warnings = RunFolder(reference).recipe(config), Placement.options, []
    faults = [{"py_modules": [f"gcs://_ray_pkg_{number}.zip"]} for number in range(2)]

    def faulty(*arguments):
        found = options(*arguments)
        found["runtime_env"] |= faults.pop() if faults else {}
        return found

    monkeypatch.setattr(Placement, "options", faulty)
    folder = RunFolder(tmp_path / "run")
    with (
        connect(stage.cluster.address, 0),
        folder.open("problem", config, recipe),
        team_of(recipe, config, {"PYTHONPATH": str(ROOT)}, warnings.append) as team,
    ):
        completed(team, recipe, config, folder)
    assert any("runtime environment failed" in warning for warning in warnings)
    assert_same_samples(tmp_path / "run", reference)


def test_a_loopback_address_is_joined_without_asking_a_dns_server(tmp_path):
    """The cluster is on loopback, and the command that joins it has none of the settings that keep it there."""
    script = (
        "import os, sys; from tests.rehearsal import rehearsal; from tests.support import SMALL, sbto\n"
        "with rehearsal() as stage:\n"
        "    del os.environ['RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER']\n"
        "    sbto('train', *SMALL, '--epochs', 2, '--address', stage.cluster.address, '--out', sys.argv[1])"
    )
    assert watched(sys.executable, "-c", script, tmp_path)["attempts"] == 0
