"""A run's settings."""

from dataclasses import dataclass, field
from typing import Any, Literal

from sbto_dist.settings import Section

MAX_SAMPLES = 10_000_000
PARTICLES = 8192
"""Of the SMC, by default. They give the mass of a mode or a route to about 0.01."""
SHARES = dict.fromkeys(("detours", "balance", "annealing", "bootstrap"), 1)
"""The sampler's keys that run from 0 to 1."""
BALANCED = {"noise": 0.7, "learning_rate": 5e-4, "detours": 0.5, "balance": 0.6}
"""Settings under which training keeps many routes. They suit the polish: the draws' law is flattened."""


@dataclass(frozen=True)
class SamplerConfig(
    Section,
    key="sampler",
    may_be_zero=("source_width", "corrector_epochs", "particles", *SHARES),
    discount=1,
    **SHARES,
):
    """Lengths are in standard deviations of the prior (for a `Target`, in its own units)."""

    chunks: int = 2
    """Chunks of paths in an epoch's buffer."""
    chunk_size: int = 32
    """Paths in a chunk: the unit of work, of randomness and of retries."""
    steps: int = 24
    """Diffusion steps in a path."""
    noise: float = 1.0
    """The noise level at the start of a path. It falls geometrically to `final_noise`."""
    final_noise: float = 0.1
    starts: int = 256
    """How many feasible starts to look for."""
    source_width: float = 1.0
    """The spread of the source around the guess."""
    particles: int = 0
    """Samples of the exact law, found by SMC before training, that give the draws their masses. 0: none."""
    detours: float = 0.0
    """The share of the starts that are scattered by slow waves, which reach further than the prior."""
    balance: float = 0.0
    """How fast the source's weight moves to starts whose paths are cheap and uncrowded. 0: no balancing."""
    balance_temperature_ratio: float = 12.0
    """Balanced routes get the shares exp(-J / (balance_temperature_ratio * temperature))."""
    initial_temperature_ratio: float = 10.0
    """Training starts at this multiple of the temperature."""
    annealing: float = 0.6
    """The share of the schedule over which the temperature falls."""
    clip: float | None = None
    """The longest energy gradient. None: five times the median length in its chunk."""
    adjoint: Literal["exact", "score"] = "exact"
    """The cost's gradient: by differentiation, or estimated from a mirrored pair of probes."""
    smoothing: float = 0.7
    """The width of the probes at the start of training. It falls geometrically to `final_smoothing`."""
    final_smoothing: float = 0.05
    discount: float = 0.98
    """For each step by which a cost follows a control, the probes credit the control with this share of it."""
    transport: Literal["curvature", "projection"] = "curvature"
    """Set "projection" for the paper's Extended R-ASBS, with its chord corrector."""
    bootstrap: float = 0.0
    """On a manifold: the share of the adjoint that the control's own estimate replaces at each step back."""
    corrector: bool = True
    adjoint_epochs: int = 1
    """Epochs in an adjoint stage."""
    corrector_epochs: int = 0
    """Epochs in a corrector stage. 0: it reuses the last buffer of the adjoint stage."""
    updates: int = 16
    """Optimiser updates on each buffer."""
    batch_size: int = 256
    learning_rate: float = 1e-3
    width: int = 128
    """Units in each hidden layer."""
    depth: int = 2
    """Hidden layers."""
    gated: bool = False
    """Layers that multiply pairs of units, and add to the layer before. They learn sharp ridges sooner."""


@dataclass(frozen=True)
class FinishConfig(Section, key="finishing"):
    method: Literal["newton", "gauss_newton", "lbfgs"] = "newton"
    """The interior-point method with or without the constraints' second derivatives, or L-BFGS on the
    manifold. A `Target`, and a MuJoCo model without constraints, always take L-BFGS."""
    iterations: int = 500
    """The most steps of the polish."""
    tolerance: float = 1e-6
    """A plan has converged when it is within about this share of its local optimum's cost."""
    polished: int | None = None
    """The most samples that are polished. The rest repeat them. None: all."""
    moves: int = 40
    """Hamiltonian Monte Carlo moves of each sample at the final temperature."""
    tempering: bool = True
    """Whether the masses of separate modes are corrected too."""
    masses: bool = False
    """Estimate the routes' masses by SMC even where the run needs none, as with the polish."""


