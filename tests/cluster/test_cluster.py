"""Real Ray nodes on loopback: jobs, crashes, placement and sweeps."""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from tests.rehearsal import rehearsal
from tests.support import ROOT, SMALL, assert_same_samples, epochs_done, sbto, wait_until

pytestmark = [pytest.mark.xdist_group("runs"), pytest.mark.slow]
RAY = str(Path(sys.executable).with_name("ray"))


@pytest.fixture(scope="module")
def stage():
    with rehearsal(dashboard=True) as stage:
        stage.second = stage.add_node()
        yield stage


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


def test_roles_are_placed_on_logical_gpus(stage, tmp_path, reference):
    import ray

    from actors.cluster import connect
    from actors.team import RayTeam
    from sbto_dist.errors import InputError
    from sbto_dist.runs.config_files import configure
    from sbto_dist.runs.folder import RunFolder
    from sbto_dist.training import loop

    config, folder = RunFolder(reference).config(), RunFolder(tmp_path)
    config, recipe = configure(config, {"cluster.workers": 1}), RunFolder(reference).recipe(config)
    with connect(stage.cluster.address, 0), folder.open(config, recipe):
        for impossible in ({"cluster.gpu_workers": 1}, {"cluster.workers": 50}):
            with pytest.raises(InputError, match="the cluster can have only"):
                RayTeam(recipe, configure(config, impossible), folder, {}, print)
        node = stage.add_node(cpus=0, gpus=1)
        wait_until(lambda: ray.cluster_resources().get("GPU"))
        with RayTeam(recipe, config, folder, {"PYTHONPATH": str(ROOT)}, print) as team:
            weights = team.position().weights
            learner = ray.get(team.learner.describe.remote())
            roles = {worker.kind: ray.get(worker.actor.describe.remote()) for worker in team.pool.workers}
            team.collect(weights, 0)
            folder.write_result(*loop.run(team, config))
            calls = {
                worker.kind: ray.get(worker.actor.describe.remote())["calls"] for worker in team.pool.workers
            }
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


def test_the_launcher_config_is_valid_and_closed(stage):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    validate_config(config)
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert [rule["ToPort"] for rule in config["provider"]["security_group"]["IpPermissions"]] == [22]
    installs = [command for command in config["head_setup_commands"] if "pip install" in command]
    assert installs
    assert all("constraints.txt" in command for command in installs)
