"""The settings of the polish and the refinement."""

from dataclasses import dataclass
from typing import Literal

from sbto_dist.settings import validate

Finish = Literal["none", "polish", "refine"]


@dataclass(frozen=True)
class FinishConfig:
    method: Literal["newton", "gauss_newton", "lbfgs"] = "newton"
    """How a trajectory is polished. A `Target` always takes L-BFGS."""
    iterations: int = 200
    """The most steps of the polish."""
    tolerance: float = 1e-6
    """The polish stops when a step promises less than this share of the cost."""
    sweeps: int = 40
    """Hamiltonian Monte Carlo moves of each sample at the final temperature, in the refinement."""
    tempering: bool = True
    """Whether the refinement also corrects the masses of separate modes."""

    def __post_init__(self) -> None:
        validate(self)
