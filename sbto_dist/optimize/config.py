"""The settings of the polish."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class PolishConfig:
    method: Literal["newton", "gauss_newton", "lbfgs"] = "newton"
    """The interior-point method with or without the constraints' second derivatives, or L-BFGS on the
    manifold. A `Target`, and a MuJoCo model without constraints, always take L-BFGS."""
    iterations: int = 500
    """The most steps of the polish."""
    tolerance: float = 1e-6
    """A plan has converged when it is within about this share of its local optimum's cost."""
