"""Real Ray nodes on loopback: jobs, crashes, placement and sweeps."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from actors.rehearsal import rehearsal
from tests.support import ROOT, SMALL, assert_same_samples, epochs_done, finish, sbto, start, wait_until

pytestmark = pytest.mark.xdist_group("runs")
RAY = str(Path(sys.executable).with_name("ray"))


@pytest.fixture(scope="module")
def stage():
    with rehearsal(dashboard=True) as stage:
        stage.second = stage.add_node()
        yield stage


def job(stage, verb, *arguments, environment=None):
    command = [RAY, "job", verb, "--address", f"http://{stage.cluster.webui_url}", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600)


def test_a_job_is_submitted_stopped_and_submitted_again(stage, tmp_path, reference):
    train = ["--", sys.executable, "jobs/train.py", "tests/small_problem.py:problem", *SMALL[1:]]
    train += ["--out", tmp_path / "run", "--resume"]
    stranger = os.environ | {"HOME": str(tmp_path), "RAY_AUTH_MODE": "disabled"}
    del stranger["RAY_AUTH_TOKEN"]
    refused = job(stage, "submit", "--", "true", environment=stranger)
    assert refused.returncode != 0
    assert "authentication" in (refused.stdout + refused.stderr).lower()

    # Enough epochs that it cannot end before the request to stop arrives.
    long = [*train, "--epochs", 100_000, "--set", "schedule_epochs=120"]
    first = job(stage, "submit", "--working-dir", ".", "--submission-id", "first", "--no-wait", *long)
    assert first.returncode == 0, first.stderr
    wait_until(lambda: epochs_done(tmp_path / "run") >= 1)
    assert job(stage, "stop", "first").returncode == 0
    stopped = epochs_done(tmp_path / "run")
    assert (tmp_path / "run/checkpoints" / str(stopped)).is_dir()
    assert not (tmp_path / "run/samples.npz").exists()

    epochs = max(120, stopped + 5)
    second = job(stage, "submit", "--working-dir", ".", *train, "--epochs", epochs)
    assert second.returncode == 0, second.stdout
    assert f"training from epoch {stopped}" in second.stdout
    if epochs > 120:
        reference = tmp_path / "longer"
        sbto("train", *SMALL, "schedule_epochs=120", "--epochs", epochs, "--workers", 0, "--out", reference)
    assert_same_samples(tmp_path / "run", reference)


def test_a_worker_a_node_the_learner_and_the_driver_die(stage, tmp_path, reference):
    arguments = ["train", *SMALL, "--address", stage.cluster.address, "--out", tmp_path, "--resume"]
    driver = start(*arguments)
    wait_until(lambda: epochs_done(tmp_path) >= 5, driver)
    stage.processes("ray::RolloutWorker")[0].kill()

    wait_until(lambda: epochs_done(tmp_path) >= 22, driver)
    (learner,) = stage.processes("ray::LearnerActor")
    wait_until(lambda: list(tmp_path.glob("checkpoints/saving-*")), driver)
    learner.kill()

    wait_until(lambda: epochs_done(tmp_path) >= 65, driver)
    stage.crash(stage.second)
    stage.second = stage.add_node()

    wait_until(lambda: epochs_done(tmp_path) >= 90, driver)
    driver.kill()
    output = finish(driver, status=-9)
    assert "a worker was lost" in output
    assert "the learner was lost" in output
    assert not (tmp_path / "samples.npz").exists()
    sbto(*arguments)
    assert_same_samples(tmp_path, reference)


def test_a_sweep_outlives_a_failed_run_and_is_not_redone(stage, tmp_path):
    # With one step there are more equalities than controls.
    arguments = [
        "sweep",
        SMALL[0],
        "--set",
        *SMALL[6:],
        "--epochs",
        3,
        "--horizons",
        "1,6",
        "--seeds",
        2,
        "--out",
        tmp_path,
    ]
    assert "2 of 4 runs failed" in sbto(*arguments, "--address", stage.cluster.address, status=1)
    table = (tmp_path / "sweep.csv").read_text()
    rows = list(csv.DictReader(table.splitlines()))
    assert [(row["horizon"], row["status"][:6]) for row in rows] == [("1", "failed")] * 2 + [
        ("6", "done")
    ] * 2
    assert rows[2]["best_cost"] != rows[3]["best_cost"]
    assert (tmp_path / "sweep.png").exists()
    written = (tmp_path / "T6-seed0/samples.npz").stat().st_mtime_ns
    sbto(*arguments, "--workers", 0, status=1)
    assert (tmp_path / "T6-seed0/samples.npz").stat().st_mtime_ns == written
    assert (tmp_path / "sweep.csv").read_text() == table


def test_roles_are_placed_on_logical_gpus(stage, tmp_path, reference):
    import ray

    from actors.cluster import connect
    from actors.team import RayTeam
    from sbto_dist.errors import InputError
    from sbto_dist.training import loop
    from sbto_dist.training.config_files import configure
    from sbto_dist.training.folder import RunFolder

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
