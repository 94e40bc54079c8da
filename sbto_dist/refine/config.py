"""The settings of the refinement."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RefineConfig:
    sweeps: int = 40
    """Hamiltonian Monte Carlo moves of each sample at the final temperature."""
    tempering: bool = True
    """Whether the masses of separate modes are corrected too."""
