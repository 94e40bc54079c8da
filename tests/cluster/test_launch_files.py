"""cluster.yaml through Ray's own config code, and its commands in a scratch folder. Nothing is launched."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
import yaml

from jobs.cli import parser
from tests.support import ROOT, SMALL, assert_same_samples

PREPARE = """
import json, sys, yaml
from ray.autoscaler._private.util import prepare_config, validate_config
from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig
config = prepare_config(yaml.safe_load(open("cluster.yaml")))
validate_config(config)
autoscaler = AutoscalingConfig(yaml.safe_load(open("cluster.yaml")), skip_content_hash=True)
setups = {kind: autoscaler.get_worker_setup_commands(kind) for kind in ("cpu", "gpu")}
print(json.dumps([config, setups | {"head": config["head_setup_commands"]}]))
"""
STAND_INS = {
    "sudo": 'echo "sudo $*" >> ~/log; [ "$1" != mount ] || touch ~/mounted',
    "mountpoint": "test -e ~/mounted",
    "python3": 'mkdir -p "$3/bin" && cp ~/bin/own-pip "$3/bin/pip" && cp ~/bin/own-ray "$3/bin/ray"',
    "own-pip": 'echo "pip $*" >> ~/log',
    "own-ray": 'if [ "$1" = stop ]; then rm -f ~/port; else test ! -e ~/port && touch ~/port; fi',
}
"""Ray's port is a file, so a second start fails unless a stop came first."""


@pytest.fixture(scope="module")
def prepared():
    """In a process of its own, since importing Ray fixes its settings."""
    return json.loads(subprocess.check_output([sys.executable, "-c", PREPARE], cwd=ROOT).splitlines()[-1])


@pytest.mark.parametrize("kind", ["head", "cpu", "gpu"])
def test_every_kind_of_node_is_set_up_and_started_twice(kind, prepared, tmp_path):
    config, setups = prepared
    (tmp_path / "bin").mkdir()
    for name, script in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    starts = config["head_start_ray_commands" if kind == "head" else "worker_start_ray_commands"]
    for command in 2 * (setups[kind] + starts):
        environment = {"HOME": str(tmp_path), "PATH": f"{tmp_path}/bin:/usr/bin:/bin"}
        subprocess.run(["bash", "-c", command], env=environment, cwd=tmp_path, check=True)
    log = (tmp_path / "log").read_text()
    assert (log.count("sudo mount"), log.count("/sbto boto3"), log.count("--no-deps dm_control")) == (1, 2, 2)
    assert log.count("pip install") == log.count("pip install --constraint")
    assert ("jax[cuda12]" in log) == (kind == "gpu")
    assert (tmp_path / ".bashrc").read_text().count("RAY_AUTH_MODE=token") == 1
    assert (tmp_path / "port").exists()


def rsync(config, source, target):
    """As the launcher calls it for a folder, but to this machine."""
    if not shutil.which("rsync"):
        pytest.skip("rsync is not installed")
    filters = [f"--exclude={pattern}" for pattern in config["rsync_exclude"]]
    filters += [f"--filter=dir-merge,- {name}" for name in config.get("rsync_filter", [])]
    subprocess.run(["rsync", "-a", *filters, f"{source}/", f"{target}/"], check=True)
    return target


def test_the_nodes_get_every_source_file_and_no_run(prepared, tmp_path):
    copy = rsync(prepared[0], ROOT, tmp_path / "first")
    needed = [path for top in ("sbto_dist", "actors", "jobs") for path in (ROOT / top).rglob("*.py")]
    needed += [ROOT / name for name in ("pyproject.toml", "constraints.txt", "README.md", "LICENSE")]
    assert [path for path in needed if not (copy / path.relative_to(ROOT)).is_file()] == []
    for name in (unwanted := {"runs", "build", ".venv", ".git"}):
        (copy / name).mkdir()
    assert not unwanted & {*os.listdir(rsync(prepared[0], copy, tmp_path / "second"))}


@pytest.mark.slow
@pytest.mark.xdist_group("runs")
def test_a_job_runs_on_what_a_node_installs(prepared, reference, tmp_path, monkeypatch):
    """The dependencies are borrowed by a path, which does not bring this checkout's editable install with them."""
    copy, environment = rsync(prepared[0], ROOT, tmp_path / "sbto"), tmp_path / "env"
    venv.create(environment, symlinks=True)
    borrowed = sysconfig.get_path("purelib")
    (Path(sysconfig.get_path("purelib", vars={"base": environment})) / "borrowed.pth").write_text(borrowed)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(tmp_path)
    install = ["-m", "pip", "install", "--quiet", "--no-deps", "--ignore-installed"]
    subprocess.run([environment / "bin/python", *install, copy], check=True)
    shutil.rmtree(copy)
    subprocess.run([environment / "bin/sbto", "train", *SMALL, "--workers", "1", "--out", "run"], check=True)
    assert_same_samples(tmp_path / "run", reference)


def test_nothing_is_opened_to_the_world(prepared):
    config, _ = prepared
    assert all(kind["node_config"]["SecurityGroupIds"] for kind in config["available_node_types"].values())
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]


def test_the_rayjob_runs_a_valid_command_on_the_pinned_ray_and_writes_to_a_mounted_folder():
    spec = yaml.safe_load((ROOT / "rayjob.yaml").read_text())["spec"]
    arguments, cluster = parser().parse_args(shlex.split(spec["entrypoint"])[1:]), spec["rayClusterSpec"]
    assert arguments.resume and f"\nray=={cluster['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        (mount,) = group["template"]["spec"]["containers"][0]["volumeMounts"]
        assert arguments.out.startswith(mount["mountPath"] + "/")


def test_the_product_makes_no_private_call_to_ray():
    for path in (ROOT / "actors").glob("*.py"):
        assert "._private" not in path.read_text(), path
