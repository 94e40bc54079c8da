"""A run's settings."""

from dataclasses import dataclass, field
from typing import Any, Literal

from sbto_dist.optimize.config import PolishConfig
from sbto_dist.refine.config import RefineConfig
from sbto_dist.sampler.config import SamplerConfig
from sbto_dist.search.config import SearchConfig
from sbto_dist.settings import answers_to_old_keys, validate

MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class FinishConfig(RefineConfig, PolishConfig):
    """The polish and the refinement share one section of keys."""

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True)
class FamilyConfig:
    """A chunk visits `sampler.chunk_size` queries. No other key of the sampler's but `chunks` counts for a family."""

    matching: Literal["bridge", "adjoint"] = "bridge"
    """Fit the best polished plans, or the gradient of the energy at the sampler's own draws."""
    sweeps: int = 3
    """The queries of a chunk that are searched; twice as many while some have no plan."""
    memory: int = 30_000
    """The most queries whose plans are kept."""
    steps: int = 4
    """Of a draw."""
    width: int = 192
    depth: int = 3
    updates: int = 100
    batch_size: int = 128
    learning_rate: float = 2e-3

    def __post_init__(self) -> None:
        validate(self, may_be_zero=("sweeps",))


@dataclass(frozen=True)
class CheckpointConfig:
    epochs: int = 10
    """Save after this many epochs."""
    seconds: float = 30.0
    """Save after this long, if that comes first."""
    keep: int = 3
    """How many checkpoints to keep."""

    def __post_init__(self) -> None:
        validate(self)


@answers_to_old_keys("cluster")
@dataclass(frozen=True)
class ClusterConfig:
    """None of these changes the samples."""

    workers: int | None = None
    """CPU workers. None: one for each chunk of an epoch, as far as the cluster has or can get cores. 0: no Ray."""
    gpu_workers: int | None = None
    """Workers that run the diffusion on a GPU. None: as many as the cluster's GPUs hold."""
    gpu_share: float = 0.5
    """The share of a GPU that the learner, and each GPU worker, takes. 0: use no GPU."""
    timeout: float = 600.0
    """Seconds to wait for the cluster to place an actor."""
    retries: int = 8
    """How often one piece of work may be lost with its process before the run fails."""

    def __post_init__(self) -> None:
        validate(self, may_be_zero=("workers", "gpu_workers", "gpu_share", "retries"))
        if self.gpu_share > 1:
            raise ValueError(f"gpu_share must be at most 1, not {self.gpu_share}")


@dataclass(frozen=True)
class Config:
    task: dict[str, Any] = field(default_factory=dict)
    """`name`, and the task's own options."""
    seed: int = 0
    temperature: float = 0.1
    """The law that is sampled is prior * exp(-J / temperature)."""
    samples: int = 500
    finish: Literal["none", "polish", "refine"] = "polish"
    coordinates: Literal["rollout", "double_shooting"] = "rollout"
    epochs: int = 150
    schedule_epochs: int | None = None
    """The length of the temperature and learning-rate schedules. None: the run's first `epochs`."""
    early_stopping: bool = False
    """With the polish, train only while that helps. It is on unless `epochs` is given."""
    seconds: float | None = None
    """A budget of wall time. The run then returns what it has, and need not repeat exactly."""
    overlap: bool = False
    """Collect each buffer with the weights of one epoch earlier, while the learner is still at work."""
    tensorboard: bool = False
    """Also write the metrics as TensorBoard scalars, in the run folder."""
    sampler: SamplerConfig = field(default_factory=SamplerConfig)
    finishing: FinishConfig = field(default_factory=FinishConfig)
    checkpoint: CheckpointConfig = field(default_factory=CheckpointConfig)
    cluster: ClusterConfig = field(default_factory=ClusterConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    family: FamilyConfig = field(default_factory=FamilyConfig)

    @property
    def sample_chunks(self) -> int:
        return -(-self.samples // self.sampler.chunk_size)

    def __post_init__(self) -> None:
        validate(self, may_be_zero=("seed", "epochs", "schedule_epochs"))
        for name, most in (("samples", MAX_SAMPLES), ("seed", 2**32 - 1)):
            if getattr(self, name) > most:
                raise ValueError(f"{name} must be at most {most}, not {getattr(self, name)}")
