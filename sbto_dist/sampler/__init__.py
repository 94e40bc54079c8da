"""The adjoint Schrödinger bridge sampler. Start at `asbs.py` (flat space) or `rasbs.py` (a manifold)."""
