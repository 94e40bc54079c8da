"""The settings of the polish."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class PolishConfig:
    method: Literal["newton", "gauss_newton", "lbfgs"] = "newton"
    """How a trajectory is polished. A `Target` always takes L-BFGS."""
    iterations: int = 200
    """The most steps of the polish."""
    tolerance: float = 1e-6
    """The polish stops when a step promises less than this share of the cost."""
