"""The sampler's settings."""

from dataclasses import dataclass
from typing import Literal

from sbto_dist.settings import answers_to_old_keys, validate

BALANCED = {"noise": 0.7, "learning_rate": 5e-4, "detours": 0.5, "balance": 0.6}
"""Settings under which training keeps many routes. They suit the polish: the draws' law is flattened."""


@answers_to_old_keys("sampler")
@dataclass(frozen=True)
class SamplerConfig:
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

    def __post_init__(self) -> None:
        shares = ("detours", "balance", "annealing", "bootstrap")
        validate(self, may_be_zero=("source_width", "corrector_epochs", *shares))
        for name in (*shares, "discount"):
            if getattr(self, name) > 1:
                raise ValueError(f"{name} must be at most 1, not {getattr(self, name)}")