@dataclass(frozen=True)
class SearchConfig(Section, key="search", may_be_zero=("rounds",)):
    always: bool = False
    """Search even where the first guesses seem to do."""
    rounds: int = 8
    """The most rounds, unless `seconds` is given and nothing is feasible yet. 0: no search."""
    expansions: int = 4
    """Of the tree, in a round. Each is one piece of work for a worker."""
    patience: int = 2
    """The search ends after this many rounds in a row with no gain; while nothing is feasible, twice as many."""
    particles: int = 1024
    """In an expansion, to the nearest 1024. They double after each round with no gain, up to 16 times as many."""


@dataclass(frozen=True)
class FamilyConfig(Section, key="family", may_be_zero=("expansions",)):
    """A chunk is the work of `sampler.chunk_size` visits. Of the sampler's other keys, `chunks` counts too."""

    matching: Literal["both", "bridge", "adjoint"] = "both"
    """Fit the archive's plans (bridge), the sampler's own draws once retracted (adjoint), or both by what fails."""
    corrector: bool = False
    """Fit the paper's corrector too."""
    expansions: int = 3
    """Of `sampler.chunk_size` visits, so many are searched; twice as many while some have no plan."""
    memory: int = 30_000
    """The most queries whose plans are kept."""
    steps: int = 4
    """Of a draw."""
    width: int = 192
    depth: int = 3
    updates: int = 100
    """In an epoch, for each 64 of its `chunks * chunk_size`."""
    batch_size: int = 128
    learning_rate: float = 2e-3


@dataclass(frozen=True)
class ControlConfig(Section, key="control", may_be_zero=("plans",)):
    """Of a `Loop`. Of the sampler's keys, only `chunks` counts too."""

    adjoint: Literal["both", "exact", "score"] = "both"
    """With both, they are blended by their measured noise and agreement."""
    episodes: int | None = None
    """In a chunk, side by side. By default they take 512 or 1,024 steps in all."""
    window: int | None = None
    """The steps that each takes in an epoch. By default it follows from the kind of plant."""
    plans: int = 16
    """The most queries that the search solves, for episodes to start along. 0: no search."""
    trials: int | None = None
    """How often the controller is tried on the true plant, to keep the best and to price the constraints. By default 16
    if there are any of those, and else up to 5."""
    width: int = 64
    depth: int = 2
    batch_size: int = 256
    learning_rate: float = 0.01
    population: int = 1
    """Controllers of other seeds and settings that train side by side. The best replace the worst."""


@dataclass(frozen=True)
class CheckpointConfig(Section):
    epochs: int = 10
    """Save after this many epochs."""
    seconds: float = 30.0
    """Save after this long, if that comes first."""
    keep: int = 3
    """How many checkpoints to keep."""


@dataclass(frozen=True)
class ClusterConfig(
    Section, key="cluster", may_be_zero=("workers", "gpu_workers", "gpu_share", "retries"), gpu_share=1
):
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


@dataclass(frozen=True)
class Config(Section, may_be_zero=("seed", "epochs", "schedule_epochs"), samples=MAX_SAMPLES, seed=2**32 - 1):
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
    control: ControlConfig = field(default_factory=ControlConfig)

    @property
    def breadth(self) -> int:
        """How many workers training can keep busy."""
        return self.control.population if self.control.population > 1 else self.sampler.chunks

    @property
    def own_samples(self) -> int:
        """Those that are no repeats."""
        return min(self.samples, (self.finish == "polish" and self.finishing.polished) or self.samples)

    @property
    def sample_chunks(self) -> int:
        return -(-self.own_samples // self.sampler.chunk_size)
