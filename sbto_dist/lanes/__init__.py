"""Compiles a small JAX function, and the loop over time around it, to a SIMD kernel: one sample a lane."""

from sbto_dist.lanes.loop import scan, through_xla, uses_kernels, xla_scan

__all__ = ["scan", "through_xla", "uses_kernels", "xla_scan"]
