"""Which resources, and which environment, each role gets."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import ray

from actors.process import ONE_THREAD
from sbto_dist.errors import InputError
from sbto_dist.training.config import Config

Kind = Literal["cpu", "gpu"]


class Supply(NamedTuple):
    """What the cluster has now, and the most that its autoscaler could give it."""

    now: Mapping[str, float]
    most: Mapping[str, float]

    @classmethod
    def read(cls) -> "Supply":
        now = ray.cluster_resources()
        # Ray has no public way to ask for the autoscaler's limits.
        limits = ray._private.state.state.get_max_resources_from_cluster_config() or {}
        return cls(now, {key: max(now.get(key, 0), limits.get(key, 0)) for key in {*now, *limits}})


class Placement(NamedTuple):
    config: Config
    environment: Mapping[str, str]

    def check(self, supply: Supply) -> None:
        """Refuse what the cluster can never supply, rather than wait for it."""
        cluster, cpus = self.config.cluster, supply.most.get("CPU", 0)
        if (cluster.workers or 1) > cpus:
            raise InputError(
                f"{cluster.workers or 1} workers need a CPU each, and the cluster can have only {cpus:g}"
            )
        if cluster.gpu_workers and cluster.gpu_workers + 1 > self._gpu_slots(supply.most):
            raise InputError(
                f"the learner and {cluster.gpu_workers} GPU workers need {cluster.gpu_share:g} of a GPU each "
                f"(cluster.gpu_share), and the cluster can have only {supply.most.get('GPU', 0):g} GPUs"
            )

    def learner_kind(self, supply: Supply) -> Kind:
        return "gpu" if self.config.cluster.gpu_workers or self._gpu_slots(supply.now) else "cpu"

    def wanted(self, supply: Supply, chunks: int) -> dict[Kind, int]:
        """How many workers of each kind to have, for work that comes in this many chunks."""
        cluster = self.config.cluster
        spare = max(self._gpu_slots(supply.now) - 1, 0)
        return {
            "cpu": cluster.workers or max(min(int(supply.now.get("CPU", 0)), chunks), 1),
            "gpu": min(spare, chunks) if cluster.gpu_workers is None else cluster.gpu_workers,
        }

    def options(self, kind: Kind, cpus: int) -> dict[str, Any]:
        """Ray's options for an actor or a task."""
        variables = {**self.environment, **ONE_THREAD, "JAX_PLATFORMS": "cpu", "SBTO_THREADS": "1"}
        share = self.config.cluster.gpu_share if kind == "gpu" else 0
        if share:
            # An empty list means the best platform there is. By default JAX would claim most of the GPU.
            variables |= {
                "JAX_PLATFORMS": "",
                "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
                "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{0.9 * share:.3f}",
            }
        return {"num_cpus": cpus, "num_gpus": share, "runtime_env": {"env_vars": variables}}

    def _gpu_slots(self, resources: Mapping[str, float]) -> int:
        share = self.config.cluster.gpu_share
        return int(resources.get("GPU", 0)) * int(1 / share + 1e-9) if share else 0
