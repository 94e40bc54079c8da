"""Which resources, and which environment, each role gets."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from actors.process import ONE_THREAD, PRIVATE
from actors.results import NotReady, Unstarted, fetch
from sbto_dist.config import Config
from sbto_dist.errors import InputError

Hardware = Literal["cpu", "gpu"]
GPU_PLATFORMS = ("gpu",)
STARTS = 3
UNASKED = (
    "a GPU is in use, which at default sizes speeds up only a family's learner; cluster.gpu_share=0 avoids it"
)


@dataclass(frozen=True)
class Placement:
    """Nobody can say how far a cluster that we join may grow. So actors are asked for, and come when they come."""

    config: Config
    environment: Mapping[str, str]
    warn: Callable[[str], Any]
    unusable: set[str] = field(default_factory=set)
    """The nodes whose GPUs JAX has turned out not to see."""
    used: set[str] = field(default_factory=set)
    """And those whose GPUs it does see."""
    starting: set[Any] = field(default_factory=set)
    """The greetings that are yet to be fetched."""
    failed_starts: dict[str, tuple[int, frozenset[Any]]] = field(default_factory=dict)
    """For each cause, how many tries it has ended, and the greetings that were out at the last."""

    def __post_init__(self) -> None:
        cluster = self.config.cluster
        if cluster.gpu_workers and (
            not cluster.gpu_share or (self.private and cluster.gpu_workers >= self._gpu_slots())
        ):
            raise InputError(
                f"the learner and {cluster.gpu_workers} GPU workers need {cluster.gpu_share:g} of a GPU each "
                f"(cluster.gpu_share), and the cluster can have only {self._gpus():g} GPUs that JAX can use"
            )

    def learner_kind(self) -> Hardware:
        return "gpu" if self.config.cluster.gpu_workers or self._gpu_slots() else "cpu"

    def wanted(self, pieces: int) -> dict[Hardware, int]:
        """How many workers of each kind to have, for this many pieces of work.

        By default an autoscaler is asked for one for each chunk of a buffer, and cores that are there are used too.
        """
        cluster, cores = self.config.cluster, int(ray.cluster_resources().get("CPU", 0))
        asked = 1 if self.private else self.config.breadth
        spare = max(self._gpu_slots() - 1, 0)
        return {
            "cpu": cluster.workers or min(max(cores, asked), pieces),
            "gpu": min(spare, pieces) if cluster.gpu_workers is None else cluster.gpu_workers,
        }

    def hire(self, role: type, kind: Hardware, cpus: int, *arguments: Any) -> Any:
        return ray.remote(role).options(**self.options(kind, cpus)).remote(*arguments)

    def options(self, kind: Hardware, cpus: int) -> dict[str, Any]:
        """Ray's options for an actor. One that reserves nothing stays by the driver, whose node is not taken away."""
        variables = {**self.environment, **ONE_THREAD, "JAX_PLATFORMS": "cpu", "SBTO_THREADS": "1"}
        options: dict[str, Any] = {"num_cpus": cpus, "runtime_env": {"env_vars": variables}}
        if kind == "gpu":
            options["num_gpus"] = share = self.config.cluster.gpu_share
            # An empty list means the best platform there is. By default JAX would claim most of the GPU.
            variables |= {
                "JAX_PLATFORMS": "",
                "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
                "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{0.9 * share:.3f}",
            }
            if self.unusable:
                options["label_selector"] = {"ray.io/node-id": f"!in({','.join(sorted(self.unusable))})"}
        elif not cpus:
            here = ray.get_runtime_context().get_node_id()
            options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(here, soft=True)
        return options

    def greet(self, actor: Any) -> Any:
        """The first call to a new actor. Fetching it gives the actor's description."""
        reference = actor.describe.remote()
        self.starting.add(reference)
        return reference

    def fetch(self, reference: Any) -> Any:
        """An actor that could not start counts as lost, until the cause repeats: its node may not have been ready.

        Such a node fails all of its actors at once, so those that were asked for together count as one try.
        """
        try:
            return fetch(reference)
        except Unstarted as error:
            # Addresses and identifiers differ from try to try.
            cause = re.sub(r"\w*\d\w*", "", str(error))
            tries, excused = self.failed_starts.get(cause, (0, frozenset()))
            if reference not in excused:
                self.failed_starts[cause] = (tries := tries + 1), frozenset(self.starting)
                if tries < STARTS:
                    self.warn(f"{error}; trying again")
            if tries >= STARTS:
                raise
            raise NotReady from error
        finally:
            self.starting.discard(reference)

    def accepts(self, kind: Hardware, description: Mapping[str, Any]) -> bool:
        """Whether an actor that has just started may stay. Ray counts any GPU, and JAX can use only some."""
        if kind == "cpu":
            return True
        if description["platform"] in GPU_PLATFORMS:
            if self.config.cluster.gpu_workers is None and not self.used:
                self.warn(UNASKED)
            self.used.add(description["node"])
            return True
        cause = f"JAX cannot use the GPU of {description['host']}, which needs an NVIDIA card and the `cuda` extra"
        if self.config.cluster.gpu_workers:
            raise InputError(f"cluster.gpu_workers is {self.config.cluster.gpu_workers}, but {cause}")
        if description["node"] not in self.unusable:
            self.warn(f"{cause}; only its CPUs are used")
            self.unusable.add(description["node"])
        return False

    @property
    def private(self) -> bool:
        return PRIVATE in self.environment

    def _gpus(self) -> int:
        nodes = (node for node in ray.nodes() if node["Alive"] and node["NodeID"] not in self.unusable)
        return sum(int(node["Resources"].get("GPU", 0)) for node in nodes)

    def _gpu_slots(self) -> int:
        share = self.config.cluster.gpu_share
        return self._gpus() * int(1 / share + 1e-9) if share else 0
