"""Compiles a small JAX function, and the loop over time around it, to a SIMD kernel: one sample a lane."""

from sbto_dist.lanes.loop import scan, xla_scan

__all__ = ["scan", "xla_scan"]
