"""Compiles a small JAX function, and the loop over time around it, to a SIMD kernel: one sample a lane."""

from sbto_dist.lanes.kernel import float64_lanes
from sbto_dist.lanes.loop import OUTSIDE, each, scan, through_xla, uses_kernels, without_fallback, xla_scan

__all__ = [
    "OUTSIDE",
    "each",
    "float64_lanes",
    "scan",
    "through_xla",
    "uses_kernels",
    "without_fallback",
    "xla_scan",
]
