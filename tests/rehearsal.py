"""A cluster of several nodes on this machine's loopback, for tests and benchmarks."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from actors.cluster import OBJECT_STORE_BYTES, private_settings
from sbto_dist.settings import environment
from tests.support import wait_until

FAKE = "ray.autoscaler._private.fake_multi_node.node_provider"


class Rehearsal:
    def __init__(self, cluster: Any, home: dict[str, str]) -> None:
        self.cluster, self._home = cluster, home

    def add_node(self, cpus: int = 1, gpus: int = 0, **options: Any) -> Any:
        with environment(self._home):
            return self.cluster.add_node(
                num_cpus=cpus, num_gpus=gpus, object_store_memory=OBJECT_STORE_BYTES // 2, **options
            )

    def crash(self, node: Any) -> None:
        self.cluster.remove_node(node, allow_graceful=False)

    def processes(self, title: str) -> list[psutil.Process]:
        """The processes of this cluster, and of no other, whose title starts so."""
        found = []
        for node in self.cluster.list_all_nodes():
            for child in psutil.Process(node.all_processes["raylet"][0].process.pid).children(recursive=True):
                try:
                    found += [child] * " ".join(child.cmdline()).startswith(title)
                except psutil.Error:
                    continue
        return found


@contextmanager
def rehearsal(dashboard: bool = False) -> Iterator[Rehearsal]:
    """A head with one CPU. Processes started inside the block inherit its token."""
    with private_settings() as (folder, home), environment({"RAY_TMPDIR": str(folder)}):
        with environment(home):
            from ray.cluster_utils import Cluster

            stage = Rehearsal(Cluster(), home)
        try:
            stage.add_node(include_dashboard=dashboard, dashboard_port=0)
            yield stage
        finally:
            stage.cluster.shutdown()


class Autoscaled(NamedTuple):
    dashboard: str
    head: psutil.Process

    def nodes(self) -> list[psutil.Process]:
        """The raylets that the autoscaler has started."""
        found = []
        for child in self.head.children(recursive=True):
            with suppress(psutil.Error):
                found += [child] * (
                    child.name() == "raylet" and child.ppid() != self.head.pid and bool(child.cmdline())
                )
        return found


@contextmanager
def autoscaled(nodes: int) -> Iterator[Autoscaled]:
    """A head with no CPU, whose autoscaler may start this many nodes of one CPU through Ray's fake provider.

    Ray's own `AutoscalingCluster` calls `ray stop`, which ends every Ray on the machine.
    """
    port, dashboard = _free_port(), _free_port()
    head, store = "f" * 51 + "00000", OBJECT_STORE_BYTES // 2
    provider = {
        "type": "external",
        "module": f"{FAKE}.FakeMultiNodeProvider",
        "gcs_address": f"127.0.0.1:{port}",
    }
    provider |= dict.fromkeys(
        ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True
    )
    provider |= {"launch_multiple": True, "head_node_id": head}
    types = {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "cpu": {
            "resources": {"CPU": 1, "object_store_memory": store},
            "node_config": {},
            "max_workers": nodes,
        },
    }
    config = {"cluster_name": "fake", "max_workers": nodes, "idle_timeout_minutes": 0.1, "provider": provider}
    config |= {"available_node_types": types, "head_node_type": "ray.head.default"}
    config |= {"auth": {}, "file_mounts": {}, "cluster_synced_files": [], "initialization_commands": []}
    config |= {f"{kind}setup_commands": [] for kind in ("", "head_", "worker_")}
    config |= {f"{kind}_start_ray_commands": [] for kind in ("head", "worker")}
    fake = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_enable_autoscaler_v2": "1"}
    fake |= {"RAY_CLOUD_INSTANCE_ID": head, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": head}
    with private_settings() as (folder, home):
        (folder / "fake.json").write_text(json.dumps(config))
        command = [Path(sys.executable).with_name("ray"), "start", "--head", "--block", "--num-cpus=0"]
        command += [f"--port={port}", f"--dashboard-port={dashboard}", "--dashboard-host=127.0.0.1"]
        command += [
            f"--autoscaling-config={folder}/fake.json",
            f"--temp-dir={folder}",
            f"--object-store-memory={store}",
        ]
        process = psutil.Popen(command, env=os.environ | home | fake, stdout=subprocess.PIPE, text=True)
        try:
            assert any("--block" in line for line in process.stdout), "the head did not start"
            wait_until(lambda: _listens(dashboard))
            yield Autoscaled(f"http://127.0.0.1:{dashboard}", process)
        finally:
            end_tree(process)


def end_tree(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                member.kill()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
