"""A cluster of several nodes on this machine's loopback, for tests and benchmarks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from actors.cluster import OBJECT_STORE_BYTES, environment, private_settings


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
